"""The manifests as Kustomize renders them."""

from functools import cache

import pytest
import yaml

from proxy.cli.main import main
from proxy.config import load
from tests.deploy import dockerfile
from tests.support.tools import ROOT, missing, output, tool

USES = ("inbound", "outbound")
OLDEST_KUBERNETES = "1.30"


@cache
def rendered(use):
    return output(tool("kubectl"), "kustomize", f"deploy/kubernetes/{use}")


class Example:
    def __init__(self, use, folder):
        self.objects = {each["kind"]: each for each in yaml.safe_load_all(rendered(use))}
        template = self.objects["Deployment"]["spec"]["template"]
        self.labels, self.pod = template["metadata"]["labels"], template["spec"]
        (self.sidecar,), (self.application,) = self.pod["initContainers"], self.pod["containers"]

        # The variables and the file that the sidecar would see, with the mount moved into a folder.
        (mount,), (volume,) = self.sidecar["volumeMounts"], self.pod["volumes"]
        config_map = self.objects["ConfigMap"]
        assert (volume["name"], volume["configMap"]["name"]) == (
            mount["name"],
            config_map["metadata"]["name"],
        )
        for name, text in config_map["data"].items():
            (folder / name).write_text(text)
        given = {e["name"]: e["value"].replace(mount["mountPath"], str(folder)) for e in self.sidecar["env"]}
        self.variables = dockerfile.image_settings() | given
        self.settings = load({}, self.variables)


@pytest.fixture(params=USES)
def example(request, tmp_path):
    return Example(request.param, tmp_path)


def test_the_objects_match_the_schemas_of_kubernetes(tmp_path):
    (path := tmp_path / "all.yaml").write_text("---\n".join(map(rendered, USES)))
    said = output(tool("kubernetes-validate"), "--strict", "-k", OLDEST_KUBERNETES, path)
    built_in = [each for each in yaml.safe_load_all(path.read_text()) if each["kind"] != "PodMonitor"]
    assert said.count("passed for resource") == len(built_in)


@pytest.mark.packaging  # these models take seconds to import
def test_the_pod_monitor_and_the_rules_match_the_schemas_of_the_operator(tmp_path):
    try:
        from cloudcoil.models.prometheus_operator import v1 as operator
    except ModuleNotFoundError:
        missing("cloudcoil-models-prometheus-operator")
    monitor = Example("inbound", tmp_path).objects["PodMonitor"]
    rules = yaml.safe_load((ROOT / "deploy/prometheus/rules.yml").read_text())
    for given in (monitor, monitor | {"kind": "PrometheusRule", "spec": rules}):
        read = getattr(operator, given["kind"]).model_validate(given)
        assert read.model_dump(by_alias=True, exclude_unset=True) == given  # an unknown field is dropped


def test_the_sidecars_settings_pass_check(example, monkeypatch, capsys):
    monkeypatch.setattr("proxy.logs.configure", lambda *_: None)  # it would take pytest's handlers away
    for name, value in example.variables.items():
        monkeypatch.setenv(name, value)
    assert main(["check"]) == 0
    said = capsys.readouterr().out
    assert "bestby.yaml: valid" in said
    assert "warning" not in said


def test_the_sidecar_starts_first_and_has_time_and_room(example):
    sidecar, settings = example.sidecar, example.settings
    assert sidecar["restartPolicy"] == "Always"
    probes = [sidecar[f"{kind}Probe"]["httpGet"] for kind in ("startup", "readiness", "liveness")]
    assert [probe["path"] for probe in probes] == ["/readyz", "/readyz", "/healthz"]
    assert {probe["port"] for probe in probes} == {settings.admin.port}
    assert settings.admin.is_every_address  # a pod is probed at its own address, of either family
    assert example.pod["terminationGracePeriodSeconds"] >= settings.drain_delay + settings.drain_timeout + 30
    limit = int(sidecar["resources"]["limits"]["memory"].removesuffix("Mi"))
    assert limit >= 2 * settings.memory / 2**20 + 200


def test_no_container_has_privileges(example):
    for container in (example.sidecar, example.application):
        context = container["securityContext"]
        assert context["runAsNonRoot"] and context["readOnlyRootFilesystem"]
        assert not context["allowPrivilegeEscalation"]
        assert context["capabilities"] == {"drop": ["ALL"]}
    assert dockerfile.final("USER") == "{runAsUser}:{runAsGroup}".format(**example.sidecar["securityContext"])


def test_the_pod_monitor_finds_the_admin_listener(example):
    monitor = example.objects["PodMonitor"]["spec"]
    assert monitor["selector"]["matchLabels"].items() <= example.labels.items()
    assert monitor["jobLabel"] in example.labels
    ports = {port["name"]: port["containerPort"] for port in example.sidecar["ports"]}
    assert ports[monitor["podMetricsEndpoints"][0]["port"]] == example.settings.admin.port


def test_traffic_takes_the_intended_way(tmp_path):
    inbound, outbound = (Example(use, tmp_path) for use in USES)
    service = inbound.objects["Service"]
    assert service["spec"]["selector"].items() <= inbound.labels.items()
    assert str(inbound.settings.listen) == f":{service['spec']['ports'][0]['targetPort']}"
    assert inbound.application["args"][-1].endswith(f":{inbound.settings.upstream.address.port}")

    assert outbound.settings.listen.is_loopback
    assert outbound.application["args"][-1] == f"http://{outbound.settings.listen}"
    assert str(outbound.settings.upstream) == f"http://{service['metadata']['name']}"
    assert len({"bestby", inbound.settings.redis_prefix, outbound.settings.redis_prefix}) == 3

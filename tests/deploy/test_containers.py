"""The Dockerfile and docker-compose.yml, as far as they can be checked without a container engine."""

import json

import yaml

from proxy.config import load
from tests.deploy import dockerfile
from tests.support.tools import ROOT, output, tool

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def on_host(service, path):
    """The file of this repository that a container sees at that path."""
    for volume in SERVICES[service]["volumes"]:
        source, target, _ = volume.split(":")
        if path.startswith(target):
            return ROOT / (source + path.removeprefix(target))
    raise AssertionError(f"nothing is mounted at {path}")


def test_hadolint_has_no_complaint():
    assert output(tool("hadolint"), "--failure-threshold", "style", "Dockerfile") == ""


def test_compose_matches_its_schema():
    assert "ok" in output(
        tool("check-jsonschema"), "--builtin-schema", "vendor.compose-spec", "docker-compose.yml"
    )


def test_compose_publishes_only_on_loopback():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


def test_the_services_find_each_other():
    settings = load({}, dockerfile.image_settings() | SERVICES["bestby"]["environment"])
    assert SERVICES[settings.upstream.address.host]["command"][-1] == f":{settings.upstream.address.port}"
    assert SERVICES[settings.redis.nodes[0].host]["image"].startswith("redis:")
    assert SERVICES["traffic"]["command"][-1] == f"http://bestby:{settings.listen.port}"
    assert settings.admin_token
    assert settings.listen.is_every_address and settings.admin.is_every_address

    prometheus = yaml.safe_load(on_host("prometheus", "/etc/prometheus/prometheus.yml").read_text())
    assert prometheus["scrape_configs"][0]["static_configs"] == [
        {"targets": [f"bestby:{settings.admin.port}"]}
    ]
    (sources,) = on_host("grafana", "/etc/grafana/provisioning/datasources").iterdir()
    (source,) = yaml.safe_load(sources.read_text())["datasources"]
    assert source["url"] == "http://prometheus:9090"
    assert source["jsonData"]["timeInterval"] == prometheus["global"]["scrape_interval"]


def test_grafana_is_given_the_dashboard():
    (providers,) = on_host("grafana", "/etc/grafana/provisioning/dashboards").iterdir()
    (provider,) = yaml.safe_load(providers.read_text())["providers"]
    home = on_host("grafana", SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert home.parent == on_host("grafana", provider["options"]["path"])
    places = [panel["gridPos"] for panel in json.loads(home.read_text())["panels"]]
    cells = [(p["x"] + x, p["y"] + y) for p in places for x in range(p["w"]) for y in range(p["h"])]
    assert len(cells) == len(set(cells)), "panels overlap"

"""Values, variables and YAML as people write them."""

import os

import pytest

from proxy.config import load
from proxy.errors import UserError


def value_of(settings, name):
    return getattr(settings.defaults if hasattr(settings.defaults, name) else settings, name)


@pytest.mark.parametrize(
    ("line", "value"),
    [
        *(
            (f"max_ttl: {text}", 8100)
            for text in ("2h15m", "2h 15m", "2 hours, 15 minutes", "PT2H15M", "2.25H")
        ),
        ("max_ttl: 10 minutes", 600),
        ("max_ttl: 1w", 604800),
        ("max-ttl: 1e2", 100),
        ("maxTtl: 010", 10),
        *((f"memory: {text}", 2**29) for text in ("512Mi", "512m", "0.5 GB", "512 megabytes")),
        *((f"max_connections: {text}", 10000) for text in ("10k", "10_000", "10,000", "1e4")),
        ("client_cache_control: honor", "honour"),
        ("log_level: WARN", "warning"),
        ("policy: per_key", "per-key"),
        ("mode: off", "bypass"),
        ("audits: disabled", False),
        ("access_log: off", None),
        ("access_log: stdout", "-"),
        ("upstream_ca: ~/ca.pem", os.path.expanduser("~/ca.pem")),
        ("redis: null", None),
        ("statuses: null", ()),
        ("statuses: 203-207 404", (203, 204, 205, 207, 404)),
        ("query_drop: [no, null, 1.10, $top, $TOP]", ("no", "null", "1.10", "$top", "$TOP")),
        ("""query_drop: '["a", "b"]'""", ("a", "b")),
        ("ignore: |\n  $.a\n  $.b[0]", ("$.a", "$.b[0]")),
        *((f"admin_token: {text}", text) for text in ("0123", "$ecret", "$R2D2", "$x9_Kq")),
        ("admin_token: pa$$word${", "pa$$word${"),
        ("admin_token: ${SECRET}", "s3cret ${A}"),
        ("admin_token: $${SECRET}", "${SECRET}"),
        ("admin_token: ${env:A}-${UNSET:-b}-${EMPTY:-c}-${EMPTY-d}", "a-b-c-"),
        ("admin_token: ${UNSET:-}", None),
        ("budget: ${UNSET:-1%}", 0.01),
        ("key_headers: ${UNSET:-a, b}", ("a", "b")),
    ],
)
def test_values(read, line, value):
    settings = read(line, environ={"SECRET": "s3cret ${A}", "A": "a", "EMPTY": ""})
    name = line.partition(":")[0].replace("-", "_").replace("T", "_t")
    assert value_of(settings, name) == value


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("max_ttl: 1M", "1m for minutes or 1mo for months"),
        *((f"max_ttl: {text}", "not a duration") for text in ("1,5h", "1:30", "1h30", "5m5m", "-1s", "P1M")),
        ("max_connections: 10.000", "whole number"),
        ("access_log: on", "name a file"),
        ("listen: 8080:8080", "pair of ports"),
        ("listen: [::]:8080", "quote"),
        ("upstream: localhost:8000", "http://localhost:8000"),
        ("query_drop: ^utm_.*", "write utm_*"),
        ("credential_headers: $http_x_user", "write x-user"),
        ("ignore: meta.time", "write $.meta.time"),
        ("admin_token: ${UNSET}", "c.yaml:1: admin_token: the variable UNSET is not set"),
        ("admin_token: ${UNSET:?ask ops}", "ask ops"),
        ("admin_token: ${EMPTY}", "empty"),
        ("admin_token: ${UNSET:hunter2}", "${NAME:-default}"),
        ("admin_token: ${API-KEY}", "${NAME:-default}"),
        ("admin_token: ${UNSET:-${A}}", "cannot hold another"),
        ("admin_token: ${file:/nowhere}", "cannot read /nowhere"),
        ("admin_token: $EMPTY", "write ${EMPTY}"),
        ("admin_token: $token", "write ${token}"),
        *(
            (f"admin_token: '{text}'", "${NAME}")
            for text in (
                *("$TOKEN", "$ops_token", "$(A_B)", "%TOKEN%", "$env:Token", "%env(TOKEN)%", "{env.TOKEN}"),
                *("{{ .Values.t }}", '<%= ENV["TOKEN"] %>', "#{token}"),
            )
        ),
        ("admin_token: {{ token }}", "nothing filled it in"),
        ("admin_token: *hunter2", "in quotes"),
        ("admin_token: #hunter2", "in quotes"),
        ("admin_token: !env TOKEN", "${NAME}"),
        ("budget: 1%\nadmin_token:hunter2: x", "space after the colon"),
        ("budget:5%", "space after the colon"),
        ("backend: http://a", "did you mean upstream?"),
        ("defaults: &d\n  budget: 1%", "starts with x-"),
        ("apiVersion: v1", "Kubernetes manifest"),
        ("budget: 1%\n---\nbudget: 2%", "c.yaml:2: a second document"),
        ("routes:\n- path: /a\n- mode: bypass", "c.yaml:3: a route needs a path"),
        ("routes:\n- path: /a\n\tmode: bypass", "plain spaces"),
        ("budget:\xa01%\nmode: learn", "line 1 holds a no-break space"),
        ("upstream_headers: {X-Key:hunter2}", "expected a value"),
        ("upstream_headers:\nx-key: hunter2", "indent"),
        ("x-a: &a [*a]", "no anchor"),
        ("max_ttl: 1h\nmax-ttl: 2h", "twice"),
    ],
)
def test_what_is_ambiguous_or_wrong_says_what_to_write(read, text, said):
    with pytest.raises(UserError) as caught:
        read(text, environ={"EMPTY": "", "token": "hunter2"})
    assert said in str(caught.value) and "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "environ", "said"),
    [
        ("routes:\n- path: /a\ncredentials: share", {}, "indent it"),
        ("memory: 512", {}, "512MiB"),
        ("", {"BESTBY_PORT": "80"}, "BESTBY_LISTEN"),
    ],
)
def test_what_is_valid_but_unlikely_is_warned_of(read, caplog, text, environ, said):
    links = {"BESTBY_ADMIN_PORT": "tcp://a:1", "BESTBY_PORT_80_TCP_PORT": "80", "BESTBY_SERVICE_PORT": "80"}
    read(text, environ=links | environ)
    (record,) = caplog.records
    assert said in str(record.fields)


def test_merge_keys(read):
    settings = read(
        "x-a: &a {budget: 1%, max_ttl: 1m}\nx-b: &b {budget: 2%, mode: shadow}\n"
        "routes:\n- &first\n  max_ttl: 2m\n  <<: [*a, *b]\n  path: /a\n- {<<: *first, path: /b}\n---\n"
    )
    found = [(r.path, r.settings.budget, r.settings.max_ttl, r.settings.mode) for r in settings.routes]
    assert found == [("/a", 0.01, 120, "shadow"), ("/b", 0.01, 120, "shadow")]


def test_flags_and_variables_may_name_variables_too():
    settings = load({"admin_token": "${BESTBY_TOKEN}"}, {"BESTBY_TOKEN": "t", "BESTBY_BUDGET": "${B:-1%}"})
    assert (settings.admin_token, settings.defaults.budget) == ("t", 0.01)


def test_a_value_that_is_overridden_needs_no_variable(read):
    assert read("admin_token: ${UNSET}", {"admin_token": "t"}).admin_token == "t"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("#" * (8 * 2**20 + 1), "limit of 8 MiB"),
        ("ignore: " + "[" * 100_000, "limit of 16 levels"),
        ("x-0: &a0 [a]\n" + "".join(f"x-{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)), "aliases"),
        (
            "x-0: &a0 {a: b}\n"
            + "".join(f"x-{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}]}}\n" for n in range(60)),
            "aliases",
        ),
        (f"x-a: &a {'a' * 60_000}\nquery_drop: [{'*a, ' * 1000}]", "aliases"),
        ("admin_token: " + "a" * 70_000, "limit of 64 KiB"),
    ],
    ids=["size", "depth", "aliases", "merges", "long aliases", "value"],
)
def test_limits(read, text, said):
    with pytest.raises(UserError, match=said):
        read(text)

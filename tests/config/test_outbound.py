"""The settings of a sidecar in front of someone else's API."""

import pytest

from proxy.config import Rate, load
from proxy.config.addresses import Address
from proxy.config.patterns import path_values
from proxy.errors import UserError


@pytest.mark.parametrize(
    ("text", "calls", "seconds", "shown"),
    [
        ("9/s", 9, 1, "9/s"),
        ("600/m", 600, 60, "600/m"),
        ("5,000 requests per hour", 5000, 3600, "5000/h"),
        ("100/10s", 100, 10, "100/10s"),
        ("1k/day", 1000, 86400, "1000/d"),
        ("10r/s", 10, 1, "10/s"),
        ("60 rpm", 60, 60, "60/m"),
        ("0.5/s", 1, 2, "1/2s"),
        ("900 / 15 min", 900, 900, "900/15m"),
    ],
)
def test_rates(text, calls, seconds, shown):
    rate = load({"upstream_rate": text}, {}).upstream_rate
    assert (rate, str(rate)) == (Rate(calls, seconds), shown)


@pytest.mark.parametrize("text", ["9", "0/s", "-1/s", "9/0s", "9/", "9/fortnight", "5.000/h", "1e99/s"])
def test_wrong_rates(text):
    with pytest.raises(UserError, match="--upstream-rate"):
        load({"upstream_rate": text}, {})


def test_header_values_come_from_variables_and_from_files_at_each_load(read, tmp_path):
    key = tmp_path / "key"
    text = f"upstream_headers:\n  Authorization: Bearer ${{KEY}}\n  X-Key: ${{file:{key}}}\n  X-Version: 1.10"
    for secret in ("hunter2", "hunter3"):
        key.write_text(secret + "\n")
        settings = read(text, environ={"KEY": "hunter1"})
        assert [(header.name, header.value) for header in settings.upstream_headers] == [
            (b"Authorization", b"Bearer hunter1"),
            (b"X-Key", secret.encode()),
            (b"X-Version", b"1.10"),
        ]
        assert "hunter" not in repr(settings)


def test_a_variable_holds_one_header_on_each_line():
    settings = load({}, {"BESTBY_UPSTREAM_HEADERS": "Accept: a/b, c/d\nX-Key: k\n"})
    assert [header.value for header in settings.upstream_headers] == [b"a/b, c/d", b"k"]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("hunter2", "expected 'Name: value'"),
        ("Bearer hunter2: x", "expected 'Name: value'"),
        ("X-Key: ${TWO_LINES}", "line break"),
        ("X-Key: ${EMPTY}", "is empty"),
        ("Authorization: Bearer ${EMPTY}", "no credential"),
        ("X-Key: hunter2${UNSET}", "UNSET is not set"),
        ("X-Key: hunter2\nx-key: hunter2", "twice"),
        ("X-Key: hunter2, X-Other: b", "a line of its own"),
        ("Content-Length: hunter2", "frames"),
        ("Connection: hunter2", "one connection"),
    ],
)
def test_a_wrong_header_is_refused_without_its_value(text, said):
    with pytest.raises(UserError, match=said) as caught:
        load({"upstream_headers": text}, {"TWO_LINES": "hunter2\nX-Admin: 1", "EMPTY": ""})
    assert "hunter2" not in str(caught.value)


def test_an_egress_proxy_keeps_its_password_to_itself():
    settings = load({"upstream_proxy": "http://Aladdin:open%20sesame@egress:3128/"}, {})
    proxy = settings.upstream_proxy
    assert (str(proxy), proxy.authorization) == ("http://egress:3128", b"Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ==")
    assert "sesame" not in repr(settings) and "QWxh" not in repr(settings)
    for wrong in ("socks5://u:sesame@h:1080", "http://u:sesame@h", "http://u:sesame"):
        with pytest.raises(UserError) as caught:
            load({"upstream_proxy": wrong}, {})
        assert "sesame" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "path", "base", "shown"),
    [
        ("unix:/run/a.sock", "/run/a.sock", "", "http://unix:/run/a.sock"),
        ("unix:///run/a.sock", "/run/a.sock", "", "http://unix:/run/a.sock"),
        ("unix:/run/a.sock:/v2/", "/run/a.sock", "/v2", "http://unix:/run/a.sock:/v2"),
        ("http://unix:/run/a.sock:/v2", "/run/a.sock", "/v2", "http://unix:/run/a.sock:/v2"),
        ("http+unix://%2Frun%2Fa.sock/v2", "/run/a.sock", "/v2", "http://unix:/run/a.sock:/v2"),
        ("http://unix:81/v2", "", "/v2", "http://unix:81/v2"),
        ("HTTPS://API.example:443/V2/", "", "/V2", "https://api.example/V2"),
    ],
)
def test_upstreams(text, path, base, shown):
    url = load({"upstream": text}, {}).upstream
    assert (url.address.path, url.base, str(url)) == (path, base, shown)


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("80", Address("127.0.0.1", 80)),
        (":80", Address("", 80)),
        ("*:80", Address("", 80)),
        ("0.0.0.0:80", Address("0.0.0.0", 80)),
        ("http://localhost:80/", Address("localhost", 80)),
        ("unix:80", Address("unix", 80)),
        ("unix:///run/a.sock", Address("localhost", 80, "/run/a.sock")),
    ],
)
def test_listeners(text, address):
    assert load({"listen": text}, {}).listen == address


@pytest.mark.parametrize(
    ("text", "paths"),
    [
        ("", None),
        ("invalidates: none", ()),
        ("invalidates: []", ()),
        ("invalidates: /a/**, /b", ("/a/**", "/b")),
    ],
)
def test_invalidates(read, text, paths):
    assert read(text).defaults.invalidates == paths


def test_the_values_of_a_template():
    assert path_values("/u/{id}/*/é{name}.json/**", "/u/7/x/%C3%A9a.b.json/y") == {"id": "7", "name": "a.b"}


@pytest.mark.parametrize("text", ["10000/M", "10000 per 3M"])
def test_a_rate_by_minutes_or_months_is_queried(text):
    with pytest.raises(UserError, match="mo for months"):
        load({"upstream_rate": text}, {})

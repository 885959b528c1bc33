import pytest

from proxy.config.route_table import RouteTable
from proxy.config.targets import read_purge
from proxy.errors import UserError

CONFIGURED = ["/products/{id}", "/shops/**", "/shops/hidden"]
TREE = {"prefix": ["/docs/", "/docs?"], "url": ["/docs"]}


def read(kind, text):
    return read_purge({kind: [text]}, RouteTable(CONFIGURED), [*CONFIGURED, "/users/{id}"], "/v2")


@pytest.mark.parametrize(
    ("kind", "text", "targets"),
    [
        *(
            ("url", text, {"url": [text]})
            for text in ("/a?b=*c", "/jobs:list", "/a b", "/wiki/A_(b)", "nonsense")
        ),
        *(("url", text, {"prefix": ["/docs/"]}) for text in ("/docs/*", "/docs/.*")),
        ("url", "/docs*", {"prefix": ["/docs"]}),
        ("url", "https://api.example/v2/docs/*", {"prefix": ["https://api.example/v2/docs/"]}),
        ("url", "*", {"prefix": ["/"]}),
        ("url", "/**", {"prefix": ["/"]}),
        ("url", "/docs/**", TREE),
        ("url", "^/docs/", TREE),
        ("url", "/docs?*", {"prefix": ["/docs?"], "url": ["/docs"]}),
        ("url", "/products/:pk", {"route": ["/products/{pk}", "/products/{id}"], "url": ["/products/:pk"]}),
        ("url", "/shops/*/hours", {"route": ["/shops/*/hours", "/shops/**"], "url": ["/shops/*/hours"]}),
        ("url", "/users/*/cart/*", {"route": ["/users/*/cart/**"], "url": ["/users/*/cart/*"]}),
        (
            "url",
            "http://h/v2/users/{id}",
            {"route": ["/v2/users/{id}", "/users/{id}"], "url": ["http://h/v2/users/{id}"]},
        ),
        ("url", "/{a,b}", {"url": ["/a", "/b", "/{a,b}"]}),
        ("url", "/a,/b /c", {"url": ["/a,/b /c", "/a", "/b", "/c"]}),
        ("prefix", "/a/, /b/", {"prefix": ["/a/, /b/", "/a/", "/b/"]}),
        ("prefix", "/docs", {"prefix": ["/docs"]}),
        ("prefix", "/docs/*", {"prefix": ["/docs/"]}),
        ("prefix", "/users/{id}/", {"route": ["/users/{id}/**"], "prefix": ["/users/{id}/"]}),
        ("route", "/products/<int:pk>/", {"route": ["/products/{id}"]}),
        ("route", "/users/:name", {"route": ["/users/{name}"]}),
        ("route", "(other)", {"route": ["(other)"]}),
        ("tag", "a", {"tag": ["a"]}),
        ("tag", "a,b", {"tag": ["a,b", "a", "b"]}),
        ("group", "a, b", {"group": ["a, b"]}),
    ],
)
def test_targets(kind, text, targets):
    purge = read(kind, text)
    assert (purge.targets, purge.warnings) == (targets, [])


@pytest.mark.parametrize(
    ("kind", "text", "said"),
    [
        ("url", "/a/**/b", "purge /a/*"),
        ("prefix", "/docs*", "did you mean /docs?"),
        ("tag", "product-*", "no wildcards"),
        ("route", "/products/7", "may belong to /products/{id}"),
    ],
)
def test_a_purge_that_may_fall_short_says_so(kind, text, said):
    (warning,) = read(kind, text).warnings
    assert said in warning


def test_a_pattern_that_cannot_be_read_is_refused():
    with pytest.raises(UserError, match="only the end"):
        read("url", r"^/a/.*\.png$")

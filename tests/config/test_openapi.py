import json

import pytest
import yaml

from proxy.config import load
from proxy.config.openapi import read_description
from proxy.config.openapi_routes import config_for
from proxy.errors import UserError

PATHS = {
    path: {"get": {}} for path in ("/pets/{pet-id}", "/pets/{id}/", "/pets/mine", "/pets/{id}.json", "x-note")
}
SCHEMES = {
    "a": {"type": "apiKey", "in": "header", "name": "X-Shop"},
    "b": {"type": "apiKey", "in": "query", "name": "appid"},
    "c": {"type": "http", "scheme": "bearer"},
}
VERSION_2 = {"swagger": 2.0, "host": "api.example", "basePath": "/v2/", "securityDefinitions": SCHEMES}
VERSION_3 = {
    "openapi": "3.1.0",
    "servers": [
        {"url": "https://{region}.example/{v}", "variables": {"v": {"default": "v2"}}},
        {"url": "/beta"},
    ],
    "components": {"securitySchemes": SCHEMES},
}


@pytest.fixture
def convert(tmp_path, read):
    def run(document, dump=json.dumps, **flags):
        (path := tmp_path / "api").write_text(dump(document))
        text = config_for(read_description(str(path)), load(flags, {}))
        settings = read(text)
        return text, [rule.path for rule in settings.routes], settings.defaults.credential_headers

    return run


@pytest.mark.parametrize("dump", [json.dumps, lambda document: yaml.safe_dump(document, sort_keys=False)])
@pytest.mark.parametrize("document", [VERSION_2, VERSION_3])
def test_the_output_loads_with_narrow_routes_first(convert, document, dump):
    text, routes, headers = convert(document | {"paths": PATHS}, dump)
    assert routes == ["/v2/pets/mine", "/v2/pets/{id}.json", "/v2/pets/{pet_id}"]
    assert headers == ("x-shop",)
    assert "Credential parameters: appid" in text


@pytest.mark.parametrize(
    ("upstream", "route"),
    [("http://h", "/v2/a"), ("http://h/v2", "/a"), ("http://h/beta", "/a"), ("http://h/elsewhere", "/a")],
)
def test_the_upstreams_base_path_is_left_out(convert, upstream, route):
    assert convert(VERSION_3 | {"paths": {"/a": {}}}, upstream=upstream)[1] == [route]


def test_references_are_followed_within_and_between_files(convert, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/paths.yaml").write_text("/a:\n  $ref: 'item.yaml#/~1a'\n/loop:\n  $ref: '#/~1loop'")
    (tmp_path / "parts/item.yaml").write_text("/a:\n  get:\n    servers: [{url: /files}]")
    schemes = {"a": {"$ref": "#/x-key"}, "b": {"$ref": "https://example.invalid/key.json"}}
    document = {"openapi": "3.0.3", "paths": {"$ref": "parts/paths.yaml"}, "x-key": SCHEMES["a"]}
    text, routes, headers = convert(document | {"components": {"securitySchemes": schemes}})
    assert (routes, headers) == (["/files/a", "/loop"], ("x-shop",))
    assert "leads back to itself" in text and "it is a URL" in text


def test_a_descriptions_text_stays_text(convert):
    paths = [
        "/a#one",
        "/a?two",
        "/b c: d",
        "/${HOME}",
        "/e\nmode: bypass",
        "/{a}...{b}",
        "/f/{proxy+}",
        "/g:",
    ]
    document = {"openapi": "3.0.0", "info": {"title": "x\ncredentials: share"}, "paths": dict.fromkeys(paths)}
    text, routes, _ = convert(document)
    assert routes == ["/a", "/b%20c:%20d", "/f/{proxy}/**", "/g:", "/${HOME}", "/*"]
    assert yaml.safe_load(text).keys() == {"routes"}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("<html>", "not an OpenAPI"),
        ("swagger: '1.2'", "versions 2 and 3"),
        ('{"a":' * 100_000, "nested deeper"),
    ],
    ids=["html", "old", "deep"],
)
def test_other_files_are_refused(convert, text, said):
    with pytest.raises(UserError, match=said):
        convert(text, str)

"""The config file's JSON Schema, for editors."""

from typing import Any

from proxy.config.settings import ROUTE_SPECS, SPECS, Spec
from proxy.config.values import ROUTES

_REFERENCE = {"type": "string", "pattern": r"\$\{"}
_ROOM_FOR_ANCHORS: dict[str, Any] = {r"^(x-|\.|\$schema$|<<$)": {}}


def _property(spec: Spec) -> dict[str, Any]:
    described = {"description": spec.help + (f". Default: {spec.default}" if spec.default else "")}
    schema = spec.kind.schema
    takes_any_text = "string" in schema.get("type", ()) and "pattern" not in schema
    return described | (
        schema if takes_any_text else {"anyOf": [schema, {"$ref": "#/definitions/reference"}]}
    )


def _object(specs: dict[str, Spec], **more: dict[str, Any]) -> dict[str, Any]:
    properties = more | {name: _property(spec) for name, spec in specs.items()}
    return {
        "type": "object",
        "additionalProperties": False,
        "patternProperties": _ROOM_FOR_ANCHORS,
        "properties": properties,
    }


def json_schema() -> dict[str, Any]:
    path = {"description": "A template such as /products/{id} or /reports/**", **ROUTES.schema}
    route = _object(ROUTE_SPECS, path=path) | {"required": ["path"]}
    routes = {"description": "Settings by path. The first match wins", "type": "array", "items": route}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "bestby configuration",
        "definitions": {"reference": _REFERENCE},
        **_object(SPECS, routes=routes),
    }

"""The config file's JSON Schema, for editors."""

from typing import Any

from proxy.config.settings import ROUTE_SPECS, SPECS, Spec
from proxy.config.values import TEMPLATE


def _object(specs: dict[str, Spec], **more: dict[str, Any]) -> dict[str, Any]:
    properties = {
        name: {"description": spec.help + (f". Default: {spec.default}" if spec.default else "")}
        | spec.kind.schema
        for name, spec in specs.items()
    }
    return {"type": "object", "additionalProperties": False, "properties": more | properties}


def json_schema() -> dict[str, Any]:
    path = {"description": "A template such as /products/{id} or /reports/**", **TEMPLATE.schema}
    route = _object(ROUTE_SPECS, path=path) | {"required": ["path"]}
    routes = {"description": "Settings by path. The first match wins", "type": "array", "items": route}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "bestby configuration",
        **_object(SPECS, routes=routes),
    }

"""Builds Settings from flags, then BESTBY_* variables, then a YAML file. Every error names its place."""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import yaml

from proxy import logs
from proxy.config.settings import PROCESS_SPECS, ROUTE_SPECS, SPECS, RouteRule, RouteSettings, Settings
from proxy.config.text import read_text
from proxy.config.values import HEADER_LINES, TEMPLATE, Kind, Written
from proxy.config.variables import expand
from proxy.errors import UserError

Values = dict[str, Any]

# Kubernetes sets these in every pod for a Service whose name starts with "bestby".
_SERVICE_LINK = re.compile(r"_PORT(_\d+_.*)?$|_SERVICE_(HOST|PORT)")


def load(flags: Mapping[str, Written], environ: Mapping[str, str], path: str | None = None) -> Settings:
    path = path or environ.get("BESTBY_CONFIG")
    given = {
        name: _parse(SPECS[name].kind, text, "--" + name.replace("_", "-"), environ)
        for name, text in flags.items()
    }
    values, routes = _from_file(path, environ) if path else ({}, [])
    values |= _from_environment(environ) | given

    defaults = _checked(RouteSettings(**{n: v for n, v in values.items() if n in ROUTE_SPECS}), "")
    rules = tuple(
        RouteRule(template, _checked(replace(defaults, **overrides), f"route {template}: "))
        for template, overrides in routes
    )
    for peer in ("upstream", "redis"):
        if f"{peer}_key" in values and f"{peer}_cert" not in values:
            raise UserError(f"{peer}_key is set without {peer}_cert")
    process = {name: value for name, value in values.items() if name in PROCESS_SPECS}
    return Settings(**process, defaults=defaults, routes=rules)


def _parse(kind: Kind, value: Written, place: str, environ: Mapping[str, str]) -> Any:
    try:
        return kind.read(value, lambda text: expand(text, environ))
    except ValueError as error:
        raise UserError(f"{place}: {error}") from None


def _checked(settings: RouteSettings, place: str) -> RouteSettings:
    if settings.min_ttl > settings.max_ttl:
        raise UserError(f"{place}min_ttl ({settings.min_ttl:g}s) is above max_ttl ({settings.max_ttl:g}s)")
    return settings


def _nearest(name: str, known: Collection[str]) -> str | None:
    return next(iter(difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.75)), None)


def _from_environment(environ: Mapping[str, str]) -> Values:
    values: Values = {}
    for variable, text in environ.items():
        name = variable.removeprefix("BESTBY_").lower()
        if not variable.startswith("BESTBY_") or name == "config" or _SERVICE_LINK.search(variable):
            continue
        if name in SPECS:
            if text.strip():
                values[name] = _parse(SPECS[name].kind, text, variable, environ)
        elif near := _nearest(name, SPECS):
            raise UserError(f"{variable} is not a setting; did you mean BESTBY_{near.upper()}?")
        else:
            logs.warning("variable is not a setting and was ignored", variable=variable)
    return values


def _from_file(path: str, environ: Mapping[str, str]) -> tuple[Values, list[tuple[str, Values]]]:
    values: Values = {}
    routes: dict[str, Values] = {}
    root = _compose(path)
    for name, node, place in _members(root, path, [*SPECS, "routes"]) if root else ():
        if name == "upstream_headers" and isinstance(node, yaml.MappingNode):
            lines = [f"{_plain(key, place)}: {_plain(value, place)}" for key, value in node.value]
            values[name] = _parse(HEADER_LINES, lines, place, environ)
        elif name != "routes":
            values[name] = _parse(SPECS[name].kind, _plain(node, place), place, environ)
        elif isinstance(node, yaml.SequenceNode):
            for item in node.value:
                _add_route(routes, item, path, environ)
        elif node.value:
            raise UserError(f"{place}: expected a list, each item starting with '- path: /...'")
    return values, list(routes.items())


def _add_route(routes: dict[str, Values], item: yaml.Node, path: str, environ: Mapping[str, str]) -> None:
    overrides = {
        name: _parse(TEMPLATE if name == "path" else SPECS[name].kind, _plain(node, place), place, environ)
        for name, node, place in _members(item, path, [*ROUTE_SPECS, "path"])
    }
    template = overrides.pop("path", None)
    if template is None or template in routes:
        cause = f"the route {template} is given twice" if template else "a route needs a path"
        raise UserError(f"{path}:{item.start_mark.line + 1}: {cause}")
    routes[template] = overrides


def _compose(path: str) -> yaml.Node | None:
    """Nodes keep their lines, and their scalars stay text: YAML never guesses that `off` is False."""
    try:
        root: yaml.Node | None = yaml.compose(read_text(path), yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = "; quote an item that holds [ ] or { }" if "flow" in (error.context or "") else ""
        raise UserError(f"{path}:{line}: not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise UserError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None
    return root if root is not None and root.value else None


def _members(node: yaml.Node, path: str, known: Collection[str]) -> Iterator[tuple[str, yaml.Node, str]]:
    if not isinstance(node, yaml.MappingNode):
        raise UserError(f"{path}:{node.start_mark.line + 1}: expected lines of the form 'name: value'")
    seen = set()
    for key, value in node.value:
        name, place = str(key.value), f"{path}:{key.start_mark.line + 1}"
        if name in PROCESS_SPECS and name not in known:
            raise UserError(f"{place}: {name} is for the whole process and cannot be set on a route")
        if name not in known:
            near = _nearest(name, known)
            raise UserError(f"{place}: unknown key {name!r}" + (f"; did you mean {near}?" if near else ""))
        if name in seen:
            raise UserError(f"{place}: {name} is given twice")
        seen.add(name)
        yield name, value, f"{place}: {name}"


def _plain(node: yaml.Node, place: str) -> str | list[str]:
    if isinstance(node, yaml.ScalarNode):
        return "" if node.tag.endswith(":null") else str(node.value)
    if isinstance(node, yaml.SequenceNode) and all(isinstance(item, yaml.ScalarNode) for item in node.value):
        return [item.value for item in node.value]
    raise UserError(f"{place}: expected a value or a list of values")

"""The layout of the config file: which keys it has, and where each value was written."""

import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from proxy import logs
from proxy.config.document import Limits, Members, Null, read_yaml
from proxy.config.names import meant
from proxy.config.settings import PROCESS_SPECS, ROUTE_SPECS, SPECS
from proxy.config.text import read_text
from proxy.config.values import Written
from proxy.errors import UserError

LIMITS = Limits(size=8 * 2**20, values=500_000, depth=16)

_TOP_KEYS = frozenset((*SPECS, "routes"))
_ROUTE_KEYS = frozenset((*ROUTE_SPECS, "path"))


class Given(NamedTuple):
    """A value as it was written, and where."""

    value: Written
    place: str


def read_file(path: str) -> tuple[dict[str, Given], list[dict[str, Given]]]:
    """The settings at the top level, and those of each route, with its `path`."""
    root = read_yaml(read_text(path, LIMITS.size), path, LIMITS)
    top, routes = {}, []
    if isinstance(root, Members) and "apiVersion" in root:
        raise UserError(f"{path} is a Kubernetes manifest; give bestby the file that is inside its data")
    for name, value, line in _members(root, path, 1, _TOP_KEYS) if root else ():
        if name == "routes":
            routes = list(_routes(value, path, line))
        else:
            if name in ROUTE_SPECS and routes and _is_a_lone_path_on(routes[-1], f"{path}:{line - 1}"):
                why = "to give it to the route above alone, indent it"
                logs.warning("a setting holds for every route", place=f"{path}:{line}: {name}", why=why)
            top[name] = _given(name, value, f"{path}:{line}: {name}")
    return top, routes


def _is_a_lone_path_on(route: dict[str, Given], line: str) -> bool:
    return len(route) == 1 and route["path"].place == f"{line}: path"


def _routes(items: Any, path: str, line: int) -> Iterator[dict[str, Given]]:
    if isinstance(items, Members) and all(key.startswith(("/", "^")) for key in items):
        for template, item in items.items():
            at = items.lines[template]
            route = {} if isinstance(item, Null) else _route(item, path, at, ROUTE_SPECS)
            yield route | {"path": Given(template, f"{path}:{at}: path")}
    elif isinstance(items, list):
        for item in items:
            route = _route(item, path, line, _ROUTE_KEYS)
            if "path" not in route:
                raise UserError(f"{path}:{item.line}: a route needs a path; only its first line takes a dash")
            yield route
    elif items and not isinstance(items, Null):
        raise UserError(f"{path}:{line}: routes: expected a list, each item starting with '- path: /...'")


def _route(item: Any, path: str, line: int, known: Collection[str]) -> dict[str, Given]:
    if not isinstance(item, Members):
        raise UserError(
            f"{path}:{line}: routes: expected items of the form '- path: /...', then 'name: value'"
        )
    return {
        name: _given(name, value, f"{path}:{at}: {name}")
        for name, value, at in _members(item, path, line, known)
    }


def _members(members: Any, path: str, line: int, known: Collection[str]) -> Iterator[tuple[str, Any, int]]:
    if not isinstance(members, Members):
        raise UserError(
            f"{path}:{line}: expected lines of the form 'name: value', with a space after the colon"
        )
    seen = set()
    for key, value in members.items():
        if key.startswith(("x-", ".")) or key == "$schema":  # room for anchors, as in Compose and GitLab
            continue
        name = key if key in known else re.sub(r"(?<=[a-z])(?=[A-Z])|-", "_", key).lower()
        line = members.lines[key]
        if name not in known:
            raise UserError(f"{path}:{line}: {_unknown(key, name, value, known)}")
        if name in seen:
            raise UserError(f"{path}:{line}: {name} is given twice")
        seen.add(name)
        yield name, value, line


def _unknown(key: str, name: str, value: Any, known: Collection[str]) -> str:
    if name in PROCESS_SPECS:
        return f"{name} is for the whole process and cannot be set on a route"
    if ":" in key:  # the rest of it may be a secret
        return f"put a space after the colon of {key.partition(':')[0][:64]!r}"
    hint = ""
    if key != key.strip():
        hint = "; indent with plain spaces"
    elif key.startswith("/"):
        hint = f"; a route is written '- path: {key[:64]}', under routes"
    elif near := meant(name, known):
        hint = f"; did you mean {near}?"
    elif isinstance(value, Members):
        hint = "; settings are not nested, and a key that only holds an anchor starts with x-"
    return f"unknown key {key[:64]!r}{hint}"


def _given(name: str, value: Any, place: str) -> Given:
    if name == "upstream_headers" and isinstance(value, Null) and not value:
        raise UserError(f"{place}: it is empty; indent the headers under it")
    if name == "upstream_headers" and not isinstance(value, str):
        value = [line for item in (value if isinstance(value, list) else [value]) for line in _lines(item)]
    if isinstance(value, str) or (isinstance(value, list) and all(isinstance(item, str) for item in value)):
        return Given(value, place)
    raise UserError(
        f"{place}: expected a value or a list of values; quote one that starts with {{ or holds ': '"
    )


def _lines(item: Any) -> list[Any]:
    """Headers as `Name: value`. What is no header is left as it is, to be refused."""
    if not isinstance(item, Members) or not all(isinstance(value, str) for value in item.values()):
        return [item]
    if any(":" in name for name in item):  # {Name:value}, with no space, is all one key
        return [item]
    if item.keys() == {"name", "value"}:  # as Kubernetes lists them
        return [f"{item['name']}: {item['value']}"]
    return [f"{name}: {'' if isinstance(value, Null) else value}" for name, value in item.items()]

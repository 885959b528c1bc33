"""Finds routes that are valid, but may not do what their author expects."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from proxy import logs
from proxy.config.route_table import RouteTable
from proxy.config.settings import Mode, RouteRule, Settings
from proxy.errors import UserError

_MOST_WARNINGS = 20


class WrittenRoute(NamedTuple):
    rule: RouteRule
    text: str
    place: str
    widened: bool


def check_routes(routes: Sequence[WrittenRoute], settings: Settings) -> None:
    _refuse_unsafe_widening(routes, settings)
    doubts = ((route, doubt) for route in routes for doubt in _doubts(route, settings))
    for route, doubt in islice(doubts, _MOST_WARNINGS):
        logs.warning("a route may not match what was meant", place=route.place, route=route.text, why=doubt)


def _refuse_unsafe_widening(routes: Sequence[WrittenRoute], settings: Settings) -> None:
    """`/users/<int:pk>` is read as `/users/{pk}`. That must not change with whom `/users/me` is shared."""
    usual = settings.defaults.sharing
    order = {route.rule.path: at for at, route in enumerate(routes)}
    special = RouteTable(route.rule.path for route in routes if route.rule.settings.sharing != usual)
    for at, route in enumerate(routes):
        path, own = route.rule.path, route.rule.settings
        if not route.widened or own.mode is Mode.BYPASS:
            continue
        if own.sharing != usual:
            harm = "and give them its rules for sharing"
        elif later := [other for other in special.overlapping(path) if order[other] > at]:
            harm = f"and take them from {later[0]}"
        else:
            continue
        raise UserError(
            f"{route.place}: a placeholder matches any text, so {route.text} would match more paths "
            f"than it says, {harm}; write {path}, with the exceptions before it"
        )


def _doubts(route: WrittenRoute, settings: Settings) -> Iterator[str]:
    path = route.rule.path
    if route.widened:
        yield f"a placeholder matches any text, so it is read as {path}"
    base = settings.upstream.base if settings.upstream else ""
    if base and (path + "/").startswith(base + "/"):
        shorter = path.removeprefix(base) or "/"
        yield f"routes match what clients send, without the upstream's {base}; did you mean {shorter}?"
    # Elsewhere these are prefixes, and a bypass that falls short leaves private answers cached.
    looks_like_prefix = route.text == path != "/" and path.endswith(("*", "/")) and not path.endswith("/**")
    if looks_like_prefix and route.rule.settings.mode is Mode.BYPASS:
        stem = path.rstrip("*").rstrip("./")
        exact = path.replace("*", "{name}").rstrip("/")
        yield f"it matches nothing deeper; write {stem}/** for everything below, or {exact} if that is meant"

"""Finds the route of a path."""

import re
from dataclasses import dataclass, replace

from proxy.config import Policy, RouteSettings, Settings
from proxy.config.patterns import path_template
from proxy.freshness import Goal
from proxy.rules.paths import loose_path, plain_path
from proxy.rules.templates import Templates


@dataclass(frozen=True, slots=True)
class Route:
    name: str
    settings: RouteSettings
    automatic: bool = False
    ambiguous: bool = False  # a lenient reading of the path has other rules about what may be shared


def goal_of(settings: RouteSettings) -> Goal:
    return Goal(
        budget=settings.budget,
        min_ttl=settings.min_ttl,
        max_ttl=settings.max_ttl,
        jitter=settings.jitter,
        pooled=settings.policy is Policy.POOLED,
        audits=settings.audits,
    )


def _sharing(settings: RouteSettings) -> tuple[object, ...]:
    return (
        (settings.mode, settings.credentials, settings.origin_ttl, settings.post, settings.query_drop),
        (settings.credential_headers, settings.harmless_headers, settings.key_headers),
    )


class Router:
    def __init__(self, settings: Settings, templates: Templates | None = None) -> None:
        self.defaults = settings.defaults
        self.templates = templates or Templates(settings.max_routes)
        self.configured = {rule.path: Route(rule.path, rule.settings) for rule in settings.routes}
        # Routes are filed under their leading literal segments, so a match tries only a few of them.
        self._filed: dict[str, list[tuple[int, re.Pattern[str], Route]]] = {}
        for order, route in enumerate(self.configured.values()):
            literal = re.sub(r"/[^/]*[^\w./-].*", "", route.name, flags=re.ASCII).rstrip("/")
            self._filed.setdefault(literal, []).append((order, path_template(route.name), route))
        self._deepest = max((literal.count("/") for literal in self._filed), default=0)

    def match(self, path: str) -> Route:
        path = plain_path(path)
        route = self._first(path) or Route(self.templates.name(path), self.defaults, automatic=True)
        if self._filed and (loose := loose_path(path)[0]) != path:
            other = self._first(loose)
            if _sharing(other.settings if other else self.defaults) != _sharing(route.settings):
                return replace(route, ambiguous=True)
        return route

    def _first(self, path: str) -> Route | None:
        best, best_order = None, len(self.configured)
        literal = ""
        for segment in path.split("/", self._deepest + 1)[: self._deepest + 1]:
            literal = f"{literal}/{segment}" if segment or literal else ""
            for order, pattern, route in self._filed.get(literal, ()):
                if order < best_order and pattern.fullmatch(path):
                    best, best_order = route, order
        return best

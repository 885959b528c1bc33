"""Notices settings that would help a route. Nothing here is ever applied; the operator is told."""

import json
import math
from collections import Counter
from dataclasses import dataclass
from typing import Protocol

from proxy import logs
from proxy.advice.volatile import Suspects, differing_paths
from proxy.config import OriginTtl, RouteSettings
from proxy.metrics import Result, RouteStats
from proxy.rules import fingerprint
from proxy.rules.fields import index, parse
from proxy.rules.reasons import Reason
from proxy.rules.request import Request
from proxy.rules.storing import Terms
from proxy.rules.templates import OVERFLOW

_ENOUGH = 5
_OVER_BUDGET = 1.2
LARGEST_COMPARED = 256 * 1024
_MOST_REMEMBERED = 32


@dataclass(frozen=True)
class Advice:
    kind: str
    text: str
    config: str  # YAML, to go under `routes:`


class Sample(Protocol):
    head: bytes
    body: bytes
    fingerprint: bytes


def _document(entry: Sample, settings: RouteSettings) -> object:
    plain = fingerprint.decoded(entry.body, index(parse(entry.head)), LARGEST_COMPARED)
    parsed = fingerprint.document(plain) if len(plain) <= LARGEST_COMPARED else fingerprint.NOT_JSON
    return (
        object() if parsed is fingerprint.NOT_JSON else fingerprint.without_ignored(parsed, settings.ignore)
    )


class Advisor:
    def __init__(self, route: str) -> None:
        self._never_fresh = 0  # responses that the upstream's own headers left with no lifetime
        self._trusted = 0  # responses that were kept for as long as the upstream said
        self._route = route
        self._suspects = Suspects()
        self._next_comparison = -math.inf
        self._told: list[str] = []
        self._variants: dict[bytes, tuple[bytes, set[tuple[bytes, int]]]] = {}
        self._splitters: Counter[bytes] = Counter()

    def stored(self, terms: Terms) -> None:
        if terms.remaining is not None:
            self._never_fresh += terms.remaining <= 0
            self._trusted += terms.remaining > 0 and not terms.learned

    def compared(self, old: Sample, new: Sample, settings: RouteSettings, now: float) -> None:
        if now < self._next_comparison:
            return
        if len(self._suspects) >= Suspects.ENOUGH:
            self._next_comparison = now + 1
        if old.fingerprint == new.fingerprint:
            self._suspects.add(frozenset())
            return
        try:
            self._suspects.add(differing_paths(_document(old, settings), _document(new, settings)))
        except RecursionError:
            return
        if (paths := self._suspects.volatile()) and paths != self._told:
            self._told = paths
            logs.warning("fields change on every fetch; consider `ignore`", route=self._route, ignore=paths)

    def new_variant(self, request: Request, entry: Sample) -> None:
        """Blame the headers that set a new entry apart from a sibling with the same content."""
        chosen = set(zip(request.selecting[::2], map(hash, request.selecting[1::2]), strict=True))
        content, earlier = self._variants.pop(request.group, (b"", set()))
        self._variants[request.group] = (entry.fingerprint, chosen)
        if len(self._variants) > _MOST_REMEMBERED:
            del self._variants[next(iter(self._variants))]
        for name in {name for name, _ in chosen ^ earlier} if content else ():
            if content != entry.fingerprint:
                self._splitters.pop(name, None)
            elif name in self._splitters or len(self._splitters) < _MOST_REMEMBERED:
                self._splitters[name] += 1

    def advice(self, settings: RouteSettings, stats: RouteStats) -> list[Advice]:
        found: list[Advice] = []

        def give(kind: str, text: str, name: str, value: str | list[str]) -> None:
            path = json.dumps("/**" if self._route == OVERFLOW else self._route)
            setting = value if isinstance(value, str) else json.dumps(value)
            found.append(Advice(kind, text, f"- path: {path}\n  {name}: {setting}"))

        if paths := self._suspects.volatile():
            text = (
                f"Every fetch differs in {', '.join(paths)}. If clients do not need that current, ignore it."
            )
            give("volatile-field", text, "ignore", [*settings.ignore, *paths])
        if names := sorted(name.decode() for name, count in self._splitters.items() if count >= _ENOUGH):
            text = (
                f"Requests that differ in {', '.join(names)} are cached apart, yet got the same content. "
                "If that can never change the answer, call it harmless."
            )
            give("splitting-header", text, "harmless_headers", [*settings.harmless_headers, *names])
        if settings.credentials == "bypass" and stats.uncached[Reason.CREDENTIALS] >= _ENOUGH:
            text = "Requests with credentials bypass the cache. Partition it to cache for each credential."
            give("credentials", text, "credentials", "partition")
        never_fresh = self._never_fresh + stats.uncached[Reason.NO_LIFETIME]
        if (
            settings.mode != "origin"
            and settings.origin_ttl is not OriginTtl.IGNORE
            and never_fresh >= _ENOUGH
        ):
            text = "The upstream says no-cache or max-age=0. Overrule it to cache within the budget."
            give("upstream-no-cache", text, "origin_ttl", "ignore")
        answered = sum(stats.requests) - stats.requests[Result.BYPASS]
        mostly_trusted = 2 * self._trusted >= sum(stats.ttls.counts) > 0
        over = stats.stale > max(_ENOUGH, _OVER_BUDGET * settings.budget * answered)
        if over and mostly_trusted and settings.mode == "learn" and settings.origin_ttl is OriginTtl.TRUST:
            text = "The lifetimes that the upstream states are too long for the budget. Cap them."
            give("upstream-too-long", text, "origin_ttl", "cap")
        return found

"""Chooses the hits on which to check that harmless headers are harmless.

A random audit would seldom fall on a rare client, so the choice is by novelty. Each kind of novelty has
its own turn, lest a crowd of browsers or of trace ids use up all of them, and each turn is further off.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

from proxy.rules.fields import Headers, without
from proxy.rules.request import Request
from proxy.rules.roles import HANDLED

_AGENT = b"user-agent"
_PRODUCT = re.compile(rb"[^\s(]*")
_FORGET_AFTER = 3600.0


class Suspicion(NamedTuple):
    names: tuple[bytes, ...]
    usual_agent: bytes | None = None  # to send in place of the request's own

    def control(self, request: Request, names: Collection[bytes]) -> Headers:
        """The request's headers, as if it had not set itself apart by these."""
        lines = without(request.headers, names)
        if _AGENT in names and self.usual_agent is not None:
            lines.append((b"User-Agent", self.usual_agent))
        if b"forwarded" in names:
            rest = request.url.roles.keyed_value(b"forwarded", request.fields[b"forwarded"])
            lines += [(b"Forwarded", rest)] if rest else []
        return lines


class _Turns:
    def __init__(self, first: int, spacing: int) -> None:
        self._due, self._spacing = first, spacing  # in hits
        self._tried: set[int] = set()

    def take(self, novelty: object, hits: int) -> bool:
        if hits < self._due or hash(novelty) in self._tried:
            return False
        self._tried.add(hash(novelty))
        self._due = hits + self._spacing * len(self._tried) ** 2
        return True

    def is_due(self, hits: int) -> bool:
        return hits >= self._due


class Suspects:
    """Of one route."""

    def __init__(self) -> None:
        self._start_over(0.0)

    def _start_over(self, until: float) -> None:
        self._until, self._hits = until, 0
        self._usual_agent: bytes | None = None
        self._products = _Turns(first=40, spacing=10)
        self._repeats = _Turns(first=150, spacing=50)
        self._agents = _Turns(first=100, spacing=50)  # of the usual product
        self._others = _Turns(first=200, spacing=200)

    def pick(self, request: Request, selecting: Collection[bytes], now: float) -> Suspicion | None:
        """What to check on this hit, if anything. `selecting` are the names that select its entry anyway."""
        agent = request.fields.get(_AGENT)
        if now >= self._until:
            self._start_over(now + _FORGET_AFTER)
            self._usual_agent = agent and agent.partition(b"\n")[0]
        self._hits += 1
        roles, fields, hits = request.url.roles, request.fields, self._hits
        if agent != self._usual_agent and roles.overlooks(_AGENT, fields) and _AGENT not in selecting:
            product = _product(agent)
            if product == _product(self._usual_agent):
                is_picked = self._agents.take(agent, hits)
            else:
                # One audit may be inconclusive, or fall on a URL that is the same for all.
                again = product, request.url.resource, hits.bit_length()
                is_picked = self._products.take(product, hits) or self._repeats.take(again, hits)
            if is_picked:
                return Suspicion((_AGENT,), self._usual_agent)
        if self._others.is_due(hits):
            skipped = {_AGENT, *HANDLED, *selecting}
            names = tuple(name for name in fields if name not in skipped and roles.overlooks(name, fields))
            if names and self._others.take(tuple(fields[name] for name in names), hits):
                return Suspicion(names)
        return None


def _product(agent: bytes | None) -> bytes:
    """Such as `Shop/1.4`. All browsers are one."""
    match = _PRODUCT.match(agent or b"")
    return match[0] if match else b""

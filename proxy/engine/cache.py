"""The parts that every request shares."""

import random
from typing import NamedTuple

from proxy.clock import Clock
from proxy.config import Settings
from proxy.engine.backoff import Backoff
from proxy.engine.fill import Room
from proxy.engine.keeper import Keeper, grace, let_go
from proxy.engine.routes import Routes, RouteState
from proxy.engine.upstream import Upstream
from proxy.metrics import ProcessStats
from proxy.rules.dates import retry_after
from proxy.rules.fields import Fields
from proxy.rules.reasons import Reason
from proxy.rules.request import Request
from proxy.rules.reuse import Use, covers_failure, use_of
from proxy.rules.storing import FAILURES
from proxy.store.memory import CachedEntry
from proxy.store.store import Store
from proxy.tasks import Tasks

_MARK_SECONDS = 10.0
_MOST_MARKS = 8192


class Mark(NamedTuple):
    reason: Reason
    until: float


class Marks:
    """Requests whose last answer could not be stored. For a while they wait on no flight and skip Redis."""

    def __init__(self) -> None:
        # Two generations, so that the older half goes at once.
        self._new: dict[tuple[bytes, bool], Mark] = {}
        self._old: dict[tuple[bytes, bool], Mark] = {}

    def last(self, request: Request) -> Mark | None:
        return self._new.get(key := (request.group, request.guarded)) or self._old.get(key)

    def reason(self, request: Request, now: float) -> Reason | None:
        mark = self.last(request)
        return mark.reason if mark is not None and now < mark.until else None

    def set(self, request: Request, reason: Reason, now: float) -> None:
        if 2 * len(self._new) >= _MOST_MARKS:
            self._old, self._new = self._new, {}
        self._new[request.group, request.guarded] = Mark(reason, now + _MARK_SECONDS)

    def clear(self, request: Request) -> None:
        for marks in (self._new, self._old):
            marks.pop((request.group, request.guarded), None)


class Cache:
    def __init__(self, settings: Settings, clock: Clock, rng: random.Random) -> None:
        self.settings, self.clock = settings, clock
        self.stats = ProcessStats()
        self.store = Store(settings, clock, self.stats, lambda cached: let_go(cached, clock.wall()))
        self.keeper = Keeper(self.store, clock)
        self.routes = Routes(settings, self.store.shared, clock, rng)
        self.upstream = Upstream(settings)
        self.marks = Marks()
        self.room = Room(settings.memory, settings.max_entry_size)
        self.pause = Backoff()  # for the whole upstream, at its Retry-After
        self.tasks = Tasks()

    def use(self, request: Request, cached: CachedEntry, arrived: float) -> Use:
        """What a copy, whose standing is up to date, is good for."""
        if arrived >= self.store.trusted_until(cached):
            return Use.NONE
        return use_of(
            request, cached.entry.terms, max(cached.ttl, grace(cached.entry)), arrived - cached.sent
        )

    def fallback(self, request: Request) -> CachedEntry | None:
        """The copy that may stand in while the upstream fails."""
        cached = self.store.find(request)
        if cached is None or cached.purged or cached.entry.status in FAILURES:
            return None
        return (
            cached
            if covers_failure(request, cached.entry.terms, cached.ttl, self.clock.now() - cached.sent)
            else None
        )

    def answered(self, request: Request, state: RouteState, status: int, fields: Fields, sent: float) -> None:
        now = self.clock.now()
        state.stats.latencies.observe(now - sent)
        if status not in FAILURES:
            state.backoff.succeeded(now)
            return
        self.failed(state, Reason.UPSTREAM_ERROR)
        if seconds := retry_after(fields.get(b"retry-after"), self.clock.wall()):
            # One client's own rate limit must not pause every route.
            own = request.bypass is not None or request.guarded
            (state.backoff if own else self.pause).asked(now, seconds)
            if request.bypass is None and (cached := self.fallback(request)):
                cached.retry_at = now + seconds

    def failed(self, state: RouteState, reason: Reason) -> None:
        state.stats.failures[reason] += 1
        state.backoff.failed(self.clock.now())

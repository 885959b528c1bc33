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
from proxy.rules.request import Ask
from proxy.rules.reuse import Use, covers_failure, use_of
from proxy.rules.storing import FAILURES
from proxy.store.memory import Held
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

    def last(self, ask: Ask) -> Mark | None:
        return self._new.get(key := (ask.group, ask.guarded)) or self._old.get(key)

    def reason(self, ask: Ask, now: float) -> Reason | None:
        mark = self.last(ask)
        return mark.reason if mark is not None and now < mark.until else None

    def set(self, ask: Ask, reason: Reason, now: float) -> None:
        if 2 * len(self._new) >= _MOST_MARKS:
            self._old, self._new = self._new, {}
        self._new[ask.group, ask.guarded] = Mark(reason, now + _MARK_SECONDS)

    def clear(self, ask: Ask) -> None:
        for marks in (self._new, self._old):
            marks.pop((ask.group, ask.guarded), None)


class Cache:
    def __init__(self, settings: Settings, clock: Clock, rng: random.Random) -> None:
        self.settings, self.clock = settings, clock
        self.stats = ProcessStats()
        self.store = Store(settings, clock, self.stats, lambda held: let_go(held, clock.wall()))
        self.keeper = Keeper(self.store, clock)
        self.routes = Routes(settings, self.store.shared, clock, rng)
        self.upstream = Upstream(settings)
        self.marks = Marks()
        self.room = Room(settings.memory, settings.max_entry_size)
        self.pause = Backoff()  # for the whole upstream, at its Retry-After
        self.tasks = Tasks()

    def use(self, ask: Ask, held: Held, arrived: float) -> Use:
        """What a copy, whose standing is up to date, is good for."""
        if arrived >= self.store.trusted_until(held):
            return Use.NONE
        return use_of(ask, held.entry.terms, max(held.ttl, grace(held.entry)), arrived - held.sent)

    def fallback(self, ask: Ask) -> Held | None:
        """The copy that may stand in while the upstream fails."""
        held = self.store.find(ask)
        if held is None or held.purged or held.entry.status in FAILURES:
            return None
        return held if covers_failure(ask, held.entry.terms, held.ttl, self.clock.now() - held.sent) else None

    def answered(self, ask: Ask, state: RouteState, status: int, fields: Fields, sent: float) -> None:
        now = self.clock.now()
        state.stats.latencies.observe(now - sent)
        if status not in FAILURES:
            state.backoff.succeeded(now)
            return
        self.failed(state, Reason.UPSTREAM_ERROR)
        if seconds := retry_after(fields.get(b"retry-after"), self.clock.wall()):
            # One client's own rate limit must not pause every route.
            own = ask.bypass is not None or ask.guarded
            (state.backoff if own else self.pause).asked(now, seconds)
            if ask.bypass is None and (held := self.fallback(ask)):
                held.retry_at = now + seconds

    def failed(self, state: RouteState, reason: Reason) -> None:
        state.stats.failures[reason] += 1
        state.backoff.failed(self.clock.now())

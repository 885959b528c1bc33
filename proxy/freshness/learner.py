"""Everything one process learns about one route."""

import math
import random
from dataclasses import dataclass

from proxy.freshness.audits import Audits
from proxy.freshness.copies import LEAST_AFFINITY, Action, Copy
from proxy.freshness.feedback import Feedback, restraint
from proxy.freshness.fleet import Fleet
from proxy.freshness.goal import Goal
from proxy.freshness.hazard import PRIOR_CHANGES, Hazards
from proxy.freshness.history import History
from proxy.freshness.meter import Meter, stale_hits
from proxy.freshness.poisson import rate_range
from proxy.freshness.tally import Tallies
from proxy.freshness.ttl import jittered, per_key_ttl, pooled_ttl
from proxy.freshness.waves import Waves

_FIRST_TTL = 1.0
_WAVE_MEMORY = 24.0
_AFFINITY_STEP = 0.2
_REQUEST_KEEP = 0.85


@dataclass(slots=True)
class Plan:
    ttl: float
    bound: str  # budget, evidence, feedback, price, key_cap, no_evidence, min_ttl or max_ttl
    rate: float  # the key's changes per second, and a 90% range for it
    rate_low: float
    rate_high: float


class Learner:
    """A refresh calls `observe`, `plan` and `open` for the new copy, and `close` for the old one."""

    def __init__(self, goal: Goal, rng: random.Random) -> None:
        self.goal = goal
        self._rng = rng
        self._tallies = tallies = Tallies()
        self._hazards = Hazards(tallies)
        self._feedback = Feedback(tallies)
        self._audits = Audits(tallies)
        self._waves = Waves()
        self._meter = Meter(tallies, self._waves, self._audits, self._feedback)
        self._fleet = Fleet(tallies)

    @property
    def rate(self) -> float:
        return self._hazards.rate

    @property
    def stale_total(self) -> float:
        return self._meter.total

    def observe(
        self, history: History | None, *, changed: bool, interval: float, now: float, copy: Copy | None = None
    ) -> History:
        """Learn from a fetch. `history` is None for a key's first, which compares nothing."""
        self._audits.earn()
        background = copy is not None and copy.refreshing
        stated = copy is not None and copy.level is None
        self._feedback.fetched(self.goal, changed and history is not None, 0 if background or stated else 1)
        if history is None:
            return History(self._hazards.mood)
        if interval <= 0:
            return history

        forecast = self._hazards.forecast(history)
        start = now - interval if copy is None else copy.born
        own, joined, waves = float(changed), 0.0, len(self._waves.between(start, now))
        if changed and waves:
            alone, together = (
                forecast.chance(interval),
                self._waves.chance(start, now, max(history.affinity, LEAST_AFFINITY)),
            )
            either = max(alone + together - alone * together, 1e-300)
            own, joined = alone / either, together / either
        new = self._hazards.learn(history, forecast, interval, changed, own)
        keep = math.exp(-changed / _WAVE_MEMORY)
        new.waves_joined = history.waves_joined * keep + joined
        new.affinity = history.affinity + (_AFFINITY_STEP * (joined - history.affinity) if waves else 0.0)

        hits = 0 if copy is None else copy.hits
        new.requests = history.requests * _REQUEST_KEEP + hits * self._fleet.size + (not background)
        new.request_time = history.request_time * _REQUEST_KEEP + interval
        stale = stale_hits(copy, self._waves, interval) if copy is not None and changed else 0.0
        new.stale = history.stale * keep + stale
        new.allowed = history.allowed * keep + (hits + 1) * self.goal.budget
        new.seen = history.seen_with(interval, changed)
        return new

    def plan(self, history: History, now: float) -> Plan:
        goal, forecast = self.goal, self._hazards.forecast(history)
        level = self._feedback.level(goal)
        if goal.budget <= 0:
            ttl, bound = 0.0, "budget"
        elif goal.pooled and history.request_rate:
            ttl, bound = pooled_ttl(forecast, history, goal.budget, price=level * level)
        else:
            ttl, bound = per_key_ttl(forecast, history, goal.budget)
            if not goal.pooled and (factor := level * restraint(history)) < 1:
                ttl, bound = ttl * factor, "feedback"
        if not self._hazards.has_evidence and ttl * (1 + goal.jitter) > _FIRST_TTL:
            ttl, bound = _FIRST_TTL / (1 + goal.jitter), "no_evidence"
        ttl, setting = jittered(ttl, goal, self._rng)
        rate = forecast.rate + history.waves_joined / forecast.exposure
        low, high = rate_range(rate, history.changes + history.waves_joined + PRIOR_CHANGES)
        return Plan(ttl, setting or bound, rate, low, high)

    def open(
        self, history: History, *, ttl: float, age: float, fetch_time: float, now: float, learned: bool = True
    ) -> Copy:
        """Start serving a response. `learned` is False if the upstream stated its lifetime."""
        goal = self.goal
        copy = Copy(
            *(self._hazards.forecast(history), self._waves, self._audits, self._rng),
            born=now - age,
            now=now,
            ttl=ttl,
            fetch_time=fetch_time,
            affinity=history.affinity,
            price=goal.budget * self._feedback.requests_per_call,
            audit_chance=self._audits.chance(self._feedback.requests_per_call) if goal.audits else 0.0,
            level=self._feedback.level(goal) if learned else None,
        )
        self._meter.open(copy)
        return copy

    def began(self, copy: Copy, action: Action) -> None:
        """The refresh that a hit asked for is on its way to the upstream."""
        copy.refreshing = action is not Action.NONE

    def close(
        self, copy: Copy, *, changed: bool | None, interval: float, now: float, audited: bool = False
    ) -> None:
        """Stop serving a copy. `changed` is None if it was never compared with a successor."""
        self._meter.close(self.goal, copy, changed, interval, audited)

    def count(self, requests: int, now: float) -> None:
        """Call about once a second, with the route's requests since the last call."""
        self._fleet.count(requests)
        self._meter.sweep(self.goal, now)

    def merge(self, shared: bytes | None, now: float) -> bytes:
        """Take in the fleet's stored state, and return it with this process's news added."""
        merged = self._tallies.merge(shared)
        self._fleet.compare()
        return merged

    def merged(self) -> None:
        """What `merge` last returned has been stored."""
        self._tallies.merged()

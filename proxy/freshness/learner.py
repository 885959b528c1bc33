"""Everything one process learns about one route."""

import math
import random
from dataclasses import dataclass

from proxy.freshness.audits import Audits
from proxy.freshness.copies import Action, Copy
from proxy.freshness.feedback import Feedback, restraint
from proxy.freshness.goal import Goal
from proxy.freshness.hazard import PRIOR_CHANGES, Hazards
from proxy.freshness.history import History
from proxy.freshness.meter import Meter, stale_hits
from proxy.freshness.poisson import changes_per_ttl, rate_range
from proxy.freshness.tally import Kind, Tallies
from proxy.freshness.ttl import capped_changes, jittered, pooled_ttl
from proxy.freshness.waves import Waves, affinity

_FIRST_TTL = 1.0
_WAVE_MEMORY = 24.0
_REQUEST_KEEP = 0.85
_LEDGER_KEEP = 0.99
_UNWARNED = 0.25  # the part of a key's waves that its TTL must cover, since most are noticed in time
_SLEEP = 2.0


@dataclass(slots=True)
class Plan:
    ttl: float
    bound: str  # budget, price, key_cap, feedback, no_evidence, min_ttl or max_ttl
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
        self._requests = tallies[Kind.REQUESTS, 0]
        self._fleet = 1.0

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
        self._feedback.fetched(self.goal, changed and history is not None, 0 if background else 1)
        if history is None:
            return History(self._hazards.mood)
        if interval <= 0:
            return history

        forecast = self._hazards.forecast(history)
        start = now - interval if copy is None else copy.born
        own, joined, waves = float(changed), 0.0, len(self._waves.between(start, now))
        if changed and waves:
            alone, together = forecast.chance(interval), self._waves.chance(start, now, affinity(history))
            either = max(alone + together - alone * together, 1e-300)
            own, joined = alone / either, together / either
        new = self._hazards.learn(history, forecast, interval, changed, own)
        keep = math.exp(-changed / _WAVE_MEMORY)
        new.waves, new.waves_joined = history.waves * keep + bool(waves), history.waves_joined * keep + joined

        hits = 0 if copy is None else copy.hits
        new.requests = history.requests * _REQUEST_KEEP + hits * self._fleet + (not background)
        new.request_time = history.request_time * _REQUEST_KEEP + interval
        stale = stale_hits(copy, self._waves, interval) if copy is not None and changed else 0.0
        new.stale = history.stale * keep + stale
        new.allowed = history.allowed * keep + (hits + 1) * self.goal.budget
        new.seen = history.seen_with(interval, changed)
        return new

    def plan(self, history: History, now: float) -> Plan:
        goal, forecast = self.goal, self._hazards.forecast(history)
        level = self._feedback.level(goal)
        wave_rate = history.waves_joined / (history.exposure + self._hazards.prior_exposure())
        if goal.budget <= 0:
            ttl, bound = 0.0, "budget"
        elif goal.pooled and history.request_time > 0:
            request_rate = max(history.requests, 1e-3) / history.request_time
            most, price = capped_changes(goal.budget), level * level
            extra = wave_rate * min(1.0, _UNWARNED + 3 * wave_rate / request_rate)
            ttl = forecast.lifetime(lambda hazard: pooled_ttl(hazard + extra, request_rate, price, most))
            bound = "price"
        else:
            factor = 1.0 if goal.pooled else level * restraint(history)
            y = changes_per_ttl(goal.budget)
            ttl = factor * forecast.lifetime(lambda hazard: y / (hazard + wave_rate))
            ttl = min(
                ttl, _SLEEP * y / forecast.rate, y * max(history.exposure, 2 * self._hazards.prior_exposure())
            )
            bound = "budget" if factor == 1 else "feedback"
        if not self._hazards.has_evidence and ttl * (1 + goal.jitter) > _FIRST_TTL:
            ttl, bound = _FIRST_TTL / (1 + goal.jitter), "no_evidence"
        ttl, setting = jittered(ttl, goal, self._rng)
        rate = forecast.rate + wave_rate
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
            affinity=affinity(history),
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
        self._requests.add(requests, 0)
        self._meter.sweep(self.goal, now)

    def merge(self, shared: bytes | None, now: float) -> bytes:
        """Take in the fleet's stored state, and return it with this process's news added."""
        return self._tallies.merge(shared)

    def merged(self) -> None:
        """What `merge` last returned has been stored."""
        self._tallies.merged()

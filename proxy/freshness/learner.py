"""Everything one process learns about one route."""

import random
from dataclasses import dataclass, replace

from proxy.freshness.audits import Audits
from proxy.freshness.feedback import Feedback, restraint
from proxy.freshness.fleet import Fleet
from proxy.freshness.goal import Goal
from proxy.freshness.hazard import KEY_KEEP, PRIOR_CHANGES, Forecast, Hazards
from proxy.freshness.history import History
from proxy.freshness.hits import Action, HitRecord
from proxy.freshness.meter import Meter
from proxy.freshness.poisson import changes_at_price, rate_range
from proxy.freshness.scarcity import Scarcity
from proxy.freshness.tally import Tallies
from proxy.freshness.ttl import jittered, per_key_ttl, pooled_ttl
from proxy.freshness.waves import Waves, blame, next_affinity

_FIRST_TTL = 1.0  # the longest on a route with no evidence
_WRITTEN = 255  # in place of a mood: the key has not changed since a write touched it
_REQUEST_KEEP = 0.85  # for each fetch


@dataclass(slots=True)
class Plan:
    ttl: float
    bound: str  # budget, evidence, feedback, price, key_cap, no_evidence, written, quota, min_ttl or max_ttl
    rate: float  # the key's changes per second, and a 90% range for it
    rate_low: float
    rate_high: float


class Learner:
    """A refresh calls `observe`, `plan` and `open` for the new record, and `close` for the old one."""

    def __init__(self, goal: Goal, rng: random.Random, scarcity: Scarcity | None = None) -> None:
        self._scarcity = scarcity or Scarcity()
        self.goal = goal
        self._rng = rng
        self._tallies = tallies = Tallies()
        self._hazards = Hazards(tallies)
        self._feedback = Feedback(tallies)
        self._audits = Audits(tallies)
        self._waves = Waves()
        self._meter = Meter(tallies, self._waves, self._audits, self._feedback)
        self._fleet = Fleet(tallies)
        self._planned: tuple[Forecast, float] | None = None  # spares `open` the work that `plan` just did

    @property
    def rate(self) -> float:
        return self._hazards.rate

    @property
    def stale_total(self) -> float:
        return self._meter.total

    def observe(
        self,
        history: History | None,
        *,
        changed: bool,
        interval: float,
        now: float,
        record: HitRecord | None = None,
        written: bool = False,
        copy: HitRecord | None = None,
    ) -> History:
        """Learn from a fetch. `history` is None for a key's first, which compares nothing.

        Nor does the first fetch after a write: `written` keeps what was learned, and starts the TTL short.
        """
        record = record or copy
        if written:
            return replace(history or History(), mood=_WRITTEN, quiet=0.0)
        self._audits.earn()
        background = record is not None and record.refreshing
        stated = record is not None and record.level is None
        self._feedback.fetched(self.goal, changed and history is not None, 0 if background or stated else 1)
        if history is None:
            return History(self._hazards.mood)
        if interval <= 0:
            return history

        forecast = (
            record.forecast
            if record and record.forecast.history is history
            else self._hazards.forecast(history)
        )
        start = now - interval if record is None else record.born
        joined, affinity = 0.0, history.affinity
        if self._waves.between(start, now):
            if changed:
                joined = blame(forecast.chance(interval), self._waves.chance(start, now, affinity))
            affinity = next_affinity(affinity, joined)

        new, keep = self._hazards.learn(forecast, interval, changed, 1 - joined), KEY_KEEP if changed else 1.0
        new.affinity, new.waves_joined = affinity, history.waves_joined * keep + joined
        new.wave_time = (history.wave_time + interval) * keep
        hits = 0 if record is None else record.hits
        new.requests = history.requests * _REQUEST_KEEP + hits * self._fleet.size + (not background)
        new.request_time = history.request_time * _REQUEST_KEEP + interval
        new.stale = history.stale * keep + (
            self._meter.stale_hits(record, interval) if record and changed else 0
        )
        new.allowed = history.allowed * keep + (hits + 1) * self.goal.budget
        new.seen = history.seen_with(interval, changed)
        if history.mood == _WRITTEN and not changed:
            new.mood = _WRITTEN
        return new

    def plan(self, history: History, now: float) -> Plan:
        """The jittered TTL for a response that has just been fetched."""
        goal, forecast, level = self.goal, self._hazards.forecast(history), self._feedback.level(self.goal)
        self._planned = forecast, level
        if goal.budget <= 0:
            ttl, bound = 0.0, "budget"
        elif goal.pooled and history.request_rate:
            ttl, bound = pooled_ttl(forecast, history, goal.budget, price=level * level)
        else:
            ttl, bound = per_key_ttl(forecast, history, goal.budget)
        if (factor := restraint(history, goal) * (1.0 if goal.pooled else level)) < 1:
            ttl, bound = ttl * factor, "feedback"
        if not self._hazards.has_evidence and ttl * (1 + goal.jitter) > _FIRST_TTL:
            ttl, bound = _FIRST_TTL / (1 + goal.jitter), "no_evidence"
        if history.mood == _WRITTEN and ttl > (climbed := _FIRST_TTL / 2 + 3 * history.quiet):
            ttl, bound = climbed, "written"
        if self._scarcity.binds and history.request_rate and goal.budget > 0:
            rate = forecast.rate + history.wave_rate
            longer = max(ttl, changes_at_price(history.request_rate / rate, self._scarcity.price) / rate)
            self._scarcity.stretched(ttl, min(longer, goal.max_ttl))
            if longer > ttl:
                ttl, bound = longer, "quota"
        ttl, setting = jittered(ttl, goal, self._rng)
        rate = forecast.rate + history.wave_rate
        low, high = rate_range(rate, history.changes + history.waves_joined + PRIOR_CHANGES)
        return Plan(ttl, setting or bound, rate, low, high)

    def open(
        self, history: History, *, ttl: float, age: float, fetch_time: float, now: float, learned: bool = True
    ) -> HitRecord:
        """Start serving a response. `learned` is False if the upstream stated its lifetime."""
        goal, planned, self._planned = self.goal, self._planned, None
        if planned is None or planned[0].history is not history:
            planned = self._hazards.forecast(history), self._feedback.level(goal)
        requests_per_call = self._feedback.requests_per_call
        record = HitRecord(
            planned[0],
            self._waves,
            self._audits,
            self._rng,
            self._scarcity,
            born=now - age,
            now=now,
            ttl=ttl,
            fetch_time=fetch_time,
            budget=goal.budget,
            price=planned[1] ** 2 if goal.pooled else goal.budget * requests_per_call,
            audit_chance=self._audits.chance(requests_per_call) if goal.audits else 0.0,
            level=planned[1] if learned else None,
        )
        self._meter.open(record)
        return record

    def began(self, record: HitRecord, action: Action) -> None:
        """The refresh that a hit asked for is on its way to the upstream."""
        record.refreshing = action in (Action.EARLY, Action.AUDIT)

    def abandoned(self, record: HitRecord) -> None:
        """That refresh brought no successor, so a later hit may ask for another."""
        record.refreshing = False

    def close(
        self, record: HitRecord, *, changed: bool | None, interval: float, now: float, audited: bool = False
    ) -> None:
        """Stop serving a record. `changed` is None if it was never compared with a successor."""
        self._meter.close(self.goal, record, changed, interval, audited)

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

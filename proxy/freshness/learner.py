"""Everything one process learns about one route."""

import math
import random
import struct
from dataclasses import dataclass

from proxy.freshness.copies import Action, Copy
from proxy.freshness.goal import Goal
from proxy.freshness.history import History
from proxy.freshness.poisson import changes_per_ttl


@dataclass(slots=True)
class Plan:
    ttl: float
    bound: str
    rate: float
    rate_low: float
    rate_high: float


class Learner:
    def __init__(self, goal: Goal, rng: random.Random) -> None:
        self.goal = goal
        self.stale_total = 0.0
        self.requests = 0
        self._rng = rng
        self._route = History()

    @property
    def rate(self) -> float:
        return (self._route.changes + 1) / (
            self._route.exposure + max(changes_per_ttl(self.goal.budget), 1e-9) ** -1
        )

    def observe(
        self, history: History | None, *, changed: bool, interval: float, now: float, copy: Copy | None = None
    ) -> History:
        if history is None:
            return History()
        exposure = interval / 2 if changed else interval
        self._route = History(self._route.changes * 0.999 + changed, self._route.exposure * 0.999 + exposure)
        recent = (*history.recent[-7:], (interval, changed))
        return History(history.changes * 0.98 + changed, history.exposure * 0.98 + exposure, recent)

    def plan(self, history: History, now: float) -> Plan:
        goal = self.goal
        rate = (history.changes + 0.5) / (history.exposure + 0.5 / self.rate)
        ttl, bound = changes_per_ttl(goal.budget) / rate, "budget"
        if ttl > goal.max_ttl:
            ttl, bound = goal.max_ttl, "max_ttl"
        ttl = min(goal.max_ttl, ttl * (1 + goal.jitter * self._rng.uniform(-1, 1)))
        if ttl < goal.min_ttl:
            ttl, bound = 0.0, "min_ttl"
        spread = math.exp(1.645 / math.sqrt(history.changes + 0.5))
        return Plan(ttl, bound, rate, rate / spread, rate * spread)

    def open(
        self, history: History, *, ttl: float, age: float, fetch_time: float, now: float, learned: bool = True
    ) -> Copy:
        return Copy(self.rate, ttl - min(ttl / 2, 2 * fetch_time))

    def began(self, copy: Copy, action: Action) -> None:
        copy.due = math.inf

    def close(
        self, copy: Copy, *, changed: bool | None, interval: float, now: float, audited: bool = False
    ) -> None:
        if changed is None:
            self.stale_total += min(copy.hits, copy.ages * copy.rate)
        elif changed and interval > 0:
            self.stale_total += min(copy.hits, copy.ages / interval)

    def count(self, requests: int, now: float) -> None:
        self.requests += requests

    def merge(self, shared: bytes | None, now: float) -> bytes:
        return struct.pack("<Bdd", 0, self._route.changes, self._route.exposure)

    def merged(self) -> None:
        self.requests = 0

"""One process's record of the hits on one stored response, and what they call for."""

import math
import random
from enum import Enum

from proxy.freshness import xfetch
from proxy.freshness.audits import Audits, hits_until_audit
from proxy.freshness.hazard import Forecast
from proxy.freshness.scarcity import Scarcity
from proxy.freshness.waves import Wave, Waves

FREE_HITS = 2  # a copy's first hits never cause an upstream call
# A wave refreshes any key that it changed with a chance of four budgets, kept within these bounds.
_ALARMING = (0.3, 0.75)


class Action(Enum):
    """What a hit calls for."""

    NONE = 0
    EARLY = 1  # serve it, and refresh in the background
    AUDIT = 2  # the same, to measure staleness
    EXPIRED = 3  # do not serve it: the response has been withdrawn before its TTL


_NONE = Action.NONE


class HitRecord:
    __slots__ = (
        *("_audit_at", "_audits", "_budget", "_due", "_fetch_time", "_heeded", "_price", "_rng", "_waves"),
        *(
            "affinity",
            "ages",
            "audit_chance",
            "booked",
            "booked_hits",
            "born",
            "closed",
            "forecast",
            "foretold",
        ),
        *("hits", "last", "level", "refreshing", "ttl", "unwarned", "_scarcity"),
    )

    def __init__(
        self,
        forecast: Forecast,
        waves: Waves,
        audits: Audits,
        rng: random.Random,
        scarcity: Scarcity,
        *,
        born: float,
        now: float,
        ttl: float,
        fetch_time: float,
        budget: float,
        price: float,
        audit_chance: float,
        level: float | None,
    ) -> None:
        self.forecast, self.affinity = forecast, forecast.history.affinity
        self._budget, self._scarcity = budget, scarcity
        self._price = price  # the stale responses that an upstream call is worth
        self.born, self.ttl = born, ttl
        self.level = level  # of the feedback; None if the upstream stated the lifetime
        self.audit_chance = audit_chance
        self.hits = self.booked_hits = 0
        self.ages = self.last = 0.0  # the sum of the hits' ages, and the latest
        self.booked = self.foretold = 0.0  # what the meter has counted for it so far
        self.refreshing = self.closed = False
        self.unwarned: dict[Wave, int] | None = None  # the hits that it had when each wave was declared
        self._waves, self._audits, self._rng, self._fetch_time = waves, audits, rng, fetch_time
        self._due = xfetch.window_start(ttl, fetch_time)
        self._audit_at = FREE_HITS + hits_until_audit(audit_chance, rng)
        self._heeded = waves.count - bool(waves.between(born, now))

    def hit(self, age: float) -> Action:
        """Count a hit, unless the answer is EXPIRED."""
        if self._heeded != self._waves.count and self.withdrawn(age):
            return Action.EXPIRED
        self.hits += 1
        self.ages += age
        self.last = age
        if age < self._due and self.hits < self._audit_at and self._heeded == self._waves.count:
            return _NONE
        return self._decide(age)

    def count(self, age: float) -> None:
        """Count a response that is served whatever the model says, as when no call can be made."""
        self.hits += 1
        self.ages += age
        self.last = age

    def withdrawn(self, age: float) -> bool:
        """Whether a response that is within its learned TTL must no longer be served."""
        if self.level is None or age >= self.ttl or self._scarcity.binds:
            return False
        return self._waves.chance(self.born, math.inf, self.affinity) > max(4 * self._budget, 0.5)

    def _decide(self, age: float) -> Action:
        alarmed = self._heeded != self._waves.count and self._heed_waves(age)
        if self.hits <= FREE_HITS or self.refreshing or self._scarcity.binds:
            return _NONE
        if self.hits >= self._audit_at:
            self._audit_at = math.inf
            if age < self.ttl and self._audits.spend():
                return Action.AUDIT
        if alarmed:
            return Action.EARLY
        if age >= self._due:
            n = self.hits * self._fetch_time / max(age, 1e-9)
            if self._rng.random() < xfetch.refresh_chance(self.ttl - age, self._fetch_time, n):
                return Action.EARLY
        return _NONE

    def _heed_waves(self, age: float) -> bool:
        """Whether a wave makes a refresh worth its call. If not, hits go back to the fast path."""
        waves = self._waves
        known = self.unwarned or {}
        self.unwarned = {wave: known.get(wave, self.hits - 1) for wave in waves.between(self.born, math.inf)}
        chance = waves.chance(self.born, math.inf, self.affinity)
        at_stake = chance * self.hits * (self.ttl - age) > 2 * self._price * age
        if self.level is not None and (
            at_stake or chance > min(max(4 * self._budget, _ALARMING[0]), _ALARMING[1])
        ):
            return True
        self._heeded = waves.count
        return False

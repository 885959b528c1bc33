"""How likely a key is to change by itself, moment by moment.

    hazard = the key's rate × a factor for how long it has been quiet

The rate is a Gamma posterior. Its prior is the rate of the key's peers: the route's keys that have been
seen to change about as often. Each factor is the route's ratio of changes seen to changes expected at
that quiet time. It stays near 1 for a Poisson process, and learns bursts and schedules.
"""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator

from proxy.freshness.history import Evidence
from proxy.freshness.poisson import first_change
from proxy.freshness.tally import Kind, Tallies, Tally

FIRST_GAP = 8.0  # seconds between changes on a route with no evidence
_PRIOR_CHANGES = 1.5  # what its peers' rate weighs in a key's
_PRIOR_LIFE = 8.0  # the key's own changes, over which that weight goes
_PEERS = (0.5, 3.5)  # changes: none, a few, many
_ROUTE_CHANGES = 2.0  # what the route's rate weighs in that of a group of peers

# Evidence fades with changes, not with time, so nothing here has a time scale.
_KEY_KEEP = 1 - 1 / 32
_SOON, _SOON_KEEP = 0.25, 0.75  # a change within this part of the mean gap fades the past faster
_ROUTE_MEMORY = 200

_STEPS = (*(2.0**power for power in range(-6, 4)), math.inf)  # of quiet time, in mean gaps between changes
_DOUBT = 4.0  # changes that a factor needs before it is half believed
_REVISABLE = 16  # changes that are taken back if they turn out to belong to a wave


class Forecast:
    """One key's hazard, from its last fetch onwards."""

    __slots__ = ("_factors", "key", "peers", "rate", "shape")

    def __init__(self, key: Evidence, rate: float, shape: float, peers: Tally, factors: list[Tally]) -> None:
        self.key, self.peers, self._factors = key, peers, factors
        self.rate, self.shape = rate, shape  # of the Gamma posterior

    def spans(self, seconds: float) -> Iterator[tuple[float, float, Tally]]:
        """Stretches of constant hazard, as (length, hazard, quiet factor)."""
        rate = self.rate
        at = self.key.quiet * rate
        step = bisect_right(_STEPS, at)
        while True:
            length, factor = (_STEPS[step] - at) / rate, self._factors[step]
            hazard = rate * (factor.amount + _DOUBT) / (factor.per + _DOUBT)
            if length >= seconds:
                yield seconds, hazard, factor
                return
            yield length, hazard, factor
            at, step, seconds = _STEPS[step], step + 1, seconds - length

    def changes(self, seconds: float) -> float:
        """The hazard summed over that time."""
        expected = 0.0
        for length, hazard, _ in self.spans(seconds):
            expected += length * hazard
        return expected

    def keep(self, interval: float) -> float:
        """The part of the key's evidence that outlasts a change found after that time."""
        return _SOON_KEEP if (self.key.quiet + interval) * self.rate < _SOON else _KEY_KEEP

    def train(self, interval: float, changed: bool, weight: float) -> float:
        """Teach the route a comparison, and return the seconds for which the key was at risk.

        A comparison tells only that there was a first change, so the time after it is not exposure.
        """
        chance = max(-math.expm1(-self.changes(interval)), 1e-300) if changed else 1.0
        exposure = 0.0
        unchanged = at_risk = 1.0  # that the first change is still to come: before and given the news
        for length, hazard, factor in self.spans(interval):
            seen = 0.0
            if changed:
                struck = -unchanged * math.expm1(-hazard * length)
                seen, unchanged = struck / chance, unchanged - struck
                at_risk = max(0.0, at_risk - seen)
                length *= at_risk + seen * first_change(hazard * length)
            expected = self.rate * length
            _learn(factor, weight * seen, weight * expected, events=weight * (seen + expected) / 2)
            exposure += length
        _learn(self.peers, weight * changed, weight * exposure, events=weight * changed)
        return exposure


def _learn(tally: Tally, amount: float, per: float, events: float) -> None:
    if events < 0:  # taking back what was learned
        tally.add(max(amount, -tally.amount), max(per, -tally.per))
    else:
        tally.add(amount, per, math.exp(-events / _ROUTE_MEMORY))


class Hazards:
    """What a route's keys have in common."""

    def __init__(self, tallies: Tallies) -> None:
        self._tallies = tallies
        self._route = tallies[Kind.RATE, 0]  # every change, those in waves too
        self._watched = tallies[Kind.WATCHED, 0]
        self._peers = [tallies[Kind.PEERS, index] for index in range(len(_PEERS) + 1)]
        self._factors: dict[int, list[Tally]] = {}
        self._latest: deque[tuple[Forecast, float, float, float]] = deque(maxlen=_REVISABLE)

    @property
    def rate(self) -> float:
        """Changes per second of the route's average key."""
        return (self._route.amount + 0.5) / (self._route.per + 0.5 * FIRST_GAP)

    @property
    def has_evidence(self) -> bool:
        return self._route.per > 0

    @property
    def watched(self) -> float:
        """The longest that the route is known to have been watched, in seconds."""
        return self._watched.amount

    def watch(self, seconds: float) -> None:
        if seconds > self._watched.amount:
            self._watched.add(seconds, 0, keep=0)

    def forecast(self, key: Evidence) -> Forecast:
        group = bisect_right(_PEERS, key.changes)
        peers = self._peers[group]
        gap = (peers.per + _ROUTE_CHANGES / self.rate) / (peers.amount + _ROUTE_CHANGES)
        prior = _PRIOR_CHANGES * max(1 - key.changes / _PRIOR_LIFE, 0.01)
        shape = key.changes + prior
        rate = shape / (key.exposure + prior * gap)
        # Keys share their factors with those whose rate is within the same power of four.
        kind = 2 * min(max(math.frexp(rate)[1] // 2 + 20, 0), 30) + (group > 0)
        if (factors := self._factors.get(kind)) is None:
            factors = [self._tallies[Kind.QUIET, 16 * kind + step] for step in range(len(_STEPS))]
            self._factors[kind] = factors
        return Forecast(key, rate, shape, peers, factors)

    def learn(self, forecast: Forecast, start: float, interval: float, changed: bool, weight: float) -> float:
        """Returns the key's seconds at risk. `weight` is under 1 if something else may have changed it."""
        exposure = weight * forecast.train(interval, changed, weight) if weight else 0.0
        _learn(self._route, changed, exposure + (1 - weight) * interval, events=changed)
        if changed and weight:
            self._latest.append((forecast, start, interval, weight))
        return exposure

    def unlearn(self, moment: float) -> None:
        """A wave has been dated. The changes that proved it were not the keys' own after all."""
        for forecast, start, interval, weight in self._latest:
            if start < moment <= start + interval:
                forecast.train(interval, True, -weight)
        self._latest.clear()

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
from proxy.freshness.waves import WITNESSES

_FIRST_CHANGES, _FIRST_SECONDS = 0.2, 4.0  # the evidence that a route starts with
_PRIOR_CHANGES = 1.5  # what a wider estimate weighs in a narrower: route, peers, key, quiet time
_PEERS = (0.5, 3.5)  # changes: none, a few, many
_ROUTE_MEMORY = 200  # changes: evidence does not fade with time, so nothing here has a time scale
_KEY_KEEP = 1 - 1 / 32  # for each change
_WAKING = 0.07  # mean gaps: a change this soon after the last halves the key's evidence
_STEPS = (1 / 32, 1 / 8, 1 / 4, 1 / 2, 1.0, 2.0, math.inf)  # of quiet time, in mean gaps between changes


class Forecast:
    """One key's hazard, from its last fetch onwards."""

    __slots__ = ("_factors", "_quiet", "affinity", "peers", "rate", "shape")

    def __init__(self, key: Evidence, rate: float, shape: float, peers: Tally, factors: list[Tally]) -> None:
        self.rate, self.shape = rate, shape  # of the Gamma posterior
        self.affinity, self.peers = key.affinity, peers
        self._quiet, self._factors = key.quiet * rate, factors

    def spans(self, seconds: float) -> Iterator[tuple[float, float, Tally]]:
        """Stretches of constant hazard, as (length, hazard, quiet factor)."""
        rate, at = self.rate, self._quiet
        step = bisect_right(_STEPS, at)
        while True:
            length, factor = (_STEPS[step] - at) / rate, self._factors[step]
            hazard = rate * (factor.amount + _PRIOR_CHANGES) / (factor.per + _PRIOR_CHANGES)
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

    def keep(self, interval: float, is_own: bool) -> float:
        """The part of the key's evidence that outlasts a change found after that time.

        A change far sooner than the rate foretold suggests that the key has woken, and its past misleads.
        """
        gaps = self._quiet + interval * self.rate
        return _KEY_KEEP * gaps**2 / (gaps**2 + _WAKING**2) if is_own else _KEY_KEEP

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
            _learn(factor, weight * seen, weight * expected, weight * (seen + expected) / 2)
            exposure += length
        _learn(self.peers, weight * changed, weight * exposure, weight * changed)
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
        self._latest: deque[tuple[Forecast, float, float, float]] = deque(maxlen=WITNESSES)

    @property
    def rate(self) -> float:
        """Changes per second of the route's average key, under Jeffreys' prior of half a change."""
        return (self._route.amount + 0.5) / (self._route.per + _FIRST_SECONDS)

    @property
    def _hoped_rate(self) -> float:
        """Plans start bolder than that: a TTL that proves too long is withdrawn, but a call is spent."""
        return (self._route.amount + _FIRST_CHANGES) / (self._route.per + _FIRST_SECONDS)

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
        gap = (peers.per + _PRIOR_CHANGES / self._hoped_rate) / (peers.amount + _PRIOR_CHANGES)
        prior = _PRIOR_CHANGES**2 / (_PRIOR_CHANGES + key.changes)  # it gives way, so that a key can drift
        shape = key.changes + prior
        rate = shape / (key.exposure + prior * gap)
        # Keys share their factors with those whose rate is within the same power of four.
        kind = 2 * (math.frexp(rate)[1] // 2 % 32) + (key.changes >= 0.5)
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

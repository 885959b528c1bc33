"""How likely a key is to change, moment by moment.

    hazard = the key's rate × quiet factor × trend factor × mood factor

The rate is a Gamma posterior whose prior is the route's rate. Each factor is a ratio of changes seen to
changes expected, kept by the route for each situation: how long the key has been quiet, how its last few
changes compare with its rate, and how lively the route has been. They start at 1 and stay near it for a
Poisson process.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator

from proxy.freshness.history import History
from proxy.freshness.poisson import first_change
from proxy.freshness.tally import Kind, Tallies, Tally

PRIOR_CHANGES = 0.5  # what the route's rate weighs in a key's
_FIRST_GAP = 8.0  # seconds between changes on a route with no evidence

# Evidence fades with changes, not with time, so nothing here has a time scale.
KEY_KEEP = 1 - 1 / 24
_LATE_KEEP = 1 - 1 / 3
_ROUTE_KEEP = 1 - 1 / 200
_MOOD_MEMORY = 20.0
_FACTOR_MEMORY = 300.0

_DOUBT = 4.0  # changes that a factor needs before it is half believed
_LEAST_FACTOR = 0.03
_LEAP = 2.2  # the trend from which old evidence is distrusted
_LEAP_KEEP = 0.65

# Quiet time, in mean gaps between changes. Steps are fine near 1, where a schedule strikes.
_STEPS = (1 / 64, 1 / 32, 1 / 16, 1 / 8, 0.25, 0.4, 0.55, 0.7, 0.85, 1.0, 1.2, 1.5, 2, 3, 5, 8, math.inf)
_TRENDS = (0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8)
_MOODS = (0.35, 0.5, 0.7, 0.85, 1.2, 1.5, 2.0, 3.0)
_EVIDENCE = (0.5, 3.5)
_ORDERS = tuple(4.0**power for power in range(-16, 7))  # of rates


class Forecast:
    """One key's hazard, from its last fetch onwards."""

    __slots__ = ("_mood", "_mood_factor", "_row", "_scale", "_trend", "exposure", "history", "peers", "rate")

    def __init__(
        self, history: History, exposure: float, peers: Tally, row: list[Tally], trend: Tally, mood: Tally
    ) -> None:
        self.history, self.peers = history, peers
        self.exposure = exposure  # the prior's included
        self.rate = (history.changes + PRIOR_CHANGES) / exposure
        self._row, self._trend, self._mood = row, trend, mood
        self._mood_factor = mood.ratio(_DOUBT)
        self._scale = self.rate * trend.ratio(_DOUBT) * self._mood_factor

    def _spans(self, seconds: float) -> Iterator[tuple[float, float, Tally]]:
        """Stretches of constant hazard, as (length, hazard, quiet factor)."""
        rate, at = self.rate, self.history.quiet * self.rate
        step = bisect_right(_STEPS, at)
        while True:
            length, factor = (_STEPS[step] - at) / rate, self._row[step]
            hazard = self._scale * factor.ratio(_DOUBT)
            if hazard < rate * _LEAST_FACTOR:
                hazard = rate * _LEAST_FACTOR
            if length >= seconds:
                yield seconds, hazard, factor
                return
            yield length, hazard, factor
            at, step, seconds = _STEPS[step], step + 1, seconds - length

    def changes(self, seconds: float) -> float:
        """The hazard summed over that time."""
        expected = 0.0
        for length, hazard, _ in self._spans(seconds):
            expected += length * hazard
        return expected

    def chance(self, seconds: float) -> float:
        """The probability of a change within that time."""
        return -math.expm1(-self.changes(seconds))

    def lifetime(self, ttl_at: Callable[[float], float]) -> float:
        """A TTL for a varying hazard: each stretch uses up its share of the TTL that suits it."""
        total, left = 0.0, 1.0
        for length, hazard, _ in self._spans(math.inf):
            ttl = ttl_at(hazard)
            if ttl * left <= length:
                break
            total += length
            left -= length / ttl
        return total + ttl * left

    def learn(self, interval: float, changed: bool, weight: float) -> tuple[float, float]:
        """Train the factors on a comparison. Returns the changes expected, and the seconds at risk.

        A comparison tells only that there was a first change, so the time after it is not exposure.
        """
        whole = max(self.chance(interval), 1e-300) if changed else 1.0
        expected = exposure = 0.0
        unchanged, at_risk = 1.0, weight  # that the first change is still to come: before and given the news
        for length, hazard, factor in self._spans(interval):
            here = 0.0
            if changed:
                here = weight * unchanged * -math.expm1(-hazard * length) / whole
                unchanged *= math.exp(-hazard * length)
                at_risk = max(0.0, at_risk - here)
            length *= at_risk + here * first_change(hazard * length) if here else at_risk
            _train(factor, here, self._scale * length)
            expected += hazard * length
            exposure += length
        _train(self._trend, changed * weight, expected * self.rate * self._mood_factor / self._scale)
        _train(self._mood, changed * weight, expected / self._mood_factor)
        return expected / self._mood_factor, exposure


def _train(factor: Tally, seen: float, expected: float, memory: float = _FACTOR_MEMORY) -> None:
    factor.add(seen, expected, math.exp(-(seen + expected) / (2 * memory)))


def _trend(history: History, rate: float) -> float:
    """The key's last few changes, against those that its rate would have brought."""
    return (history.late_changes + 1) / (history.late_exposure * rate + 1)


def _mean_gap(rate: Tally) -> float:
    return (rate.per + PRIOR_CHANGES * _FIRST_GAP) / (rate.amount + PRIOR_CHANGES)


class Hazards:
    """What a route's keys have in common."""

    def __init__(self, tallies: Tallies) -> None:
        self._tallies = tallies
        self._rate = tallies[Kind.RATE, 0]
        self._own_rate = tallies[Kind.RATE, 1]  # without waves
        self._surprise = tallies[Kind.SURPRISE, 0]
        self._watched = tallies[Kind.WATCHED, 0]  # the longest that any key has been watched
        self._rows: dict[int, list[Tally]] = {}

    @property
    def rate(self) -> float:
        """Changes per second of the route's average key."""
        return 1 / _mean_gap(self._rate)

    @property
    def mood(self) -> int:
        return bisect_right(_MOODS, self._surprise.ratio(_DOUBT / 2))

    @property
    def has_evidence(self) -> bool:
        return self._rate.per > 0

    def _prior_exposure(self, history: History, peers: Tally) -> float:
        """The route's rate or, if it is higher, that of the keys which are about as popular."""
        gap = _mean_gap(self._own_rate if history.waves_joined > 0.5 else self._rate)
        # Keys may all change at once, so a thousand that were quiet for a minute prove only that minute.
        watched = _FIRST_GAP + 2 * self._watched.amount
        exposure = PRIOR_CHANGES * min(gap, (peers.per + gap) / (peers.amount + 1), watched)
        # Rates differ by orders of magnitude: a key that has changed twice is not held to a slow route.
        return min(exposure, history.exposure + 1e-9) if history.changes > 1.5 else exposure

    def forecast(self, history: History) -> Forecast:
        tallies = self._tallies
        peers = tallies[Kind.RATE, 2 + bisect_right(_ORDERS, history.request_rate)]
        exposure = history.exposure + self._prior_exposure(history, peers)
        rate = (history.changes + PRIOR_CHANGES) / exposure
        kind = bisect_right(_EVIDENCE, history.changes) * 32 + bisect_right(_ORDERS, rate)
        if (row := self._rows.get(kind)) is None:
            row = self._rows[kind] = [tallies[Kind.QUIET, kind * 32 + step] for step in range(len(_STEPS))]
        trend = bisect_right(_TRENDS, _trend(history, rate))
        return Forecast(
            history, exposure, peers, row, tallies[Kind.TREND, trend], tallies[Kind.MOOD, history.mood]
        )

    def learn(self, forecast: Forecast, interval: float, changed: bool, weight: float) -> History:
        """The key's next history. `weight` is under 1 if a wave may hide what the key did by itself."""
        old, own = forecast.history, changed * weight
        expected, exposure = forecast.learn(interval, changed, weight)
        _train(self._surprise, own, expected, _MOOD_MEMORY)
        self._rate.add(changed, exposure + (1 - weight) * interval, _ROUTE_KEEP**changed)
        self._own_rate.add(own, exposure, _ROUTE_KEEP**own)
        forecast.peers.add(own, exposure, _ROUTE_KEEP**own)
        keep, late_keep = (KEY_KEEP, _LATE_KEEP) if changed else (1.0, 1.0)
        new = History(
            self.mood,
            old.changes * keep + own,
            (old.exposure + exposure) * keep,
            old.late_changes * late_keep + own,
            (old.late_exposure + exposure) * late_keep,
            quiet=interval * first_change(forecast.rate * interval) if changed else old.quiet + interval,
        )
        if new.exposure > self._watched.amount:
            self._watched.add(new.exposure, 0, keep=0)
        if changed and _trend(new, forecast.rate) > _LEAP:
            # A rate that has leapt would otherwise wait for the long, quiet past to fade.
            new.changes *= _LEAP_KEEP
            new.exposure *= _LEAP_KEEP
        return new

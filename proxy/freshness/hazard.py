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

# Memories, in changes.
_KEY_MEMORY = 24.0
_LATE_MEMORY = 3.0
_ROUTE_MEMORY = 200.0
_MOOD_MEMORY = 20.0
_FACTOR_MEMORY = 300.0

_DOUBT = 6.0  # changes that a factor needs before it is half believed
_LEAST_FACTOR = 0.05
_STEEPEST_TREND = 4.0

# Quiet time, in mean gaps between changes. Steps are fine near 1, where a schedule strikes.
_STEPS = (1 / 64, 1 / 32, 1 / 16, 1 / 8, 0.25, 0.4, 0.55, 0.7, 0.85, 1.0, 1.2, 1.5, 2, 3, 5, 8, math.inf)
_TRENDS = (0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8)
_MOODS = (0.35, 0.5, 0.7, 0.85, 1.2, 1.5, 2.0, 3.0)
_EVIDENCE = (0.5, 3.5)
_ORDERS = 24


class Forecast:
    """One key's hazard, from its last fetch onwards."""

    __slots__ = ("_mood", "_quiet", "_row", "_scale", "_trend", "exposure", "rate")

    def __init__(
        self, rate: float, exposure: float, quiet: float, row: list[Tally], trend: Tally, mood: Tally
    ) -> None:
        self.rate, self.exposure = rate, exposure
        self._quiet, self._row, self._trend, self._mood = quiet, row, trend, mood
        self._scale = rate * trend.ratio(_DOUBT) * mood.ratio(_DOUBT)

    def _spans(self, seconds: float) -> Iterator[tuple[float, float, Tally]]:
        """Stretches of constant hazard, as (length, hazard, quiet factor)."""
        at, rate = self._quiet, self.rate
        least = rate * _LEAST_FACTOR
        for step in range(bisect_right(_STEPS, at * rate), len(_STEPS)):
            length, factor = max(0.0, _STEPS[step] / rate - at), self._row[step]
            hazard = max(least, self._scale * factor.ratio(_DOUBT))
            if length >= seconds:
                yield seconds, hazard, factor
                return
            yield length, hazard, factor
            at += length
            seconds -= length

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

    def learn(self, interval: float, changes: float) -> tuple[float, float]:
        """Train the factors on a comparison. Returns the changes expected, and the seconds at risk.

        A comparison tells only that there was a first change, so the time after it is not exposure.
        `changes` is under 1 when a wave may have been the cause.
        """
        whole = max(self.chance(interval), 1e-300) if changes else 1.0
        expected = exposure = 0.0
        unchanged = 1.0  # the chance that the first change is still to come
        for length, hazard, factor in self._spans(interval):
            here = 0.0
            if changes:
                here = changes * unchanged * -math.expm1(-hazard * length) / whole
                at_risk = 1 - changes * (1 - unchanged) / whole
                length, unchanged = (
                    length * max(0.0, at_risk - here * (1 - first_change(hazard * length))),
                    unchanged * math.exp(-hazard * length),
                )
            _train(factor, here, self._scale * length)
            expected += hazard * length
            exposure += length
        trend, mood = self._trend.ratio(_DOUBT), self._mood.ratio(_DOUBT)
        _train(self._trend, changes, expected / trend)
        _train(self._mood, changes, expected / mood)
        return expected / mood, exposure


def _order(rate: float) -> int:
    """A rate's order of magnitude, in steps of four."""
    return min(max(int(math.log(max(rate, 1e-30), 4) + _ORDERS - 6), 0), _ORDERS - 1)


def _train(factor: Tally, seen: float, expected: float, memory: float = 0.0) -> None:
    factor.add(seen, expected, math.exp(-(seen + expected) / (2 * (memory or _FACTOR_MEMORY))))


class Hazards:
    """What a route's keys have in common."""

    def __init__(self, tallies: Tallies) -> None:
        self._tallies = tallies
        self._rate = tallies[Kind.RATE, 0]
        self._surprise = tallies[Kind.SURPRISE, 0]
        self._watched = tallies[Kind.WATCHED, 0]  # the longest that any key has been watched
        self._rows: dict[int, list[Tally]] = {}

    @property
    def rate(self) -> float:
        """Changes per second of the route's average key."""
        return (self._rate.amount + PRIOR_CHANGES) / (self._rate.per + PRIOR_CHANGES * _FIRST_GAP)

    @property
    def mood(self) -> int:
        return bisect_right(_MOODS, self._surprise.ratio(_DOUBT / 2))

    @property
    def has_evidence(self) -> bool:
        return self._rate.per > 0

    def _peers(self, history: History) -> Tally:
        """The rate of the keys that are about as popular: popular keys often change more."""
        return self._tallies[Kind.RATE, 1 + _order(history.request_rate) if history.request_time else 0]

    def _prior_exposure(self, history: History) -> float:
        peers, gap = self._peers(history), 1 / self.rate
        gap = min(gap, (peers.per + gap) / (peers.amount + 1))
        # Keys may all change at once, so a thousand that were quiet for a minute prove only that minute.
        return PRIOR_CHANGES * min(gap, _FIRST_GAP + 2 * self._watched.amount)

    def forecast(self, history: History) -> Forecast:
        exposure = history.exposure + self._prior_exposure(history)
        rate = (history.changes + PRIOR_CHANGES) / exposure
        trend = (history.late_changes + 1) / (history.late_exposure * rate + 1)
        kind = bisect_right(_EVIDENCE, history.changes) * _ORDERS + _order(rate)
        tallies = self._tallies
        if (row := self._rows.get(kind)) is None:
            row = self._rows[kind] = [tallies[Kind.QUIET, kind * 32 + step] for step in range(len(_STEPS))]
        mood = tallies[Kind.MOOD, min(history.mood, len(_MOODS))]
        return Forecast(
            rate, exposure, history.quiet, row, tallies[Kind.TREND, bisect_right(_TRENDS, trend)], mood
        )

    def learn(self, old: History, forecast: Forecast, interval: float, changed: bool, own: float) -> History:
        """`own` is the probability that the key changed by itself, rather than in a wave."""
        expected, exposure = forecast.learn(interval, own)
        _train(self._surprise, own, expected, _MOOD_MEMORY)
        for rate in {self._rate, self._peers(old)}:
            rate.add(changed, exposure, math.exp(-changed / _ROUTE_MEMORY))
        keep, late_keep = math.exp(-changed / _KEY_MEMORY), math.exp(-changed / _LATE_MEMORY)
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
        if new.late_changes > _LATE_MEMORY * 0.8:
            # A rate that has leapt would otherwise wait for the long, quiet past to fade.
            new.exposure = min(
                new.exposure, _STEEPEST_TREND * new.changes * new.late_exposure / new.late_changes
            )
        return new

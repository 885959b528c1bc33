"""Notices when many keys of a route change at once, as in a deployment or a nightly import.

Each comparison is evidence for or against a wave at any moment of its interval: its `lift` is the
log-likelihood ratio. A wave is declared when the latest comparisons agree on a moment. Instances do not
share waves: each sees the others' refreshes, and finds them for itself.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

_REACH = 0.95  # the share of its regular keys that a suspected wave is taken to change
_MOST_LIFT = 3.0  # so that one or two keys never prove a wave
_PROOF = 9.0  # the lift that proves one; less by `_TRUST` on a route whose past waves reached every key
_TRUST = 4.5
_WITNESSES = 32
_MOST_WAVES = 32
_AFFINITY_STEP = 0.2
_LEAST_AFFINITY = 0.1
_DOUBT = 2.0  # keys that a wave's own reach needs before it is half believed


class _Witness(NamedTuple):
    start: float
    end: float
    lift: float


@dataclass(slots=True, eq=False)
class Wave:
    at: float
    declared: float
    joined: float  # keys that it changed, and how many it would have if it had reached all
    expected: float

    @property
    def reach(self) -> float:
        """About 1 if it changed every key that usually takes part."""
        return max(0.0, self.joined) / self.expected

    def chance(self, affinity: float) -> float:
        """The probability that it changed a key."""
        return min(0.99, affinity * self.reach)


def next_affinity(affinity: float, joined: float) -> float:
    """How regularly a key takes part in waves, after one more. Never zero: a key may start to."""
    return max(_LEAST_AFFINITY, affinity + _AFFINITY_STEP * (joined - affinity))


def blame(alone: float, together: float) -> float:
    """Given a change, the probability that a wave changed the key, whatever else did."""
    return together / (alone + together - alone * together) if together else 0.0


def _likeliest_moment(witnesses: Iterable[_Witness], since: float) -> tuple[float, float]:
    """The posterior mean of a wave's time, and the total lift at the best moment."""
    edges = sorted(edge for start, end, lift in witnesses for edge in ((start, lift), (end, -lift)))
    lift = best = weight = moment = 0.0
    for (start, step), (end, _) in pairwise(edges):
        lift += step
        if end > (start := max(start, since)):
            best = max(best, lift)
            weight += (mass := (end - start) * math.exp(lift))
            moment += mass * (start + end) / 2
    return (moment / weight, best) if weight else (0.0, 0.0)


class Waves:
    __slots__ = ("_ceiling", "_known", "_reach", "_since", "_suspicion", "_witnesses", "count")

    def __init__(self) -> None:
        self.count = 0
        self._known: deque[Wave] = deque(maxlen=_MOST_WAVES)
        self._witnesses: deque[_Witness] = deque(maxlen=_WITNESSES)
        self._since = -math.inf  # witnesses from before this are forgotten, so nothing can be proved there
        self._suspicion = 0.0  # a CUSUM of the lifts, which spares most comparisons the search
        self._ceiling = 0.0  # no moment has more lift than this
        self._reach = 0.5  # of past waves

    def between(self, start: float, end: float) -> list[Wave]:
        """Oldest first."""
        found: list[Wave] = []
        for wave in reversed(self._known):
            if wave.at <= start:
                break
            if wave.at <= end:
                found.insert(0, wave)
        return found

    def chance(self, start: float, end: float, affinity: float) -> float:
        """The probability that some wave changed a key in that time."""
        spared = 1.0
        for wave in self.between(start, end):
            spared *= 1 - wave.chance(affinity)
        return 1 - spared

    def compared(self, start: float, end: float, changed: bool, alone: float, affinity: float) -> Wave | None:
        """Weigh a comparison, and return the wave that it proves. `alone` was the key's own chance."""
        chance = alone
        if waves := self.between(start, end):
            # The earlier waves count as known, and the latest is credited with the excess over them.
            for wave in waves[:-1]:
                chance += (1 - chance) * wave.chance(affinity)
            waves[-1].joined += changed - chance
            waves[-1].expected += affinity * (1 - chance)
            chance += (1 - chance) * waves[-1].chance(affinity)
            if chance > 0.5:
                return None
        reach = _REACH * affinity
        lift = math.log1p(reach * (1 - chance) / max(chance, 1e-9) if changed else -reach)
        if len(self._witnesses) == _WITNESSES:
            self._since = self._witnesses[0].end
        self._witnesses.append(_Witness(start, end, lift := min(lift, _MOST_LIFT)))
        self._ceiling += max(0.0, lift)
        self._suspicion = max(0.0, self._suspicion + lift)
        return self._declare(end) if changed and self._suspicion > _PROOF - _TRUST - _MOST_LIFT else None

    def _declare(self, now: float) -> Wave | None:
        reach = (self._reach + self._known[-1].chance(0.9)) / 2 if self._known else self._reach
        if self._ceiling < (proof := _PROOF - _TRUST * reach):
            return None
        at, self._ceiling = _likeliest_moment(self._witnesses, self._since)
        if self._ceiling < proof:
            return None
        self._reach = reach
        self._known.append(Wave(at, now, _DOUBT * max(reach, 0.5), _DOUBT))
        self._witnesses.clear()
        self._suspicion, self._since = 0.0, now
        self.count += 1
        return self._known[-1]

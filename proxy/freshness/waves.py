"""Notices when many keys of a route change at once, as in a deployment or a nightly import.

Each unexplained change raises a suspicion: "a wave struck just before this". Later comparisons that span
that moment add their log-likelihood ratio to it, until it is dropped or declared. Waves are not shared
between instances; each sees the others' refreshes, and finds them for itself.
"""

import math
from collections import deque
from dataclasses import dataclass

from proxy.freshness.history import History

_REACH = 0.75  # the share of keys that a suspected wave is taken to change
_PROOF = 6.0
_MOST_LIFT = 2.5  # so that no fewer than three keys prove a wave
_MOST_SUSPICIONS = 6
_MOST_WAVES = 4
_FADED = 0.1
_PRIOR = 2.0


@dataclass(slots=True)
class Wave:
    after: float  # it struck between these two times
    before: float
    score: float
    declared: float = math.inf
    joined: float = 0.0  # keys that changed in it, and how many would have if it had reached all
    expected: float = 0.0

    @property
    def at(self) -> float:
        return (self.after + self.before) / 2

    def chance(self, affinity: float) -> float:
        """The probability that it changed a key."""
        return min(0.98, affinity * (self.joined + _PRIOR * 0.5) / (self.expected + _PRIOR))


def affinity(history: History) -> float:
    """How regularly a key takes part in waves."""
    return (history.waves_joined + 1.5) / (history.waves + 2)


class Waves:
    __slots__ = ("_calm_at", "_known", "_suspected", "count")

    def __init__(self) -> None:
        self.count = 0
        self._known: deque[Wave] = deque(maxlen=_MOST_WAVES)
        self._suspected: list[Wave] = []
        self._calm_at = -math.inf

    def between(self, start: float, end: float) -> list[Wave]:
        known = self._known
        if not known or known[-1].before <= start:
            return []
        return [wave for wave in known if start < wave.at and wave.before <= end]

    def chance(self, start: float, end: float, affinity: float) -> float:
        """The probability that some wave changed a key in that time."""
        spared = 1.0
        for wave in self.between(start, end):
            spared *= 1 - wave.chance(affinity)
        return 1 - spared

    def compared(self, start: float, end: float, changed: bool, alone: float, affinity: float) -> bool:
        """Weigh a comparison; `alone` was the key's own chance of changing. True if it proves a wave."""
        chance = alone
        if waves := self.between(start, end):
            chance += (1 - alone) * self.chance(start, end, affinity)
            for wave in waves:
                wave.joined += changed * wave.chance(affinity) / max(chance, 1e-9)
                wave.expected += affinity
        reach = _REACH * min(1.0, affinity / 0.75)
        if changed:
            lift = min(_MOST_LIFT, math.log1p(reach * (1 - chance) / max(chance, 1e-9)))
        else:
            lift = math.log1p(-reach)
            self._calm_at = max(self._calm_at, end) if end - self._calm_at < math.inf else end
        if self._suspected:
            for wave in self._suspected:
                if start < wave.before <= end:
                    wave.score += lift
                    wave.after = (
                        max(wave.after, start) if changed and wave.score < _PROOF + lift else wave.after
                    )
            self._suspected = [wave for wave in self._suspected[-_MOST_SUSPICIONS:] if wave.score > 0]
        if not changed:
            return False
        if lift > 0.5:
            after = self._calm_at if start < self._calm_at < end else start
            self._suspected.append(Wave(after, end, lift))
        best = max(self._suspected, key=lambda wave: wave.score, default=None)
        if best is None or best.score < _PROOF:
            return False
        best.declared = end
        self._known.append(best)
        self._suspected.clear()
        self.count += 1
        return True

"""How restless a key is after a write, as when a POST makes a task that is done a second later.

At the time t after a write, or after a change that followed one, a key has the further hazard
θ/(t + 1 s). So its TTL starts short and grows by a fixed factor. Each route learns its θ, and where
writes are followed by nothing, the first TTL soon stops being short.
"""

import math

from proxy.freshness.tally import Kind, Tallies

_FIRST = 0.2  # θ
_DOUBT = 0.5  # changes that this guess weighs
_MEMORY = 50.0  # changes


def _exposure(quiet: float, seconds: float) -> float:
    return math.log1p(seconds / (quiet + 1))


class Writes:
    def __init__(self, tallies: Tallies) -> None:
        self._changes = tallies[Kind.WRITES, 0]

    @property
    def _restlessness(self) -> float:
        return (self._changes.amount + _DOUBT) / (self._changes.per + _DOUBT / _FIRST)

    def hazard(self, quiet: float) -> float:
        return self._restlessness / (quiet + 1)

    def lifetime(self, quiet: float, changes: float) -> float:
        """The time in which that many changes are expected."""
        return (quiet + 1) * math.expm1(min(changes / self._restlessness, 50))

    def learn(self, quiet: float, interval: float, changed: bool, own_changes: float) -> float:
        """Returns the probability that a change was the write's doing, and not one of the key's own."""
        exposure = _exposure(quiet, interval)
        expected = self._restlessness * exposure
        blame = expected / (expected + own_changes + 1e-300) if changed else 0.0
        self._changes.add(blame, exposure / 2 if changed else exposure, math.exp(-blame / _MEMORY))
        return blame

"""Audits: re-fetches on random hits, which show how stale hits are without any model.

Each hit on a copy is audited with the same known probability. The model's stale hits, weighted by that
probability, say how many audits should find a change; the ratio of found to foretold corrects the model.
"""

import math
import random

from proxy.freshness.tally import Kind, Tallies

_SHARE = 0.04  # of upstream calls
_MOST_CREDIT = 40.0
_USUAL_CREDIT = 8.0
_MEMORY = 400.0  # audits that found a change
_NOISE = 4.0  # a gap of under two standard errors is put down to chance
_DOUBT, _DOUBT_OF_CHANCE = 15.0, 200.0  # findings before a gap beyond that, or within it, is half believed
_MOST_CORRECTION = 4.0


class Audits:
    __slots__ = ("_credit", "_found")

    def __init__(self, tallies: Tallies) -> None:
        self._found = tallies[Kind.AUDITS, 0]
        self._credit = 0.0

    def earn(self) -> None:
        self._credit = min(_MOST_CREDIT, self._credit + _SHARE)

    def spend(self) -> bool:
        if self._credit < 1:
            return False
        self._credit -= 1
        return True

    def chance(self, requests_per_call: float) -> float:
        """The probability for each hit. It follows the credit, so audits settle at their share."""
        return min(0.2, _SHARE * max(0.0, self._credit - 1) / _USUAL_CREDIT / requests_per_call)

    def record(self, found: bool, foretold: float) -> None:
        self._found.add(found, foretold, math.exp(-abs(foretold) / _MEMORY))

    def correction(self) -> float:
        """The factor on the model's estimate: the audits' ratio, less what chance could explain.

        An excess always counts for something, since it is safer to report too much than too little.
        """
        found, foretold = self._found.amount, max(self._found.per, 0.0)
        gap, variance = found - foretold, _NOISE * (max(found, foretold) + 1)
        excess = (gap - variance / gap) / (foretold + _DOUBT) if gap * gap > variance else 0.0
        if gap > 0:
            excess = max(excess, gap / (foretold + _DOUBT_OF_CHANCE))
        return min(_MOST_CORRECTION, 1 + excess)


def hits_until_audit(chance: float, rng: random.Random) -> float:
    """One geometric draw in place of a draw on every hit."""
    return 1 + math.log(1 - rng.random()) // math.log1p(-chance) if chance > 1e-12 else math.inf

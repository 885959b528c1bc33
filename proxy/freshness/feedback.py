"""Steers TTLs by the staleness that was measured.

Staleness is about proportional to a `level`: the factor on every TTL under `per-key`, and the square
root of the price under `pooled`. Feedback measures that proportion and solves for the level, instead of
nudging it, so it does not oscillate and any number of instances can feed it at once.
"""

import math

from proxy.freshness.goal import KEY_CAP, Goal
from proxy.freshness.history import History
from proxy.freshness.tally import Kind, Tallies

_AIM = 0.93  # of the budget; the rest covers the error of the measurement
_CAUTION = 0.45
_REPAYMENT = 2.5  # how hard past overspending lowers the aim
_LEAST_AIM, _MOST_AIM = 0.35, 1.15
_MEMORY = 1500.0  # changes
_LEDGER_MEMORY = 10_000.0
_YOUTH = 3.0  # a young route forgets faster: its memory is this part of its changes so far
_DOUBT = 8.0  # changes before the measurement is half believed
_MOST_PRICE = 12.0  # times the plain price, so that it cannot wind up while TTLs sit at their caps
_KEY_TOLERANCE = 1.15  # budgets
_MOST_RESTRAINT = 0.25


class Feedback:
    def __init__(self, tallies: Tallies) -> None:
        self._response = (tallies[Kind.RESPONSE, 0], tallies[Kind.RESPONSE, 1])  # stale ÷ level, per request
        self._spent = tallies[Kind.SPENT, 0]  # stale ÷ budget, per request
        self._calls = tallies[Kind.CALLS, 0]  # calls per request
        self._changes = tallies[Kind.CALLS, 1]

    @property
    def requests_per_call(self) -> float:
        return max(1.0, (self._calls.per + 1) / (self._calls.amount + 1))

    def fetched(self, goal: Goal, changed: bool, requests: int) -> None:
        keep = ledger_keep = 1.0
        if changed:
            keep = math.exp(-1 / min(_MEMORY, 10 + self._changes.amount / _YOUTH))
            ledger_keep = math.exp(-1 / _LEDGER_MEMORY)
            self._changes.add(1, 0, ledger_keep)
        self._calls.add(1, requests, keep)
        self._response[goal.pooled].add(0, requests, keep)
        self._spent.add(0, requests, ledger_keep)

    def served(self, goal: Goal, level: float, hits: int, stale: float) -> None:
        self._calls.add(0, hits)
        if goal.budget > 0 and level > 0:
            self._response[goal.pooled].add(stale / level, hits)
            self._spent.add(stale / goal.budget, hits)

    def level(self, goal: Goal) -> float:
        # At the optimum a copy serves about one price's worth of stale responses.
        plain = math.sqrt(goal.budget * self.requests_per_call) if goal.pooled else 1.0
        response = self._response[goal.pooled]
        if response.per <= 0 or goal.budget <= 0:
            return plain
        usual = _aim(goal.budget)
        overspent = self._spent.amount / max(self._spent.per, 1.0) - usual
        trust = self._changes.amount / (self._changes.amount + _DOUBT)
        aim = goal.budget * min(max(usual - trust * _REPAYMENT * overspent, _LEAST_AIM), _MOST_AIM)
        per_level = (
            trust * max(0.0, response.amount) / response.per + (1 - trust) * usual * goal.budget / plain
        )
        return min(max(aim / per_level, plain / 20), plain * math.sqrt(_MOST_PRICE) if goal.pooled else 1.0)


def _aim(budget: float) -> float:
    """The part of the budget to aim at. Long TTLs are measured less well, so large budgets keep more."""
    return _AIM - _CAUTION * min(max(budget - 0.05, 0.0), 0.15)


def restraint(history: History, goal: Goal) -> float:
    """The factor on the TTL of a key that has been staler than its policy lets one key be."""
    tolerated = (KEY_CAP if goal.pooled else _KEY_TOLERANCE) * (history.allowed + 1)
    return 1.0 if history.stale <= tolerated else max(_MOST_RESTRAINT, (tolerated / history.stale) ** 2)

"""From a forecast to a TTL, under either policy."""

import random

from proxy.freshness.goal import Goal
from proxy.freshness.poisson import changes_at_price, changes_per_ttl

_KEY_CAP = 5  # under `pooled`, no key is planned to be staler than this many budgets


def capped_changes(budget: float) -> float:
    return changes_per_ttl(min(_KEY_CAP * budget, (1 + 2 * budget) / 3 + 0.2, (1 + budget) / 2))


def pooled_ttl(hazard: float, request_rate: float, price: float, most_changes: float) -> float:
    return min(changes_at_price(request_rate / hazard, price), most_changes) / hazard


def jittered(ttl: float, goal: Goal, rng: random.Random) -> tuple[float, str | None]:
    """The TTL to use, and the setting that bounded it, if one did.

    Long draws serve more hits than short ones, which would raise staleness by the factor 1 + j²/3.
    At `max_ttl` the whole window moves down, so that keys which reach it still expire apart.
    """
    ttl /= 1 + goal.jitter**2 / 3
    highest = goal.max_ttl / (1 + goal.jitter)
    drawn = min(goal.max_ttl, min(ttl, highest) * (1 + goal.jitter * (2 * rng.random() - 1)))
    if drawn < goal.min_ttl and not goal.min_ttl <= goal.max_ttl <= ttl:
        return 0.0, "min_ttl"
    return max(drawn, goal.min_ttl), "max_ttl" if ttl > highest else None

"""Closed forms for a value that changes as a Poisson process. `y` is λt: the changes expected in a TTL."""

import math
from functools import lru_cache


def stale_share(y: float) -> float:
    """The share of time that a copy is stale when it is refreshed every y/λ."""
    if y < 1e-3:
        return y * (1 / 2 - y * (1 / 6 - y * (1 / 24 - y / 120)))
    return 1 + math.expm1(-y) / y


@lru_cache(maxsize=256)
def changes_per_ttl(budget: float) -> float:
    """The largest y whose stale share is within the budget: a + W₀(−a·e^(−a)), with a = 1/(1−β)."""
    if budget >= 1:
        return math.inf
    if budget < 1e-3:  # W₀ is at its branch point here and loses every digit
        return budget * (2 + budget * (4 / 3 + budget * (10 / 9 + budget * 136 / 135)))
    from scipy.special import lambertw  # a third of a second, which most commands need not pay

    a = 1 / (1 - budget)
    return a + float(lambertw(-a * math.exp(-a)).real)

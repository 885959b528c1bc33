"""From a forecast to a TTL, under either policy."""

import math
import random

from proxy.freshness.goal import KEY_CAP, Goal
from proxy.freshness.hazard import PRIOR_CHANGES, Forecast
from proxy.freshness.history import History
from proxy.freshness.poisson import changes_at_price, changes_per_ttl

_MOST_CREDIT = 1.3  # for misses, since a rarely requested key may become popular
_PROVEN = 0.8  # under `per-key`, a TTL is at most this × y × the seconds of evidence
_MOST_WATCHED = 1.0  # under `pooled` the factor is the capped y, up to this
_BOLDEST = 1.3  # under `per-key`, the most that a low hazard may stretch the TTL of the key's plain rate
_UNWARNED_POOLED, _UNWARNED_PER_KEY = 0.25, 0.6  # the part of the waves that a TTL takes to go unnoticed


def per_key_ttl(forecast: Forecast, history: History, budget: float) -> tuple[float, str]:
    """The time in which the hazard sums to the budget's y, and what bounded it."""
    y = changes_per_ttl(budget)
    waves = _wave_hazard(history, _UNWARNED_PER_KEY)
    ttl = min(forecast.lifetime(lambda hazard: y / (hazard + waves)), _BOLDEST * y / forecast.rate)
    if history.request_rate:
        ttl *= _miss_credit(ttl * history.request_rate)
    return min((ttl, "budget"), (_PROVEN * y * _watched(forecast), "evidence"))


def pooled_ttl(forecast: Forecast, history: History, budget: float, price: float) -> tuple[float, str]:
    """The TTL at which one more upstream call would save `price` stale responses."""
    most = changes_per_ttl(min(KEY_CAP * budget, (1 + budget) / 2))
    waves, request_rate = _wave_hazard(history, _UNWARNED_POOLED), history.request_rate
    y = 0.0

    def ttl_at(hazard: float) -> float:
        nonlocal y
        y = min(changes_at_price(request_rate / (hazard + waves), price), most)
        return y / (hazard + waves)

    ttl = forecast.lifetime(ttl_at)
    return min(
        (ttl, "price" if y < most else "key_cap"), (min(most, _MOST_WATCHED) * _watched(forecast), "evidence")
    )


def _watched(forecast: Forecast) -> float:
    """The seconds of evidence. They bound the TTL, so a sleeper that wakes cannot spoil its whole record."""
    history = forecast.history
    lent = (forecast.exposure - history.exposure) / PRIOR_CHANGES  # by the route
    if history.waves_joined > 1:
        # Refreshed by waves alone, a key would never show whether it also changes between them.
        lent = min(lent, 0.5 / history.wave_rate)
    return max(history.exposure, lent)


def _miss_credit(hits: float) -> float:
    """A miss is never stale, so a copy with few hits may live longer: x solves x = 1 + 1/(x·hits)."""
    return min(_MOST_CREDIT, (1 + math.sqrt(1 + 4 / max(hits, 1e-9))) / 2)


def _wave_hazard(history: History, unwarned: float) -> float:
    """The part of a key's waves that its TTL must cover. A warning helps only a key that gets hits."""
    rate = history.wave_rate
    return rate * min(1.0, unwarned + 3 * rate / max(history.request_rate, 1e-30))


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

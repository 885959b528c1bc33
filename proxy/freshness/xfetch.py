"""Probabilistic early refresh: XFetch (Vattani, Chierichetti and Lowenstein, VLDB 2015).

Δ is the entry's last fetch time, and n the number of hits in one Δ.
"""

import math

_EARLIEST = 0.5  # of the TTL, so that early refresh at most doubles the calls
_WINDOW = 10.0  # in Δ; before that, a draw has next to no chance
_SLOWER = 1.3  # the next fetch may take this much longer than the last


def plain_chance(left: float, fetch_time: float, eagerness: float = 1.0) -> float:
    """The probability that −Δ·b·ln(U) reaches across the time left."""
    return math.exp(-left / (fetch_time * eagerness)) if left > 0 else 1.0


def known_rate_chance(left: float, fetch_time: float, n: float) -> float:
    """Only ln(n) of every n hits draw, so the gap grows as ln ln n instead of ln n."""
    thinning = math.log(n) / n if n > math.e else 1 / math.e
    return plain_chance(left - fetch_time * math.log(thinning), fetch_time)


def refresh_chance(left: float, fetch_time: float, n: float) -> float:
    """Aims ahead of the expiry, by time for a hit to come and for its fetch to return."""
    lead = fetch_time * (_SLOWER + 5 / max(n, 2.5))
    return known_rate_chance(left - lead, fetch_time, n) if left > lead else 1.0


def window_start(ttl: float, fetch_time: float) -> float:
    """The age from which hits draw."""
    return max(ttl * _EARLIEST, ttl - _WINDOW * fetch_time) if fetch_time > 0 else math.inf

"""An upstream's rate limit, on the virtual clock."""

import math
from collections import deque

from proxy.config.quantities import Rate
from proxy.freshness import Need, Scarcity

# The share of the limit that each need may fill. The rest is kept for those who have more to lose.
_SHARES = {Need.BACKGROUND: 0.75, Need.EXPIRED: 0.95, Need.MISSING: 1.0}
_PRICE_EVERY = 1.0  # seconds, at least
_PRICE_AFTER = 32  # requests, at least


class Quota:
    """Never allows more than the rate's calls in any of its periods."""

    def __init__(self, rate: Rate) -> None:
        self.scarcity = Scarcity()
        self._rate = rate
        self._most = {need: math.ceil(share * rate.calls) for need, share in _SHARES.items()}
        self._calls: deque[float] = deque()  # the times of those in the last period
        self._now = self._priced = -math.inf
        self._key = self._requests = self._wanted = 0
        self._denied: set[int] = set()  # keys whose refresh has been counted as wanted

    def arrive(self, key: int, now: float) -> None:
        """Before each request."""
        self._key, self._now = key, now
        self._requests += 1
        if self._requests >= _PRICE_AFTER and now - self._priced >= _PRICE_EVERY:
            self.scarcity.update(self._rate.per_second, self._wanted, now)
            self._priced, self._requests, self._wanted = now, 0, 0

    def may_fetch(self, need: Need) -> bool:
        calls, key = self._calls, self._key
        while calls and calls[0] <= self._now - self._rate.seconds:
            calls.popleft()
        if len(calls) < self._most[need]:
            calls.append(self._now)
            self._denied.discard(key)
            self._wanted += 1
            return True
        if need is Need.MISSING or key not in self._denied:
            self._denied.add(key)
            self._wanted += 1
        return False

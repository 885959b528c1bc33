"""One price on upstream calls, for all the routes that share a quota."""

import math


class Scarcity:
    """Raises the price of a call until the calls that are wanted fit the quota."""

    def __init__(self) -> None:
        self.price = 0.0  # the stale responses that a call must save; 0 while calls are not short
        self.needed = 0.0  # the calls a second that would hold every budget
        self._updated: float | None = None
        self._spared = 1.0

    @property
    def binds(self) -> bool:
        return self.price > 0

    def update(self, allowed: float | None, wanted: float, now: float) -> None:
        """`allowed` is in calls a second. `wanted` counts the calls made or denied since the last update."""
        since, self._updated = self._updated, now
        if since is None or now <= since:
            return
        rate = wanted / (now - since)
        self.needed += (rate * self._spared - self.needed) / 4
        if allowed is None:
            self.price = 0.0
            return
        excess = min(max(rate / max(allowed, 1e-9), 0.5), 2.0)
        price = min(max(self.price, 0.01) * excess, 1e9)
        self.price = price if price > 0.01 else 0.0

    def stretched(self, ttl: float, longer: float) -> None:
        """A TTL was planned, and the price made it `longer`."""
        if ttl > 0 and math.isfinite(longer):
            self._spared += (longer / ttl - self._spared) / 16

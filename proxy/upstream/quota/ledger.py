"""The calls of the last window under a set limit, and when the next may be made.

The window slides, so the limit holds however the upstream cuts its own. Each priority has a ceiling on
the calls of any recent span, which rises in a line from a burst, for an instant, to its part of the limit,
for a whole window. So calls that can be done without never use up a window early.

proxy/store/lua/calls.py applies the same ceilings to a fleet's calls.
"""

import math
from typing import NamedTuple

from proxy.config import Rate
from proxy.upstream.quota.terms import Priority, affordable, reserve_of

_SLICES = 64


class Ceiling(NamedTuple):
    burst: int
    most: int


class Ledger:
    def __init__(self, rate: Rate) -> None:
        self._seconds = rate.seconds
        self.width = rate.seconds / _SLICES
        # From a slice's start. The second width is for calls that take unequal times to arrive.
        self.span = rate.seconds + 2 * self.width
        usable = rate.calls - reserve_of(rate.calls)
        self.ceilings = {
            Priority.BACKGROUND: Ceiling(math.ceil(usable / 4), math.ceil(usable * 3 / 4)),
            Priority.REFRESH: Ceiling(math.ceil(usable / 2), usable),
            Priority.ESSENTIAL: Ceiling(rate.calls, rate.calls),
        }
        self._slices: list[tuple[float, int]] = []  # starts and calls, oldest first
        self._ready: dict[tuple[Priority, int], float] = {}  # `ready_at`, until the slices change

    def ready_at(self, priority: Priority, calls: int = 1) -> float:
        """When that many more calls fit."""
        ready = self._ready.get((priority, calls))
        if ready is None:
            (burst, most), ready = self.ceilings[priority], -math.inf
            total = min(calls, burst)
            for start, count in reversed(self._slices):
                total += count
                if total > burst:
                    part = 1.0 if total >= most else (total - burst) / (most - burst)
                    ready = max(ready, start + part * self.span)
            self._ready[priority, calls] = ready
        return ready

    def headroom(self, priority: Priority, now: float) -> float:
        """How many calls fit at once."""
        burst, most = self.ceilings[priority]
        room, total = float(burst), 0
        for age, count in reversed(self.aged(now)):
            total += count
            room = min(room, burst + (most - burst) * age / self.span - total)
        return max(room, 0.0)

    def affordable(self, now: float) -> float:
        """The calls a second that refreshes and essential calls can have between them."""
        pace = self.ceilings[Priority.REFRESH].most / self.span
        return affordable(pace, self.headroom(Priority.REFRESH, now), self._seconds)

    def add(self, calls: int, now: float) -> None:
        slices = self._slices
        if slices and now < slices[-1][0] + self.width:
            slices[-1] = slices[-1][0], slices[-1][1] + calls
        else:
            self._slices = [*(each for each in slices if now - each[0] < self.span), (now, calls)]
        self._ready.clear()

    def aged(self, now: float) -> list[tuple[float, int]]:
        """The slices of the window, as their ages and calls."""
        return [(now - start, calls) for start, calls in self._slices if now - start < self.span]

    def replace(self, aged: list[tuple[float, int]], now: float) -> None:
        self._slices = sorted((now - age, calls) for age, calls in aged)
        self._ready.clear()

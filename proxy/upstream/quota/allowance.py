"""`upstream_rate`: hands out the calls of a limit that the operator has set for the whole fleet.

The fleet's ledger decides, so an idle instance takes nothing from a busy one. Every answer brings a copy
of that ledger, which can only lack calls: what the copy denies is denied without asking. While the fleet
is out of reach the copy decides, and each call is entered once for every instance.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable
from typing import Protocol

from proxy.config import Rate
from proxy.upstream.quota.ledger import Ledger
from proxy.upstream.quota.terms import Priority, Standing

PATIENCE = 2.0  # how long an essential call waits for its turn
_DEMAND_WEIGHT = 0.25  # of the latest look
_LEAST_DEMAND = 0.01
_SKEW = 1.0  # seconds by which a slice may be older than the copy has it

Slices = list[tuple[float, int]]


class Fleet(Protocol):
    """Answers are None while it is out of reach."""

    @property
    def reachable(self) -> bool: ...

    def take(
        self, width: float, span: float, ceiling: tuple[int, int], known: Slices
    ) -> Awaitable[tuple[bool, Slices] | None]:
        """Enter a call if it fits, after any of the `known` ones that the ledger lacks."""

    def attend(self, demand: float) -> Awaitable[tuple[int, float] | None]:
        """The number of instances, and the sum of their demands."""


class Allowance:
    def __init__(self, rate: Rate, fleet: Fleet, now: Callable[[], float]) -> None:
        self.waiting = 0
        self._rate, self._fleet, self._now = rate, fleet, now
        self._ledger = Ledger(rate)
        self._queue = asyncio.Lock()  # first come, first served
        self._most_waiting = rate.calls * math.ceil(PATIENCE / rate.seconds)
        self._instances, self._demand, self._fleet_demand = 1, 0.0, 0.0
        self._diverged = False  # the fleet's ledger may lack calls that the copy has
        self._next_turn = -math.inf  # out of reach, with more instances than a window has calls

    def allows(self, priority: Priority, now: float) -> bool:
        """False is final. After True, `take` may still fail."""
        return not self.waiting and now >= self._ready_at(priority)

    def retry_after(self) -> int:
        return math.ceil(max(1.0, self._ready_at(Priority.ESSENTIAL) - self._now()))

    async def take(self, priority: Priority) -> bool:
        return self.allows(priority, self._now()) and await self._enter(priority)

    async def wait_for_turn(self) -> bool:
        """Take an essential call, unless none comes free within PATIENCE."""
        if self.waiting >= self._most_waiting:
            return False
        deadline = self._now() + PATIENCE
        self.waiting += 1
        try:
            async with asyncio.timeout(PATIENCE), self._queue:
                while (ready := self._ready_at(Priority.ESSENTIAL)) <= deadline:
                    await asyncio.sleep(max(ready - self._now(), 0.001))
                    if self._now() >= ready and await self._enter(Priority.ESSENTIAL):
                        return True
        except TimeoutError:
            pass
        finally:
            self.waiting -= 1
        return False

    async def attend(self, wanted: int) -> None:
        """About once a second, with the calls that were wanted since."""
        self._demand += _DEMAND_WEIGHT * (wanted - self._demand)
        _, roll = await asyncio.gather(self._ask_fleet((0, 0)), self._fleet.attend(self._demand))
        if roll is not None:
            self._instances, self._fleet_demand = roll

    def standing(self, now: float) -> Standing:
        ledger, rate = self._ledger, self._rate
        share, affordable = 1 / self._instances, ledger.affordable(now)
        allowed = share * affordable
        if self._fleet.reachable:
            # By demand while calls are short, and otherwise whatever the others leave.
            others = max(self._fleet_demand - self._demand, 0.0)
            share = (self._demand + _LEAST_DEMAND) / (self._demand + _LEAST_DEMAND + others)
            allowed = max(share * affordable, affordable - others)
        remaining = int(ledger.headroom(Priority.ESSENTIAL, now))
        return Standing(False, rate.calls, rate.seconds, remaining, allowed, share)

    def _ready_at(self, priority: Priority) -> float:
        if self._fleet.reachable:
            return self._ledger.ready_at(priority)
        return max(self._ledger.ready_at(priority, self._instances), self._next_turn)

    async def _enter(self, priority: Priority) -> bool:
        granted = await self._ask_fleet(self._ledger.ceilings[priority])
        if granted is not None:
            return granted
        now, instances = self._now(), self._instances
        if now < max(self._ledger.ready_at(priority, instances), self._next_turn):
            return False
        self._ledger.add(instances, now)
        if instances > self._rate.calls:
            self._next_turn = now + self._ledger.span * instances / self._rate.calls
        return True

    async def _ask_fleet(self, ceiling: tuple[int, int]) -> bool | None:
        ledger, answer, hands_in = self._ledger, None, self._diverged
        if self._fleet.reachable:
            known = ledger.aged(self._now()) if hands_in else []
            answer = await self._fleet.take(ledger.width, ledger.span, ceiling, known)
        self._diverged = answer is None
        if answer is None:
            return None
        granted, slices = answer
        if hands_in or not self._has_lost_calls(slices):
            ledger.replace(slices, self._now())
        else:  # the copy stands, and is handed in next time
            self._diverged = True
            if granted:
                ledger.add(1, self._now())
        return granted

    def _has_lost_calls(self, slices: Slices) -> bool:
        """Redis may evict the ledger, or be flushed, without ever being out of reach."""
        ledger = self._ledger
        certain = sum(calls for age, calls in ledger.aged(self._now()) if age < ledger.span - _SKEW)
        return sum(calls for _, calls in slices) < certain

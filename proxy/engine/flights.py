"""Single flight: one fetch for many requests. It knows nothing of caching.

A flight's task belongs to the registry, so it outlives any client. The leader is the request that
started it, and the only one that may be given a response unchecked.
"""

import asyncio
from collections.abc import Hashable
from dataclasses import dataclass

from proxy.engine.replies import Live
from proxy.rules.reasons import Reason
from proxy.store.memory import CachedEntry
from proxy.tasks import settle


@dataclass(slots=True)
class Outcome:
    cached: CachedEntry | None = None  # a waiter must still check that it is selected by its own request
    live: Live | None = None  # the leader's alone
    failure: Reason | None = None
    status: int = 0  # the upstream's, if it was asked
    retry_after: bytes = b""
    reason: Reason | None = None  # why it was not stored
    waited: bool = False  # for another instance's fetch
    overdue: bool = False  # the fetch goes on, but is no longer worth waiting for


class Flight:
    __slots__ = ("_key", "_registry", "leader", "waiters")

    def __init__(self, led: bool) -> None:
        self.leader: asyncio.Future[Outcome] | None = asyncio.Future() if led else None
        self.waiters: list[asyncio.Future[Outcome]] = []
        self._registry: dict[Hashable, Flight] = {}
        self._key: Hashable = None

    def open(self, registry: "dict[Hashable, Flight]", key: Hashable) -> None:
        """Let requests for `key` join, in place of any earlier flight."""
        self._registry, self._key, registry[key] = registry, key, self

    def join(self) -> "asyncio.Future[Outcome]":
        self.waiters.append(waiter := asyncio.Future[Outcome]())
        return waiter

    @property
    def led(self) -> bool:
        return self.leader is not None and not self.leader.done()

    def release(self, outcome: Outcome) -> None:
        if self._registry.get(self._key) is self:
            del self._registry[self._key]
        waiters, self.waiters = self.waiters, []
        for waiter in waiters:
            settle(waiter, outcome)

    def answer(self, outcome: Outcome) -> None:
        if self.led:
            settle(self.leader, outcome)
        elif outcome.live is not None:
            outcome.live.close()

    async def lead(self) -> Outcome:
        assert self.leader is not None
        try:
            return await self.leader
        except asyncio.CancelledError:
            if not self.leader.cancelled() and (live := self.leader.result().live):
                live.close()
            raise

"""Keeps the entries in Redis near `redis_capacity`, without relying on the server's eviction policy.

The lease does the work. But a lease that has been given cannot be taken back, so a burst of new URLs
after a long calm would fill Redis for as long as the old lease runs. Past a margin, the oldest of a
random sample of entries are therefore deleted.
"""

import asyncio
import secrets
from collections import Counter
from typing import Any

from proxy.clock import Clock
from proxy.config import Settings
from proxy.freshness import Lease
from proxy.store.link import Link
from proxy.store.lua import capacity as scripts

_SHORTEST_LEASE = 1.0
_MARGIN = 1.15
_SAMPLE = 500  # keys of any kind
_MOST_SAMPLES = 8  # in one call of `adapt`


class Capacity:
    def __init__(self, link: Link, settings: Settings, clock: Clock) -> None:
        self.footprint = 0
        shortest = min(_SHORTEST_LEASE, settings.max_lease)
        self.lease = Lease(settings.redis_capacity, shortest=shortest, longest=settings.max_lease)
        self._link, self._clock = link, clock
        self._unbooked: Counter[int] = Counter()
        self._older_than = 0

    def book(self, future: "asyncio.Future[Any]") -> bool:
        """Note the bytes that a script has added or freed. Returns whether it did its work."""
        done, *pairs = future.result() or [0]
        for at in range(0, len(pairs), 2):
            self._unbooked[pairs[at]] += pairs[at + 1]
        return bool(done)

    async def adapt(self) -> None:
        if await self._measure():
            self.lease.adapt(self.footprint, self._clock.now())
        for _ in range(_MOST_SAMPLES):
            if self.footprint <= _MARGIN * self.lease.capacity or not await self._trim():
                break
            await self._measure()

    async def _measure(self) -> bool:
        pairs = [number for pair in self._unbooked.items() if all(pair) for number in pair]
        self._unbooked.clear()
        total = await self._link.call(scripts.FOOTPRINT, self._link.meta + b":footprint", *pairs, slow=True)
        self.footprint = self.footprint if total is None else total
        return total is not None

    async def _trim(self) -> bool:
        """Each sample sets the age limit for the next. Returns whether any entry was found."""
        link = self._link
        anywhere = b"%b:{%b}" % (link.space, secrets.token_hex(4).encode())  # picks a node of a Cluster
        entries = set(await link.call(scripts.SAMPLE, anywhere, link.space + b":{", _SAMPLE, slow=True) or ())
        calls = [
            link.call(scripts.EVICT, entry.rpartition(b":e:")[0], entry, self._older_than, slow=True)
            for entry in entries
        ]
        births = sorted(reply[0] for reply in await asyncio.gather(*calls) if reply and reply[0])
        for call in calls:
            self.book(call)
        if births:
            excess = 1 - self.lease.capacity / self.footprint
            self._older_than = births[int(min(0.5, excess) * len(births))]
        return bool(births)

"""The two tiers as one store: which copies may be trusted, and how purges reach them all.

A copy is trusted while its epoch is the store's. The epoch moves whenever messages may have been
missed, and a doubted copy serves again only after Redis confirms it. `version` moves with anything
that could change a copy's standing, so that a hit need only compare two numbers.
"""

import asyncio
import math
from collections.abc import Callable, Collection
from typing import Any

from proxy import logs
from proxy.clock import Clock
from proxy.config import Mode, RouteSettings, Settings
from proxy.metrics import ProcessStats
from proxy.rules.request import Request
from proxy.store.bans import EVERYTHING, Bans
from proxy.store.entry import Entry
from proxy.store.journal import Journal, Purge
from proxy.store.link import Link
from proxy.store.memory import CachedEntry, MemoryTier, Watch
from proxy.store.shared import Event, SharedTier
from proxy.tasks import settle


def _ttl_today(entry: Entry, settings: RouteSettings) -> float:
    """A learned TTL shrinks with settings that were tightened after it was planned."""
    if not entry.terms.learned:
        return entry.ttl
    if settings.mode is not Mode.LEARN:
        return min(entry.ttl, 0.0)
    scale = settings.budget / entry.budget if settings.budget < entry.budget else 1
    return min(entry.ttl * scale, settings.max_ttl)


def _arrived(replies: int | list[int | None] | None) -> bool:
    return None not in (replies if isinstance(replies, list) else [replies])


class Store:
    def __init__(
        self, settings: Settings, clock: Clock, stats: ProcessStats, on_evict: Callable[[CachedEntry], None]
    ) -> None:
        self.memory = MemoryTier(settings.memory, settings.max_variants, stats, on_evict)
        self.bans = Bans()
        self.journal = Journal()
        self.link = Link(settings, clock, self)  # never started without Redis, and so never up
        self.shared = SharedTier(self.link, settings, clock)
        self.has_redis = settings.redis is not None
        self.epoch = self.version = 0
        self._offline_ttl = settings.offline_ttl
        self._clock, self._stats = clock, stats

    def find(self, request: Request) -> CachedEntry | None:
        resource = self.memory.resources.get(request.url.resource)
        cached = self.memory.entries.get(request.key(resource.selector)) if resource is not None else None
        if cached is not None and cached.version != self.version:
            self.review(cached, request)
        return cached

    def review(self, cached: CachedEntry, request: Request) -> None:
        """Bring a copy's standing up to date with the bans, the settings and the link."""
        if self.bans.cover(cached.checked, request.url, cached.entry.tags):
            cached.purged = True
        cached.checked, cached.version = self.bans.stamp, self.version
        cached.ttl = _ttl_today(cached.entry, request.settings)
        cached.until = min(cached.sent + cached.ttl, self.trusted_until(cached))
        cached.wire_until = -math.inf

    def resettle(self) -> None:
        """Routes have changed, so every request finds its entry anew and every copy is reviewed."""
        self.memory.forget_aliases()
        self.version += 1

    def trusted_until(self, cached: CachedEntry) -> float:
        if cached.purged or cached.epoch != self.epoch:
            return -math.inf
        if self.has_redis and not self.link.up:  # other instances' purges cannot be heard
            return cached.sent + cached.entry.fetch_time + self._offline_ttl
        return math.inf

    def arm(self, watch: Watch, key: bytes) -> None:
        """From here on, whatever happens to the key is held against this lookup or fetch."""
        watch.key, watch.stamp, watch.epoch = key, self.bans.stamp, self.epoch
        watch.overtaken = watch.superseded = False

    def overtaken(self, watch: Watch, request: Request, tags: tuple[bytes, ...] | None) -> bool:
        return watch.overtaken or self.bans.cover(watch.stamp, request.url, tags)

    def invalidate(self, resources: Collection[bytes]) -> "asyncio.Future[bool]":
        """Purge URLs. The result is whether every instance will hear of it."""
        for resource in resources:
            self._invalidate_here(resource)
        return self._share([Purge(False, resource) for resource in resources])

    async def ban(self, bans: list[bytes]) -> bool:
        shared = await self._share([Purge(True, ban) for ban in bans])
        await self.link.catch_up()
        if not self.link.up:
            self.on_bans([(ban, self.bans.stamp + 1) for ban in bans])
        return shared

    def _share(self, purges: list[Purge]) -> "asyncio.Future[bool]":
        """It is seen through even if the caller stops waiting."""
        result: asyncio.Future[bool] = asyncio.Future()

        def sent(reply: "asyncio.Future[Any]") -> None:
            shared = _arrived(reply.result())
            for purge in purges:
                if not purge.is_ban:  # a lookup that ran meanwhile may have brought the entry back
                    self._invalidate_here(purge.subject)
                if shared:
                    self.journal.shared(purge, self._clock.now())
                else:
                    self.journal.owe(purge)
            if not shared:
                self._stats.unshared += len(purges)
                logs.warning_sometimes("a purge or write did not reach Redis, and will when it is back")
            settle(result, shared)

        if self.has_redis:
            self._send(purges, slow=False).add_done_callback(sent)
        else:
            result.set_result(True)
        return result

    def _send(self, purges: list[Purge], slow: bool) -> "asyncio.Future[Any]":
        calls = [self.shared.invalidate(purge.subject, slow) for purge in purges if not purge.is_ban]
        if bans := [purge.subject for purge in purges if purge.is_ban]:
            calls.append(self.shared.ban(bans, self.bans.stamp, slow))
        return calls[0] if len(calls) == 1 else asyncio.gather(*calls)

    def _invalidate_here(self, resource_id: bytes) -> None:
        if (resource := self.memory.resources.get(resource_id)) is not None:
            for cached in resource:
                cached.purge()
            for watch in resource.watches:
                watch.overtaken = True
                watch.wake()

    # What the link reports.

    def newest_ban(self) -> int:
        return self.bans.stamp

    def on_bans(self, bans: list[tuple[bytes, int]]) -> None:
        for ban, stamp in bans:
            self.bans.add(ban, stamp)
        self.version += 1

    def on_event(self, event: bytes) -> None:
        kind, foreign = event[:1], event[1:13] != self.link.instance
        resource_id, locked, changed = event[13:29], event[29:45], event[45:61]
        if kind == Event.BANNED:
            self.link.hurry()
        elif kind == Event.INVALIDATED:
            if foreign:
                self._invalidate_here(resource_id)
        elif (resource := self.memory.resources.get(resource_id)) is not None:
            if foreign and (cached := self.memory.entries.get(changed)):
                cached.doubt()
            for watch in resource.watches:
                watch.superseded |= foreign and watch.key == changed
                if watch.key in (locked, changed):
                    watch.wake(pointless=kind == Event.NOT_CACHEABLE)

    def on_link(self) -> None:
        self.epoch += 1
        self.version += 1
        if not self.link.up:
            self._stats.redis_outages += 1
            self.journal.doubt_recent(self._clock.now())
            self._wake_all()

    def on_stall(self) -> None:
        self._stats.redis_stalls += 1
        self._wake_all()

    def _wake_all(self) -> None:
        for resource in self.memory.resources.values():
            for watch in resource.watches:
                watch.wake()

    async def hand_in(self, data_lost: bool) -> None:
        """Before Redis is read again, it learns of every purge that it may lack."""
        await self.shared.free_abandoned()
        journal = self.journal
        journal.overflowed |= data_lost
        while journal.pending or journal.overflowed:
            purges = [Purge(True, EVERYTHING)] if journal.overflowed else list(journal.pending)
            journal.pending, journal.overflowed = {}, False
            try:
                if not _arrived(await self._send(purges, slow=True)):
                    raise ConnectionError("purges could not be handed in")
            except BaseException:
                for purge in purges:
                    journal.owe(purge)
                raise

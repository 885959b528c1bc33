"""The half of a flight that asks Redis: for a fresh entry, or else for the lock that lets it fetch."""

import asyncio
from contextlib import suppress

from proxy import logs
from proxy.engine.cache import Cache
from proxy.engine.routes import RouteState
from proxy.engine.threads import sized
from proxy.rules.keys import Selector
from proxy.rules.request import Request
from proxy.rules.reuse import Use
from proxy.store.entry import UnreadableEntry, decode
from proxy.store.memory import CachedEntry, Watch
from proxy.store.shared import LOCK_SECONDS, Claim, Event, Query, State

_MOST_TRIES = 8


class Lookup:
    def __init__(self, cache: Cache, request: Request, state: RouteState, watch: Watch) -> None:
        self.claim: Claim | None = None  # the right to store in Redis, with the lock if one was taken
        self.claimed_at = 0.0
        self.waited = False
        self._unreadable = 0  # the `began` of an entry that is not worth reading again
        self._cache, self._request, self._state, self._watch = cache, request, state, watch

    async def find(self, arrived: float, lock: bool, replacing: CachedEntry | None) -> CachedEntry | None:
        """An entry that answers the request, or None if the caller is to fetch one."""
        cache, request, watch = self._cache, self._request, self._watch
        store, now = cache.store, cache.clock.now
        patience = asyncio.get_running_loop().time() + cache.settings.flight_timeout + LOCK_SECONDS
        refused = replacing.began if replacing else 0
        selector, guessed, tries = watch.resource.selector, 0, 0
        while store.link.usable and tries < _MOST_TRIES:
            key, asked = request.key(selector), now()
            store.arm(watch, key)
            watch.waker = asyncio.Future()
            cached = store.memory.entries.get(key)
            have = self._unreadable or (cached.began if cached else 0)
            query = Query(have, refused, asked - arrived, watch.stamp, lock)
            claim = await store.shared.claim(watch.resource.id, key, selector if guessed < 2 else None, query)
            if claim is None:
                break
            if isinstance(claim, Selector):
                selector = watch.resource.selector = claim
                guessed += 1
                continue
            self.claim, self.claimed_at = claim, now()
            cached = await self._reconcile(claim, asked)
            if (
                cached is not None
                and cached is not replacing
                and cache.use(request, cached, arrived) is not Use.NONE
            ):
                await self._unlock()
                return cached
            if watch.overtaken or claim.state is State.FRESH:
                refused, tries = max(refused, claim.began), tries + 1
                await self._unlock()
            elif claim.state is not State.BUSY or asyncio.get_running_loop().time() > patience:
                return None
            else:
                self.waited, self.claim = True, None
                with suppress(TimeoutError):
                    async with asyncio.timeout(claim.lock_left + 0.005):
                        lock = not await watch.waker
        store.arm(watch, request.key(selector))
        return None

    async def _unlock(self) -> None:
        claim, self.claim = self.claim, None
        if claim is not None and claim.state is State.LOCKED:
            await self._cache.store.shared.release(claim, Event.RELEASED)

    async def _reconcile(self, claim: Claim, asked: float) -> CachedEntry | None:
        """Make the copy in memory agree with Redis, and return it."""
        cache, request, watch = self._cache, self._request, self._watch
        store, entry = cache.store, None
        cache.stats.unreadable["corrupt"] += claim.damaged
        if claim.data:
            try:
                entry = await sized(len(claim.data), decode, claim.data, claim.key)
            except UnreadableEntry as error:
                self._unreadable = claim.began
                cache.stats.unreadable[error.kind] += 1
                logs.warning_sometimes("an entry in Redis is unreadable, and is a miss", kind=error.kind)
        # Counted from before the question was asked, an age can err only on the old side.
        sent = asked - (claim.now - claim.began) / 1e6
        cached, valid = store.memory.entries.get(claim.key), claim.valid and not watch.overtaken
        if cached is not None and cached.began == claim.began != 0:
            if not valid:
                cached.purged = True
            elif not watch.superseded:
                cached.epoch = watch.epoch
        elif entry and (
            cached is None or (claim.began > cached.began if cached.began else sent > cached.sent)
        ):
            previous, cached = cached, cache.keeper.wrap(request, self._state, entry, min(sent, asked), watch)
            cached.began, cached.purged = claim.began, cached.purged or not valid
            cached.renew_at = asked if entry.ttl > store.shared.capacity.lease.seconds else cached.renew_at
            cache.keeper.hold(cached, previous)
        elif cached is not None and cached.epoch != store.epoch:
            cached.purged = True
        if cached is not None:
            store.review(cached, request)
        return cached

"""The half of a flight that asks Redis: for a fresh entry, or else for the lock that lets it fetch."""

import asyncio
from contextlib import suppress

from proxy import logs
from proxy.engine.cache import Cache
from proxy.engine.routes import RouteState
from proxy.engine.threads import sized
from proxy.rules.keys import Selector
from proxy.rules.request import Ask
from proxy.rules.reuse import Use
from proxy.store.entry import UnreadableEntry, decode
from proxy.store.memory import Held, Watch
from proxy.store.shared import LOCK_SECONDS, Claim, Event, Query, State

_MOST_TRIES = 8


class Lookup:
    def __init__(self, cache: Cache, ask: Ask, state: RouteState, watch: Watch) -> None:
        self.claim: Claim | None = None  # the right to store in Redis, with the lock if one was taken
        self.claimed_at = 0.0
        self.waited = False
        self._unreadable = 0  # the `began` of an entry that is not worth reading again
        self._cache, self._ask, self._state, self._watch = cache, ask, state, watch

    async def find(self, arrived: float, lock: bool, replacing: Held | None) -> Held | None:
        """An entry that answers the request, or None if the caller is to fetch one."""
        cache, ask, watch = self._cache, self._ask, self._watch
        store, now = cache.store, cache.clock.now
        patience = asyncio.get_running_loop().time() + cache.settings.flight_timeout + LOCK_SECONDS
        refused = replacing.began if replacing else 0
        selector, guessed, tries = watch.resource.selector, 0, 0
        while store.link.usable and tries < _MOST_TRIES:
            key, asked = ask.key(selector), now()
            store.arm(watch, key)
            watch.waker = asyncio.Future()
            held = store.memory.entries.get(key)
            have = self._unreadable or (held.began if held else 0)
            query = Query(have, refused, asked - arrived, watch.stamp, lock)
            claim = await store.shared.claim(watch.resource.id, key, selector if guessed < 2 else None, query)
            if claim is None:
                break
            if isinstance(claim, Selector):
                selector = watch.resource.selector = claim
                guessed += 1
                continue
            self.claim, self.claimed_at = claim, now()
            held = await self._reconcile(claim, asked)
            if held is not None and held is not replacing and cache.use(ask, held, arrived) is not Use.NONE:
                await self._unlock()
                return held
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
        store.arm(watch, ask.key(selector))
        return None

    async def _unlock(self) -> None:
        claim, self.claim = self.claim, None
        if claim is not None and claim.state is State.LOCKED:
            await self._cache.store.shared.release(claim, Event.RELEASED)

    async def _reconcile(self, claim: Claim, asked: float) -> Held | None:
        """Make the copy in memory agree with Redis, and return it."""
        cache, ask, watch = self._cache, self._ask, self._watch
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
        held, valid = store.memory.entries.get(claim.key), claim.valid and not watch.overtaken
        if held is not None and held.began == claim.began != 0:
            if not valid:
                held.purged = True
            elif not watch.superseded:
                held.epoch = watch.epoch
        elif entry and (held is None or (claim.began > held.began if held.began else sent > held.sent)):
            previous, held = held, cache.keeper.wrap(ask, self._state, entry, min(sent, asked), watch)
            held.began, held.purged = claim.began, held.purged or not valid
            held.renew_at = asked if entry.ttl > store.shared.capacity.lease.seconds else held.renew_at
            cache.keeper.hold(held, previous)
        elif held is not None and held.epoch != store.epoch:
            held.purged = True
        if held is not None:
            store.review(held, ask)
        return held

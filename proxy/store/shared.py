"""The Redis tier: entries, their locks, and routes' state."""

import asyncio
from dataclasses import dataclass
from enum import Enum
from functools import partial
from itertools import count
from typing import Any, NamedTuple

from proxy.clock import Clock
from proxy.config import Settings
from proxy.rules.keys import Selector, digest, text_bytes
from proxy.store import scripts
from proxy.store.bans import MOST_BANS
from proxy.store.capacity import Capacity
from proxy.store.link import Link
from proxy.store.memory import CachedEntry

LOCK_SECONDS = 2.0
LARGE = 256 * 1024  # above this, work on a body moves off the path of other requests
_KEY_OVERHEAD = 1300  # about what Redis spends on an entry beside its data


class Event(bytes, Enum):
    """The first byte of a message. The sender, resource, locked key and changed key follow."""

    STORED = b"S"
    RELEASED = b"R"
    NOT_CACHEABLE = b"N"
    INVALIDATED = b"I"
    BANNED = b"B"


class State(Enum):
    FRESH = b"fresh"
    LOCKED = b"locked"  # by the caller
    BUSY = b"busy"  # another holds the lock
    FREE = b"free"  # no lock was asked for


@dataclass(slots=True)
class Claim:
    """What Redis holds for a key, and the right to store its successor."""

    resource: bytes
    key: bytes
    token: bytes
    state: State
    generation: bytes
    now: int
    began: int
    valid: bool
    data: bytes  # empty if there is no entry, or the caller has it
    lock_left: float
    damaged: bool


class Query(NamedTuple):
    have: int  # the `began` of the caller's copy
    refused: int  # entries up to this `began` do not count as fresh
    waited: float  # since the request arrived
    stamp: int
    lock: bool


class SharedTier:
    def __init__(self, link: Link, settings: Settings, clock: Clock) -> None:
        self.link = link
        self.capacity = Capacity(link, settings, clock)
        self._clock = clock
        self._most_variants = settings.max_variants
        self._head_ms = int(2000 * settings.upstream_timeout) + 1
        self._tokens = count()
        self._locks: dict[bytes, tuple[bytes, bytes]] = {}  # that may be ours in Redis: resource and key

    def _token(self) -> bytes:
        return b"%b%x" % (self.link.instance, next(self._tokens))

    def _head(self, resource: bytes) -> bytes:
        """Its hash tag keeps a URL's keys in one Cluster slot."""
        return b"%b:{%b}" % (self.link.space, resource.hex().encode())

    def _keys(self, resource: bytes, key: bytes) -> tuple[bytes, bytes, bytes]:
        """The head, entry and lock."""
        head, name = self._head(resource), key.hex().encode()
        return head, b"%b:e:%b" % (head, name), b"%b:l:%b" % (head, name)

    async def claim(
        self, resource: bytes, key: bytes, guess: Selector | None, query: Query
    ) -> Claim | Selector | None:
        """A Selector, if the URL's latest response had another than `guess`; None if Redis is away."""
        token = self._token()
        lock_ms = int(1000 * LOCK_SECONDS) if query.lock else 0
        numbers = (query.have, query.refused, max(0, 1e6 * query.waited), query.stamp, lock_ms, self._head_ms)
        arguments = (guess.pack() if guess else b"", token, b"%d %d %d %d %d %d" % numbers)
        keys = self._keys(resource, key)
        self._locks[token] = resource, key
        reply = await self.link.call(scripts.CLAIM, *keys, *arguments, LARGE)
        if reply == [b"large"]:  # it may take long to arrive, so the heartbeat judges Redis's health
            self.link.hurry()
            reply = await self.link.call(scripts.CLAIM, *keys, *arguments, slow=True)
        if reply is None:
            return None
        if reply[0] != State.LOCKED.value:
            self._locks.pop(token, None)
        if reply[0] == b"guess":
            return Selector.unpack(reply[1])
        state, generation, now, began, valid, data, left, damaged = reply
        return Claim(
            resource, key, token, State(state), generation, now, began, valid, data, left / 1e3, damaged
        )

    def extend(self, claim: Claim) -> None:
        lock = self._keys(claim.resource, claim.key)[2]
        self.link.call(scripts.EXTEND, lock, claim.token, int(1000 * LOCK_SECONDS))

    def release(self, claim: Claim, event: Event, void: CachedEntry | None = None) -> "asyncio.Future[Any]":
        """Free the lock, if it is still the claim's, and void an entry that the upstream has withdrawn."""
        changed = void.key if void else b""
        entry = self._keys(claim.resource, changed or claim.key)[1]
        lock = self._keys(claim.resource, claim.key)[2]
        message = event + self.link.instance + claim.resource + claim.key + changed
        began = void.began if void else -1
        reply = self.link.call(scripts.RELEASE, entry, lock, claim.token, self.link.channel, message, began)
        reply.add_done_callback(partial(self._unlocked, claim.token))
        return reply

    def _unlocked(self, token: bytes, reply: "asyncio.Future[Any]") -> None:
        if reply.cancelled() or reply.result() is not None:
            self._locks.pop(token, None)

    async def free_abandoned(self) -> None:
        """After a fault, nobody is to wait for a lock whose owner could not free it or never knew of it."""
        locks, self._locks, calls = self._locks, {}, []
        for token, (resource, key) in locks.items():
            message = Event.RELEASED + self.link.instance + resource + key
            arguments = (*self._keys(resource, key)[1:], token, self.link.channel, message, -1)
            calls.append(self.link.call(scripts.RELEASE, *arguments, slow=True))
        await asyncio.gather(*calls)

    def _lifetime_ms(self, cached: CachedEntry) -> int:
        """The TTL plus the lease; but a TTL longer than the lease is covered only while it is in use."""
        now, lease = self._clock.now(), self.capacity.lease.seconds
        terms = cached.entry.terms
        left = max(0.0, cached.sent + cached.entry.ttl + terms.while_revalidating - now)
        cached.renew_at = now + lease / 2 if left > lease else float("inf")
        return max(1, int(1000 * (min(left, lease) + lease)))

    def store(self, claim: Claim, cached: CachedEntry, data: bytes, fresh_for: float) -> None:
        """Nobody waits for this. If Redis refuses the entry, the copy here is doubted."""

        def stored(future: "asyncio.Future[Any]") -> None:
            self._unlocked(claim.token, future)
            if not self.capacity.book(future):
                cached.doubt()

        head, entry, _ = self._keys(claim.resource, cached.key)
        lock = self._keys(claim.resource, claim.key)[2]
        index = b"%b:v:%b" % (head, cached.group.hex().encode())
        message = Event.STORED + self.link.instance + claim.resource + claim.key + cached.key
        size = len(data) + _KEY_OVERHEAD
        numbers = (cached.began, 1e6 * fresh_for, self._lifetime_ms(cached), size, self._most_variants)
        self.link.call(
            scripts.STORE,
            *(head, entry, lock, index, claim.token, claim.generation, cached.entry.terms.selector.pack()),
            *(self.link.channel, message, data, b"%d %d %d %d %d" % numbers),
            slow=len(data) > LARGE,
        ).add_done_callback(stored)

    def renew(self, cached: CachedEntry) -> None:
        head, entry, _ = self._keys(cached.resource.id, cached.key)
        reply = self.link.call(scripts.RENEW, head, entry, self._lifetime_ms(cached), slow=True)
        reply.add_done_callback(self.capacity.book)

    def invalidate(self, resource: bytes, slow: bool) -> "asyncio.Future[Any]":
        message = Event.INVALIDATED + self.link.instance + resource
        return self.link.call(scripts.INVALIDATE, self._head(resource), self.link.channel, message, slow=slow)

    def ban(self, bans: list[bytes], after: int, slow: bool) -> "asyncio.Future[Any]":
        link, message = self.link, Event.BANNED + self.link.instance
        return link.call(
            scripts.BAN, link.meta + b":bans", after, MOST_BANS, link.channel, message, *bans, slow=slow
        )

    def _route_key(self, name: str) -> bytes:
        return b"%b:route:%b" % (self.link.meta, digest([text_bytes(name)]).hex().encode())

    async def read_route(self, name: str) -> tuple[bytes, bytes | None] | None:
        """The revision and data of a route's state."""
        reply = await self.link.call(scripts.SWAP, self._route_key(name))
        return reply and (reply[0], reply[1] or None)

    async def write_route(self, name: str, revision: bytes, data: bytes) -> bool:
        token = self._token()
        reply = await self.link.call(scripts.SWAP, self._route_key(name), revision, token, data, slow=True)
        return reply is not None and bool(reply[0] == token)

    async def share_wild(self, new: set[str]) -> set[str] | None:
        reply = await self.link.call(
            scripts.WILD, self.link.meta + b":wild", *map(text_bytes, new), slow=True
        )
        return None if reply is None else {each.decode(errors="replace") for each in reply}

"""Makes this instance's writes and purges hold: here at once, and through Redis everywhere."""

import asyncio
import math
from collections.abc import Collection
from typing import Any

from proxy import logs
from proxy.clock import Clock
from proxy.metrics import ProcessStats
from proxy.store.bans import EVERYTHING, MOST_BANS, for_every_release
from proxy.store.coherence import Coherence
from proxy.store.events import Event, Kind
from proxy.store.journal import Journal, Purge, Subject
from proxy.store.link import Link
from proxy.store.lua import purges as scripts
from proxy.store.scope_log import MOST_SCOPES
from proxy.store.shared import SharedTier
from proxy.tasks import settle


def _arrived(replies: int | list[int | None] | None) -> bool:
    return None not in (replies if isinstance(replies, list) else [replies])


def _count(purges: Collection[Purge]) -> int:
    """As an operator would: the scopes of a write are part of that write."""
    return sum(purge.kind is not Subject.SCOPE for purge in purges) or min(1, len(purges))


class Purges:
    def __init__(
        self, coherence: Coherence, link: Link, shared: SharedTier, clock: Clock, stats: ProcessStats
    ) -> None:
        self._coherence, self._link, self._shared = coherence, link, shared
        self._clock, self._stats = clock, stats
        self._journal = Journal()
        self._unsettled_until = -math.inf
        self._scope_keys = [link.meta + name for name in (b":scopes", b":areas", b":bans")]
        self._scopes_missed = True  # the subscription has not carried them all

    @property
    def pending(self) -> int:
        """How many Redis has yet to hear of."""
        return _count(self._journal.pending)

    def expect_write(self) -> None:
        """Before a write is forwarded. From the first one on, the others mind if this instance is lost."""
        if self._link.members.on_write():
            self._link.hurry()

    def expect_purges_until(self, time: float) -> None:
        """A write may yet take effect. If this instance stops before then, the others are to purge."""
        self._unsettled_until = time

    def invalidate(
        self, resources: Collection[bytes], scopes: Collection[bytes] = ()
    ) -> "asyncio.Future[bool]":
        """Purge URLs, and scopes with their reach. The result is whether every instance will hear of it."""
        for resource in resources:
            self._coherence.invalidate(resource)
        if scopes:
            self._coherence.invalidate_scopes(scopes)
        purges = [Purge(Subject.RESOURCE, resource) for resource in resources]
        return self._share(purges + [Purge(Subject.SCOPE, scope) for scope in scopes])

    async def ban(self, bans: list[bytes]) -> bool:
        shared = await self._share([Purge(Subject.BAN, ban) for ban in bans])
        await self._link.catch_up()  # which brings the bans back with their stamps
        if not self._link.up:
            stamp = self._coherence.newest_ban() + 1
            self._coherence.on_bans([(ban, stamp) for ban in bans])
        return shared

    def _share(self, purges: list[Purge]) -> "asyncio.Future[bool]":
        """It is seen through even if the caller stops waiting."""
        result: asyncio.Future[bool] = asyncio.Future()
        self.expect_write()

        def sent(reply: "asyncio.Future[Any]") -> None:
            shared = _arrived(reply.result())
            for purge in purges:
                if purge.kind is Subject.RESOURCE:  # a lookup may have brought the entry back meanwhile
                    self._coherence.invalidate(purge.subject)
                if not shared:
                    self._journal.owe(purge)
            if not shared:
                if self._link.usable:  # a stall has ended since the refusal, without handing these in
                    self._link.stall(ConnectionError("a purge was refused"))
                self._stats.unshared += _count(purges)
                logs.warning_sometimes("a purge or write did not reach Redis, and will when it is back")
            settle(result, shared)

        if self._link.configured:
            self._send(purges, slow=False).add_done_callback(sent)
        else:
            result.set_result(True)
        return result

    def _send(self, purges: list[Purge], slow: bool) -> "asyncio.Future[Any]":
        calls = [
            self._send_invalidation(subject, slow) for kind, subject in purges if kind is Subject.RESOURCE
        ]
        if bans := [subject for kind, subject in purges if kind is Subject.BAN]:
            calls.append(self._send_bans(bans, slow))
        if scopes := [subject for kind, subject in purges if kind is Subject.SCOPE]:
            calls.append(self._send_scopes(scopes, slow))
        return calls[0] if len(calls) == 1 else asyncio.gather(*calls)

    def _send_invalidation(self, resource: bytes, slow: bool) -> "asyncio.Future[Any]":
        link = self._link
        message = Event(Kind.INVALIDATED, link.instance, resource).pack()
        return link.call(scripts.INVALIDATE, link.resource_key(resource), link.channel, message, slow=slow)

    def _send_bans(self, bans: list[bytes], slow: bool) -> "asyncio.Future[Any]":
        link, after = self._link, self._coherence.newest_ban()
        message = Event(Kind.BANNED, link.instance).pack()
        log, bans = link.meta + b":bans", for_every_release(bans)
        return link.call(scripts.BAN, log, after, MOST_BANS, link.channel, message, *bans, slow=slow)

    def _send_scopes(self, items: list[bytes], slow: bool) -> "asyncio.Future[Any]":
        link = self._link
        message = b"".join((Kind.SCOPES, link.instance, *items))
        return link.call(scripts.LOG_SCOPES, *self._scope_keys, message, link.channel, MOST_SCOPES, slow=slow)

    async def _read_scopes(self) -> None:
        """The subscription is up by now, so nothing falls between this and its messages."""
        reply = await self._link.call(scripts.READ_SCOPES, *self._scope_keys, slow=True)
        if reply is None:
            raise ConnectionError("the scope log could not be read")
        # Counted from when the answer arrived, a time can err only on the late side.
        here, (there, areas, log) = self._clock.now(), reply
        flat = areas + log
        ages = (
            (item, max(0.0, there - float(time)) / 1e6)
            for item, time in zip(flat[::2], flat[1::2], strict=True)
        )
        self._coherence.on_scopes([(item, here - age) for item, age in ages])
        self._scopes_missed = False

    # What the link asks for.

    @property
    def owes(self) -> bool:
        journal = self._journal
        return bool(journal.pending) or journal.overflowed or self._clock.now() < self._unsettled_until

    def on_outage(self) -> None:
        self._scopes_missed = True

    async def hand_in(self) -> None:
        """Before Redis is read again, it learns of every purge that it may lack."""
        await self._shared.free_abandoned_locks()
        if self._scopes_missed:
            await self._read_scopes()
        journal = self._journal
        while journal.pending or journal.overflowed:
            purges = [Purge(Subject.BAN, EVERYTHING)] if journal.overflowed else list(journal.pending)
            journal.pending, journal.overflowed = {}, False
            try:
                if not _arrived(await self._send(purges, slow=True)):
                    raise ConnectionError("purges could not be handed in")
            except BaseException:
                for purge in purges:
                    journal.owe(purge)
                raise

"""An instance's heartbeat, by which it stays on the roll, reads the ban log and notices lost data.

Each beat also sends an echo through the subscription to every primary. Messages arrive in order, so the
echoes prove that everything published before them has been heard.
"""

import asyncio
from typing import Any, Protocol

from proxy import logs
from proxy.store.lua.heartbeat import BEAT, JOIN, LEAVE
from proxy.store.lua.script import Script
from proxy.store.redis.clients import within
from proxy.store.redis.members import MOURNING, Members
from proxy.store.redis.primaries import Primaries, Primary


class NoReply(ConnectionError):
    """The link has stalled or gone away, and knows why."""


class BeatListener(Protocol):
    def newest_ban(self) -> int: ...
    def on_bans(self, bans: list[tuple[bytes, int]]) -> None: ...
    def review_all(self) -> None: ...


class Heartbeat:
    # From `join` on, of the latest session.
    _primaries: Primaries
    _home: Primary  # which has the keys of the whole fleet
    _roster: bytes  # the primaries' incarnations, as Redis lists them
    _cursor: int  # in the ban log

    def __init__(
        self, meta: bytes, instance: bytes, presence: bytes, members: Members, listener: BeatListener
    ) -> None:
        """`presence` is the start of the channels by which Redis knows who is still connected."""
        names = (b"bans", b"beat:" + instance, b"servers", b"members", b"silent")
        self._keys = [b"%b:%b" % (meta, name) for name in names]
        self._meta, self._instance, self._presence = meta, instance, presence
        self._members, self._listener = members, listener
        self._incarnations: set[bytes | None] = set()  # of the primaries that were last joined
        self._beats = self._acknowledged = 0

    async def join(self, primaries: Primaries) -> None:
        """Invariant 8 in coherence.py."""
        before, now = self._incarnations, {each.incarnation for each in primaries.all}
        self._primaries, self._home, self._cursor = primaries, primaries.owner(self._meta), 0
        self._roster = b" ".join(sorted(filter(None, now)))
        any_loaded = any(each.has_loaded_data for each in primaries.all)
        known_lost = None in before or not before <= now
        position = (self._listener.newest_ban(), self._acknowledged, self._roster)
        lost = await self._call(JOIN, *position, int(any_loaded), int(known_lost), slow=True)
        if lost is None:
            raise NoReply
        self._incarnations, self._acknowledged = now, 0
        if lost:
            logs.warning("Redis may have lost purges in a restart or failover, so everything is purged")
        if None in now and not before:
            logs.warning("Redis does not tell its run_id, so every reconnection will purge everything")

    async def beat(self, bound: float, patience: float, slow: bool) -> None:
        self._beats += 1
        position = (self._listener.newest_ban(), self._cursor, self._beats, self._roster)
        member = (self._presence, self._instance, self._members.role)
        silence, mourning = int(2e6 * bound), int(1e6 * MOURNING)
        answer = self._call(BEAT, *position, *member, silence, mourning, slow=slow)
        async with within(patience, "no echo through the subscription"):
            echoes = [await primary.echo() for primary in self._primaries.all]
            if (reply := await answer) is None:
                raise NoReply
            self._take_in(*reply)
            for echo in echoes:
                await echo

    def leave(self) -> "asyncio.Future[Any]":
        return self._call(LEAVE, self._instance, slow=False)

    def _take_in(self, previous: int, same_roster: int, roll: list[int], flat: list[bytes]) -> None:
        if 0 < previous < self._acknowledged:
            raise ConnectionError("Redis has gone back to older data")
        if self._primaries.is_sharded and not same_roster:
            raise ConnectionError("another instance has found other primaries in the Cluster")
        if self._primaries.owner(self._meta) is not self._home:  # its messages were taken for repeats
            raise ConnectionError("the fleet's keys have moved to another node")
        self._acknowledged = self._beats
        if flat:
            bans = [(ban, int(float(stamp))) for ban, stamp in zip(flat[::2], flat[1::2], strict=True)]
            self._cursor = bans[-1][1]
            self._listener.on_bans(bans)
        if self._members.on_roll(*roll):
            self._listener.review_all()

    def _call(self, script: Script, *arguments: bytes | int, slow: bool) -> "asyncio.Future[Any]":
        return self._primaries.call(self._meta, (b"EVALSHA", *script.call, *self._keys, *arguments), slow)

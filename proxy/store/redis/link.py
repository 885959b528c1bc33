"""The connection to Redis: subscriptions, a heartbeat, and a new session after any fault.

The link is up or away, and any error, even a refused write, takes it away at once. A late answer only
stalls it: requests do without Redis, but copies stay trusted, so a pause of Redis for a snapshot does
not send every key to the upstream. Either way, at most one batch of requests waits on a sick Redis.

`heard_until` is the bound past the latest proof that every message has arrived (heartbeat.py).
"""

import asyncio
import math
import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

from proxy import logs
from proxy.clock import Clock
from proxy.config import Settings
from proxy.rules.keys import digest
from proxy.store.lua.script import Script
from proxy.store.redis.clients import Dialer, within
from proxy.store.redis.events import Event, Kind
from proxy.store.redis.heartbeat import BeatListener, Heartbeat, NoReply
from proxy.store.redis.members import Members
from proxy.store.redis.primaries import Primaries, Primary, UnsupportedServer, open_all
from proxy.store.redis.topology import discover
from proxy.tasks import Tasks, settle

BOUND = 1.0
_BOUND_IN_TRIPS = 5  # two beats, each behind a batch of other calls, and one to spare
_TIMEOUT_IN_TRIPS = 3  # a call may wait behind another batch, and one to spare
_BEAT_EVERY = 0.25
_RETRY = 0.25
_RETRY_UNSUPPORTED = 5.0
_GRACE = 0.5  # after an outage, for every instance to hand in the purges that it could not share
_ABOUT_A_URL = (Kind.STORED, Kind.RELEASED, Kind.NOT_CACHEABLE, Kind.INVALIDATED)


class Listener(BeatListener, Protocol):
    """Is told what the link hears, and when it comes and goes."""

    def on_event(self, message: bytes) -> None: ...
    def on_relayed(self, message: bytes) -> None: ...
    def on_link(self) -> None: ...
    def on_stall(self) -> None: ...


class Outbox(Protocol):
    """Holds what Redis must be told before it is read again."""

    @property
    def owes(self) -> bool: ...
    def on_outage(self) -> None: ...
    def hand_in(self) -> Awaitable[None]: ...


class Link:
    _listener: Listener
    _outbox: Outbox
    _heartbeat: Heartbeat
    _patience: float  # for what no request waits on

    def __init__(self, settings: Settings, clock: Clock) -> None:
        self.configured = settings.redis is not None  # without Redis it is never started, and so never up
        self.up = False
        self.usable = False  # up, and not stalled
        self.heard_until = math.inf  # there is nothing to wait for while the link is away
        self.instance = secrets.token_hex(6).encode()
        self.members = Members()
        upstream = digest([str(settings.upstream).encode()])[:4].hex()
        self.space = f"{settings.redis_prefix}:{upstream}".encode()  # the start of every key
        self.meta = self.space + b":{meta}"
        # Channels know no database numbers, so the name carries it.
        self.channel = b"%b:events:%d" % (self.meta, settings.redis.database if settings.redis else 0)
        self._presence = self.channel + b":"  # each instance subscribes to one such, and nothing is sent
        self._settings, self._clock = settings, clock
        self._tasks = Tasks()
        self._primaries: Primaries | None = None
        self._round_trip = 0.0
        self._fault: asyncio.Future[BaseException] | None = None
        self._next_beat: asyncio.Future[bool] | None = None  # whether it came back in time
        self._hurry = asyncio.Event()
        self._tried = asyncio.Event()

    @property
    def away(self) -> bool:
        return self.configured and not self.up

    def resource_key(self, resource: bytes) -> bytes:
        """The start of all of a URL's keys. Its hash tag keeps them in one Cluster slot."""
        return b"%b:{%b}" % (self.space, resource.hex().encode())

    async def start(self, listener: Listener, outbox: Outbox) -> None:
        """Waits briefly for the first attempt, so that the first requests find what is stored."""
        self._listener, self._outbox = listener, outbox
        self._heartbeat = Heartbeat(self.meta, self.instance, self._presence, self.members, listener)
        self._tasks.spawn(self._supervise())
        with suppress(TimeoutError):
            await asyncio.wait_for(self._tried.wait(), 0.5)

    async def close(self) -> None:
        await self.flushed()
        if self._primaries is not None and not self._outbox.owes:
            goodbye = self._heartbeat.leave()
            for batcher in self._primaries.batchers:
                batcher.refusing = True  # no beat may follow it
            await goodbye
        await self._tasks.cancel()

    async def flushed(self) -> None:
        """Until the calls that have been made so far are answered or given up."""
        batchers = self._primaries.batchers if self._primaries else ()
        if replies := [reply for batcher in batchers for reply in batcher.unanswered()]:
            await asyncio.wait(replies)

    def call(self, script: Script, *arguments: bytes | int, slow: bool = False) -> "asyncio.Future[Any]":
        """The reply, or None if Redis is away. `slow` is for what no request waits on."""
        if self._primaries is not None:
            return self._primaries.call(arguments[0], (b"EVALSHA", *script.call, *arguments), slow)
        nothing = asyncio.get_running_loop().create_future()
        nothing.set_result(None)
        return nothing

    @property
    def primaries(self) -> list[Primary]:
        return self._primaries.all if self._primaries else []

    def hurry(self) -> None:
        self._hurry.set()

    async def catch_up(self) -> None:
        """Returns once all that was published before now has been heard, or the link is away."""
        patience = self._settings.redis_timeout + 2 * self._round_trip  # a beat may be under way
        if self.usable:
            if self._next_beat is None:
                self._next_beat = asyncio.get_running_loop().create_future()
            beat = self._next_beat
            self.hurry()
            for _ in range(6):  # in steps, so that a busy loop does not use up Redis's time
                if (await asyncio.wait([beat], timeout=patience / 6))[0]:
                    if beat.result():
                        return
                    break
        if self.up:
            self._fail(TimeoutError(f"no heartbeat within {patience:.3g}s"))

    # Faults.

    def stall(self, error: BaseException) -> None:
        """Requests do without Redis until it has answered, and has been handed what it is owed."""
        if not self.up or self._primaries is None:
            self._fail(error)
            return
        self.usable = False
        for batcher in self._primaries.quick:
            batcher.refusing = True
        for batcher in self._primaries.batchers:
            batcher.give_up()
        self._listener.on_stall()
        self.hurry()

    async def _resume(self, primaries: Primaries) -> None:
        async with within(max(BOUND, self._settings.redis_timeout), "a late answer did not come"):
            for batcher in primaries.quick:
                await batcher.drained()
        await self._outbox.hand_in()
        if self.up:
            self.usable = True
            for batcher in primaries.quick:
                batcher.refusing = False

    def _fail(self, error: BaseException) -> None:
        settle(self._fault, error.with_traceback(None))  # its frames would keep whole batches alive
        primaries, self._primaries = self._primaries, None
        for batcher in primaries.batchers if primaries else ():
            batcher.close()
        self._outbox.on_outage()  # also if the session never came up: it may have read the logs already
        if self.up:
            self.up, self.usable, self.heard_until = False, False, math.inf
            self._listener.on_link()
        settle(self._next_beat, False)
        self._next_beat = None

    # Sessions.

    async def _supervise(self) -> None:
        url, reported = self._settings.redis, ""
        assert url is not None
        while True:
            self._fault = asyncio.get_running_loop().create_future()
            session, dialer = Tasks(), Dialer(url, self._settings)
            try:
                session.spawn(self._guarded(partial(self._session, session, dialer)))
                error = await self._fault
                is_lasting, cause = isinstance(error, UnsupportedServer), _text(error)
                if not is_lasting:
                    logs.warning_sometimes("Redis is away", redis=str(url), cause=cause)
                elif cause != reported:
                    logs.warning("Redis is too old, so this instance caches alone", cause=cause)
                reported = cause
                self._tried.set()
            finally:
                self.up = self.usable = False
                self._fail(ConnectionError("closed"))
                await session.cancel()
                with suppress(Exception):  # nothing may end the supervision
                    await dialer.close()
            await asyncio.sleep(_RETRY_UNSUPPORTED if is_lasting else _RETRY)

    async def _guarded(self, work: Callable[[], Awaitable[None]]) -> None:
        try:
            await work()
        except Exception as error:  # redis-py raises many types, and each means the same here
            self._fail(error)

    async def _session(self, session: Tasks, dialer: Dialer) -> None:
        assert self._settings.redis is not None
        topology = await discover(self._settings.redis, dialer)
        opened = await open_all(topology, dialer, [self.channel, self._presence + self.instance])
        self._patience, self._round_trip = dialer.patience, max(each.round_trip for each in opened)
        patience = (self._settings.redis_timeout, self._patience)
        if self._settings.redis_timeout < _TIMEOUT_IN_TRIPS * self._round_trip:
            wanted = f"{_TIMEOUT_IN_TRIPS * self._round_trip:.2f}s"
            logs.warning_sometimes("redis_timeout is too short for the round trip to Redis", at_least=wanted)
        primaries = Primaries(topology, opened, patience, self.stall, self._fail)
        for primary in opened:
            session.spawn(self._guarded(partial(primary.listen, partial(self._hear, primaries, primary))))
        if topology.watch is not None:
            session.spawn(self._guarded(topology.watch))

        self._primaries = primaries
        await self._heartbeat.join(primaries)
        await self._outbox.hand_in()
        if self._tried.is_set():
            await self._beat(slow=True)  # it owes nothing now, so the others need not take it for silent
            await asyncio.sleep(_GRACE)
            await self._outbox.hand_in()
        self.heard_until = await self._beat(slow=True)
        self.up = self.usable = True
        self._listener.on_link()
        self._tried.set()
        logs.info("Redis is connected", redis=str(self._settings.redis))
        session.spawn(self._keep_open(primaries))
        await self._keep_beating(primaries)

    def _hear(self, primaries: Primaries, speaker: Primary, message: bytes) -> None:
        """A Cluster repeats each message on every node. It was published where its subject lies."""
        if primaries.is_sharded:
            event = Event.unpack(message)
            subject = self.resource_key(event.resource) if event.kind in _ABOUT_A_URL else self.meta
            if primaries.owner(subject) is not speaker:
                self._listener.on_relayed(message)
                return
        self._listener.on_event(message)

    # The heartbeat.

    async def _keep_beating(self, primaries: Primaries) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(max(0.0, _BEAT_EVERY - self._round_trip)):
                    await self._hurry.wait()
            self._hurry.clear()
            if not self.usable:
                await self._resume(primaries)
            waiting, self._next_beat = self._next_beat, None
            try:
                self.heard_until = await self._beat(slow=False)
                settle(waiting, True)
            except NoReply:
                if not self.up:  # otherwise it was only late
                    raise
            finally:
                settle(waiting, False)

    async def _beat(self, slow: bool) -> float:
        """Returns until when its proof lasts."""
        sent, bound = self._clock.now(), max(BOUND, _BOUND_IN_TRIPS * self._round_trip)
        await self._heartbeat.beat(bound, self._patience, slow)
        if self._primaries is None:
            raise NoReply
        return sent + bound

    async def _keep_open(self, primaries: Primaries) -> None:
        """A server or a firewall may close an idle connection, which would end the session."""
        while True:
            await asyncio.sleep(1)
            for batcher in primaries.batchers:
                batcher.keep_open()


def _text(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error) or 'no reason was given'}"[:300]

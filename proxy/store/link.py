"""The connection to Redis: a subscription, a heartbeat, and a new start after any fault.

The link is up or away, and any error, even a refused write, takes it away at once. A late answer only
stalls it: requests do without Redis, but copies stay trusted, so a pause of Redis for a snapshot does
not send every key to the upstream. Either way, at most one batch of requests waits on a sick Redis.

Each heartbeat sends an echo through the subscription. Messages arrive in order, so an echo proves
that everything published before it has been heard. `heard_until` is BOUND past the latest such proof.
"""

import asyncio
import math
import secrets
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from typing import Any, Protocol

from redis.asyncio.client import PubSub

from proxy import logs
from proxy.clock import Clock
from proxy.config import Settings
from proxy.rules.keys import digest
from proxy.store import clients
from proxy.store.batcher import Batcher, Command, load_scripts
from proxy.store.lua.heartbeat import BEAT
from proxy.store.lua.script import Script
from proxy.tasks import Tasks, settle

BOUND = 1.0
_BEAT_EVERY = 0.25
_RETRY = 0.25
_GRACE = 0.5  # after an outage, for every instance to hand in the purges that it could not share
_SLOW = 2.0


class Listener(Protocol):
    """Is told what the link hears, and when it comes and goes."""

    def on_event(self, event: bytes) -> None: ...
    def on_bans(self, bans: list[tuple[bytes, int]]) -> None: ...
    def on_link(self) -> None: ...
    def on_stall(self) -> None: ...
    def newest_ban(self) -> int: ...


class Outbox(Protocol):
    """Holds what Redis must be told before it is read again."""

    def on_outage(self) -> None: ...
    def hand_in(self, data_lost: bool) -> Awaitable[None]: ...


class Link:
    _listener: Listener
    _outbox: Outbox

    def __init__(self, settings: Settings, clock: Clock) -> None:
        self.configured = settings.redis is not None  # without Redis it is never started, and so never up
        self.up = False
        self.usable = False  # up, and not stalled
        self.heard_until = math.inf  # there is nothing to wait for while the link is away
        self.instance = secrets.token_hex(6).encode()
        upstream = digest([str(settings.upstream).encode()])[:4].hex()
        self.space = f"{settings.redis_prefix}:{upstream}".encode()  # the start of every key
        self.meta = self.space + b":{meta}"
        # Channels know no database numbers, so the name carries it.
        self.channel = b"%b:events:%d" % (self.meta, settings.redis.database if settings.redis else 0)
        self._settings, self._clock = settings, clock
        self._tasks = Tasks()
        self._batchers: list[Batcher] = []
        self._cursor = self._beats = self._acknowledged = 0
        self._fault: asyncio.Future[BaseException] | None = None
        self._echo: asyncio.Future[None] | None = None
        self._next_beat: asyncio.Future[None] | None = None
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
        self._tasks.spawn(self._supervise())
        with suppress(TimeoutError):
            await asyncio.wait_for(self._tried.wait(), 0.5)

    async def close(self) -> None:
        await self.flushed()
        await self._tasks.cancel()

    async def flushed(self) -> None:
        for batcher in self._batchers:
            await batcher.flushed()

    def call(self, script: Script, *arguments: bytes | int, slow: bool = False) -> "asyncio.Future[Any]":
        """The reply, or None if Redis is away. `slow` is for what no request waits on."""
        command: Command = (*script.call, *arguments)
        if self._batchers:
            return self._batchers[slow].call(command)
        nothing = asyncio.get_running_loop().create_future()
        nothing.set_result(None)
        return nothing

    def hurry(self) -> None:
        self._hurry.set()

    async def catch_up(self) -> None:
        """Returns once all that was published before now has been heard, or the link is away."""
        if self.usable:
            if self._next_beat is None:
                self._next_beat = asyncio.get_running_loop().create_future()
            beat = self._next_beat
            self.hurry()
            for _ in range(6):  # in steps, so that a busy loop does not use up Redis's time
                if (await asyncio.wait([beat], timeout=self._settings.redis_timeout / 6))[0]:
                    if self.usable:
                        return
                    break
        if self.up:
            self._fail(TimeoutError("no heartbeat"))

    def _stall(self, error: BaseException) -> None:
        if not self.up:
            self._fail(error)
            return
        self.usable, self._batchers[0].refusing = False, True
        for batcher in self._batchers:
            batcher.give_up()
        self._listener.on_stall()
        self.hurry()

    async def _resume(self) -> None:
        quick = self._batchers[0]
        async with asyncio.timeout(BOUND):
            await quick.flushed()
        await self._outbox.hand_in(False)
        quick.refusing, self.usable = False, self.up

    def _fail(self, error: BaseException) -> None:
        settle(self._fault, error)
        batchers, self._batchers = self._batchers, []
        for batcher in batchers:
            batcher.close()
        if self.up:
            self.up, self.usable, self.heard_until = False, False, math.inf
            self._outbox.on_outage()
            self._listener.on_link()
        settle(self._next_beat, None)
        self._next_beat = None

    async def _supervise(self) -> None:
        while True:
            self._fault = asyncio.get_running_loop().create_future()
            session, stack = Tasks(), AsyncExitStack()
            try:
                session.spawn(self._guarded(lambda: self._session(session, stack)))  # noqa: B023
                error = await self._fault
                logs.warning_sometimes("Redis is away", redis=str(self._settings.redis), cause=_text(error))
                self._tried.set()
            finally:
                self.up = self.usable = False
                self._fail(ConnectionError("closed"))
                await session.cancel()
                with suppress(Exception):
                    await asyncio.wait_for(stack.aclose(), 0.5)
            await asyncio.sleep(_RETRY)

    async def _guarded(self, work: Callable[[], Awaitable[None]]) -> None:
        try:
            await work()
        except Exception as error:  # redis-py raises many types, and each means the same here
            self._fail(error)

    async def _session(self, session: Tasks, stack: AsyncExitStack) -> None:
        assert self._settings.redis is not None
        async with asyncio.timeout(_SLOW):
            client, listening, watch = await clients.connect(
                self._settings.redis, self._settings, self.meta, stack
            )
            await load_scripts(client)
            subscription = listening.pubsub()
            stack.push_async_callback(subscription.aclose)
            await subscription.subscribe(self.channel, self._echo_channel)
            for _ in range(2):
                await subscription.get_message(timeout=None)
        session.spawn(self._guarded(lambda: self._listen(subscription)))
        if watch is not None:
            session.spawn(self._guarded(watch))
        patience = self._settings.redis_timeout
        quick = Batcher(client, patience, self._stall, self._fail)
        self._batchers = [quick, Batcher(client, max(patience, _SLOW), self._fail, self._fail)]

        acknowledged, self._cursor = self._acknowledged, 0
        data_lost = await self._beat(slow=True) < acknowledged
        self._acknowledged = acknowledged  # until the loss has been made good
        await self._outbox.hand_in(data_lost)
        if self._tried.is_set():
            await asyncio.sleep(_GRACE)
            await self._outbox.hand_in(False)
        await self._beat(slow=True)
        self.up, self.usable, self.heard_until = True, True, self._clock.now() + BOUND
        self._listener.on_link()
        self._tried.set()
        logs.info("Redis is connected", redis=str(self._settings.redis))
        await self._keep_beating()

    async def _keep_beating(self) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_BEAT_EVERY):
                    await self._hurry.wait()
            self._hurry.clear()
            if not self.usable:
                await self._resume()
            waiting, self._next_beat = self._next_beat, None
            sent = self._clock.now()
            try:
                await self._beat(slow=False)
                self.heard_until = sent + BOUND
            except ConnectionError:
                if not self.up:  # otherwise it was only late
                    raise
            finally:
                settle(waiting, None)

    @property
    def _echo_channel(self) -> bytes:
        return b"%b:%b" % (self.channel, self.instance)

    async def _beat(self, slow: bool) -> int:
        """Returns the previous beat that Redis had on record."""
        self._beats += 1
        self._echo = asyncio.get_running_loop().create_future()
        keys = (self.meta + b":bans", self.meta + b":beat:" + self.instance)
        arguments = (self._listener.newest_ban(), self._cursor, self._beats, self._echo_channel)
        reply = await self.call(BEAT, *keys, *arguments, slow=slow)
        if reply is None:
            raise ConnectionError("no heartbeat")
        previous, flat = reply
        self._acknowledged = self._beats
        if flat:
            bans = [(ban, int(float(stamp))) for ban, stamp in zip(flat[::2], flat[1::2], strict=True)]
            self._cursor = bans[-1][1]
            self._listener.on_bans(bans)
        async with asyncio.timeout(_SLOW):
            await self._echo
        if not self._batchers:
            raise ConnectionError("no heartbeat")
        return int(previous)

    async def _listen(self, subscription: PubSub) -> None:
        # Any error ends the session. Calling again would resubscribe and hide the gap.
        while True:
            message = await subscription.get_message(timeout=None)
            if message is None:
                continue
            if message["type"] != "message":
                raise ConnectionError("the subscription was interrupted")
            if message["channel"] == self.channel:
                self._listener.on_event(message["data"])
            elif message["data"] == b"%d" % self._beats:
                settle(self._echo, None)


def _text(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"[:300]

"""Keeps connections for reuse, and bounds how many are in use. It is given the way to make one."""

import asyncio
import random
import re
import socket
from collections.abc import Awaitable, Callable
from functools import lru_cache

from proxy.config import Settings
from proxy.rules.reasons import Reason
from proxy.upstream.binding import Binding
from proxy.upstream.connection import Connection, Exchange, UpstreamError
from proxy.upstream.tls import TlsSession

Dial = Callable[[], Awaitable[tuple[socket.socket, TlsSession | None]]]

IDLE_SECONDS = 30.0
# After this a connection takes no new request, so that a name is followed when it moves. The spread keeps
# those that were opened together from all being replaced together.
_LIFETIME_SECONDS = (35.0, 50.0)
_QUEUE_SECONDS = 1.0
_STATED_TIMEOUT = re.compile(rb'(?i)\btimeout *= *"?([0-9]{1,9})')


@lru_cache(maxsize=16)
def _idle_seconds(keep_alive: bytes) -> float:
    """A request must not cross the upstream's close, so its `Keep-Alive: timeout` is undercut."""
    stated = _STATED_TIMEOUT.search(keep_alive)
    if stated is None:
        return IDLE_SECONDS
    seconds = int(stated[1])
    return min(IDLE_SECONDS, max(seconds - 1, seconds / 2))


class Pool:
    def __init__(self, dial: Dial, settings: Settings) -> None:
        self.under_way = 0
        self._dial = dial
        self._head_limit, self._timeout = settings.max_header_size, settings.upstream_timeout
        self._most = settings.max_upstream_requests
        self._slots = asyncio.Semaphore(self._most)
        self._loop = asyncio.get_running_loop()
        self._generation = 0
        self._idle: list[Connection] = []  # the latest last
        # Some servers follow their answer to HEAD with the body, which a GET would take for its own response
        # and store. So these connections carry only HEAD again.
        self._idle_after_head: list[Connection] = []

    async def acquire(self, method: str, longest_idle: float, binding: Binding | None) -> Connection:
        """The caller must begin an exchange on it at once. That exchange's end gives it back."""
        if self._slots.locked():
            await self._queue()
        else:
            await self._slots.acquire()
        self.under_way += 1
        try:
            if binding is not None:
                return await self._bound(binding)
            if method == "HEAD" and (connection := self._take(self._idle_after_head, longest_idle)):
                return connection
            return self._take(self._idle, longest_idle) or await self._connect()
        except BaseException:
            self._free_slot()
            raise

    def close_idle(self, everything: bool = False) -> None:
        now = self._loop.time()
        for idle in (self._idle, self._idle_after_head):
            for connection in idle:
                if everything or now >= connection.idle_until:
                    connection.close()
            idle[:] = [connection for connection in idle if not connection.closed]

    def retire_all(self) -> None:
        """No connection that is open, or being opened, is used again."""
        self._generation += 1
        self.close_idle(everything=True)

    async def _queue(self) -> None:
        try:
            async with asyncio.timeout(_QUEUE_SECONDS):
                await self._slots.acquire()
        except TimeoutError:
            raise UpstreamError(Reason.UPSTREAM_BUSY) from None

    def _take(self, idle: list[Connection], longest_idle: float) -> Connection | None:
        now = self._loop.time()
        while idle and now - idle[-1].idle_since <= longest_idle:
            connection = idle.pop()
            if now < connection.idle_until and connection.is_quiet():
                return connection
            connection.close()
        return None

    async def _bound(self, binding: Binding) -> Connection:
        if binding.connection is None and not binding.ended:
            binding.bind(await self._connect())
        if binding.connection is None:
            raise UpstreamError(Reason.UPSTREAM_UNREACHABLE, "the connection that was logged in has ended")
        return binding.connection

    def _make_room(self) -> None:
        """Idle connections that a request passes over would pile up, and each takes a file descriptor."""
        while self.under_way + len(self._idle) + len(self._idle_after_head) > self._most:
            max(self._idle, self._idle_after_head, key=len).pop(0).close()

    async def _connect(self) -> Connection:
        self._make_room()
        generation = self._generation
        connection = Connection(*await self._dial(), self._head_limit, self._timeout, self._finished)
        await connection.open()
        if connection.closed:
            raise UpstreamError(Reason.UPSTREAM_UNREACHABLE, connection.fault or "it was closed at once")
        connection.generation = generation
        connection.retires_at = self._loop.time() + random.uniform(*_LIFETIME_SECONDS)
        return connection

    def _free_slot(self) -> None:
        self.under_way -= 1
        self._slots.release()

    def _finished(self, connection: Connection, exchange: Exchange) -> None:
        self._free_slot()
        if connection.closed or connection.bound:
            return
        if connection.generation != self._generation or exchange.status == 408:
            connection.close()
            return
        keep_alive = exchange.reader.hop_fields.get(b"keep-alive")
        connection.reused, connection.idle_since = True, self._loop.time()
        idle_until = connection.idle_since + (_idle_seconds(keep_alive) if keep_alive else IDLE_SECONDS)
        connection.idle_until = min(idle_until, connection.retires_at)
        (self._idle_after_head if exchange.method == "HEAD" else self._idle).append(connection)

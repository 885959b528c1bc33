"""One client connection: it cuts the bytes into requests, and has them answered one at a time.

    IDLE ── a head that is not answered at once ──► BUSY ── finish ──► IDLE
      └───────── refuse ──► CLOSING ◄── finish, without keep-alive ──┘

The next head is not read before the last answer has been written, which keeps their order, and holds
back a client that sends faster than it reads. A connection has one deadline, for whatever it is waiting
on its client to do. `Listener.sweep` checks it once a second, so no request pays for a timer.
"""

import asyncio
import math
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, cast

from proxy.buffers import BufferBudget
from proxy.config import Settings
from proxy.engine import replies
from proxy.metrics import ProcessStats
from proxy.rules.reasons import Reason
from proxy.server import sockets
from proxy.server.body import Body
from proxy.server.flusher import Flusher
from proxy.server.head import END, ClientError, PartialHead
from proxy.tasks import settle
from proxy.upstream.binding import Binding

_ONE_WRITE = 16 * 1024  # up to this size, joining a body to its head is cheaper than writing both
_HIGH_WATER = 128 * 1024  # of bytes that have been received and not used
_LINGER = 2.0
_AFTER_HANG_UP = 1.0
_LOOK_FOR_RESET_EVERY = 0.25


class State(Enum):
    IDLE = auto()
    BUSY = auto()
    CLOSING = auto()  # no further request is answered, and what arrives is dropped


_IDLE, _BUSY, _CLOSING = State


@dataclass(slots=True)
class Context:
    """What the listener gives each of its connections."""

    settings: Settings
    stats: ProcessStats
    buffers: BufferBudget
    now: Callable[[], float]
    take: Callable[["Connection", bytes], None]  # a head, to be met with `answer` or `begin`
    opened: Callable[["Connection"], None]
    closed: Callable[["Connection"], None]  # and its handler has ended
    flusher: Flusher = field(default_factory=Flusher)


class Connection(asyncio.Protocol):
    socket: asyncio.Transport

    def __init__(self, context: Context) -> None:
        self.context = context
        self.state = _IDLE
        self.address = b""
        self.last_request = False  # the connection ends after its next answer
        self.responding = False  # the handler has begun its final response
        self.binding: Binding | None = None  # once it has logged in by NTLM or Negotiate
        self.body: Body | None = None  # of the latest request, while it is handled or still arriving
        self.unread = b""  # the start of the requests that come next
        self.writable: asyncio.Future[None] | None = None  # set while the client is behind
        self._now, self._take, self._flush_soon = context.now, context.take, context.flusher.add
        self._idle_timeout, self._longest_head = (
            context.settings.idle_timeout,
            context.settings.max_header_size,
        )
        self._deadline = math.inf
        self._partial: PartialHead | None = None
        self._handler: asyncio.Task[None] | None = None
        self._outlives_client = False  # the handler does
        self._paused = self._hung_up = self._lost = False
        self._probed = False  # the first byte of the next head has been written already
        self._unflushed = b""  # one answer at most: whatever the client does next flushes it first
        self._held = b""
        self._unsent, self._moved_at, self._writes = 0, 0.0, 0

    @property
    def idle(self) -> bool:
        """It has no request under way, nor the start of one."""
        return self.state is not _BUSY and not self.unread and not self._unflushed

    # Reading.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.socket = cast(asyncio.Transport, transport)
        if isinstance(peer := transport.get_extra_info("peername"), tuple):  # a unix socket has no address
            self.address = peer[0].removeprefix("::ffff:").encode()
        self._deadline = self._now() + self._idle_timeout
        self.context.opened(self)

    def data_received(self, data: bytes) -> None:
        if self.state is _CLOSING:
            return
        if self._unflushed:
            self.flush()
        try:
            waits = self.state is _BUSY or self.unread or self.writable or self.body
            if not waits and data[0] > 32 and data.find(END, 0, self._longest_head) == len(data) - 4 > 0:
                self._take(self, data)  # as nearly always, the read is one whole head
            else:
                self.unread += data
                self._advance()
        except ClientError as error:
            self.refuse(error.reason)

    def _advance(self) -> None:
        """Use as much of `unread` as can be used now."""
        data, at = self.unread, 0
        while at < len(data):
            if self.body is not None and not self.body.complete:
                at += self.body.feed(data[at:])
                continue
            if self.state is not _IDLE or self.writable is not None or self.socket.is_closing():
                break
            self.body = None
            if data[at] in b"\r\n":  # RFC 9112 §2.2
                at += 1
                continue
            end = data.find(END, at, at + self._longest_head)
            if end < 0:
                self._await_rest_of_head(data[at:])
                break
            head, at, self._partial = data[at : end + len(END)], end + len(END), None
            self._take(self, head)
            self.flush()  # which tells whether the client is behind
        self.unread = data[at:]
        self._regulate()

    def _await_rest_of_head(self, start: bytes) -> None:
        if self._partial is None:
            self._partial = PartialHead()
            self._deadline = self._now() + self.context.settings.client_timeout
        self._partial.check(start[: self._longest_head])
        if len(start) >= self._longest_head:
            raise ClientError(Reason.HEAD_TOO_LARGE)

    def _resume(self) -> None:
        """After whatever held back the next request has passed."""
        try:
            self._advance()
        except ClientError as error:
            self.refuse(error.reason)
        if self._hung_up and self.state is not _BUSY and self.writable is None:
            self.socket.close()

    def _regulate(self) -> None:
        waiting = len(self.unread) if self._partial is None else 0
        full = waiting + (self.body.buffered if self.body else 0) > _HIGH_WATER
        if full != self._paused and not self.socket.is_closing():
            self._paused = full
            if full:
                self.socket.pause_reading()
            else:
                self.socket.resume_reading()

    async def read_body(self, body: Body, patience: float) -> bytes:
        """An upload may go on after its handler, and so names its body."""
        if self.body is body:
            self._deadline = self._now() + patience
        try:
            return await body.read()
        finally:
            if self.body is body:
                self._deadline = math.inf if self.state is _BUSY else self._now() + self._idle_timeout
                self._regulate()

    def take_body(self, body: Body) -> bytes:
        """One that has arrived whole. If it has paused the reading, a client that left would go unnoticed."""
        data = body.take()
        if self._paused:
            self._regulate()
        return data

    def expect_body(self, length: int) -> Body:
        self.body = body = Body(length)
        if self.state is _BUSY:  # a tunnel begins in the middle of its handler
            self._resume()
            if self._hung_up:
                body.hang_up()
        return body

    # Answering.

    def answer(self, head: bytes, body: bytes, now: float) -> None:
        """Within this turn of the event loop, and without leaving IDLE."""
        self._deadline = now + self._idle_timeout
        if len(body) <= _ONE_WRITE:
            self._unflushed = head + body
            self._flush_soon(self.flush)
        else:
            self._write_large(head, body)

    def flush(self) -> None:
        data, self._unflushed = self._unflushed, b""
        if data and not self.socket.is_closing():
            self.socket.write(data)

    def begin(self, handler: Coroutine[Any, Any, None]) -> None:
        """The handler must end with `finish`."""
        self.state, self._deadline, self._outlives_client = _BUSY, math.inf, False
        self.responding = False
        self._handler = asyncio.create_task(handler)

    def outlive_client(self) -> None:
        """The handler is not to be cancelled if the client leaves."""
        self._outlives_client = True

    def write(self, head: bytes, body: bytes | memoryview = b"") -> None:
        if self.socket.is_closing():
            raise ConnectionResetError
        self._writes += 1
        if self._probed:
            head, self._probed = head[1:], False
        if len(body) <= _ONE_WRITE:
            self.socket.write(head + body)
        else:
            self._write_large(head, body)

    def _write_large(self, head: bytes, body: bytes | memoryview) -> None:
        self.socket.writelines((head, body))
        if self.writable is not None:  # the transport keeps it until the client has caught up
            self._let_go()
            self._held = cast(bytes, body.obj) if isinstance(body, memoryview) else body
            self.context.buffers.hold(self._held)

    def _let_go(self) -> None:
        self.context.buffers.let_go(self._held)
        self._held = b""

    def finish(self, keep_alive: bool) -> None:
        self._handler = None
        if self._lost:
            self.context.closed(self)
            return
        arriving = self.body is not None and not self.body.complete
        if keep_alive:
            self.state, self._deadline = _IDLE, self._now() + self._idle_timeout
            if not arriving:
                self.body = None
            if self.unread or self._paused or self._hung_up:
                self._resume()
        elif arriving or self.unread:  # many a client reads no answer until it has sent everything
            self._linger(self.context.settings.client_timeout if arriving else _LINGER)
        else:
            self.state = _CLOSING
            self.socket.close()

    def pause_writing(self) -> None:
        self.writable = asyncio.get_running_loop().create_future()

    def resume_writing(self) -> None:
        settle(self.writable, None)
        self.writable, self._unsent = None, 0
        self._let_go()
        if self.unread or self._hung_up:  # not from here, which may be within a write
            asyncio.get_running_loop().call_soon(self._resume)

    def bind(self) -> Binding:
        if self.binding is None:
            self.binding = Binding(self._end_with_upstream)
        return self.binding

    # Ending.

    def _end_with_upstream(self) -> None:
        """The login is gone. A request that is queued is dropped, as it would be by the upstream."""
        self.last_request, self.unread = True, b""
        if self.state is not _BUSY:
            self.socket.close()

    def refuse(self, reason: Reason) -> None:
        self.context.stats.refusals[reason] += 1
        if not self.socket.is_closing():
            reply = replies.error(reason)
            self.write(reply.head + b"Connection: close\r\n\r\n", reply.body)
        self._linger(_LINGER)

    def _linger(self, seconds: float) -> None:
        """Closing with bytes unread would reset the connection, perhaps before the answer has been read."""
        self.state, self._deadline = _CLOSING, self._now() + seconds
        if self.body is not None:
            self.body.fail(Reason.BAD_REQUEST)
        self.unread, self.body, self._partial = b"", None, None
        self._regulate()
        if self._hung_up:
            self.socket.close()
        elif not self.socket.is_closing():
            self.socket.write_eof()

    def eof_received(self) -> bool:
        """A client that has only shut its sending side still gets its answers."""
        self.flush()
        if self.body is not None:
            self.body.hang_up()
        has_asked = self.state is _BUSY or END in self.unread
        if not has_asked or (self.body is not None and not self.body.complete):
            return False
        self._hung_up = True
        asyncio.get_running_loop().call_later(_AFTER_HANG_UP, self._end_if_gone, self._writes)
        return True

    def _end_if_gone(self, writes_at_hang_up: int) -> None:
        """Only a write tells a client that has left from one that listens: the first answers it with a reset.

        Before a response there is always a byte to write, since every head starts alike. Within one there is
        none, and a client that hangs up there is taken to have left. A tunnel's upstream decides for itself.
        """
        if self.socket.is_closing():
            return
        is_tunnel = self.body is not None and self.body.endless
        is_silent = self._writes == writes_at_hang_up and self.writable is None
        is_untried = is_silent and self.state is _BUSY and not is_tunnel
        if sockets.is_broken(self.socket) or (is_untried and self.responding):
            sockets.reset(self.socket)
            return
        if is_untried:
            self.write(b"H")
            self._probed = True
        asyncio.get_running_loop().call_later(_LOOK_FOR_RESET_EVERY, self._end_if_gone, writes_at_hang_up)

    async def cut(self) -> None:
        """End with a reset, which no client can take for the end of a body."""
        await asyncio.sleep(0)  # what has been written leaves first
        if not self._lost:
            sockets.reset(self.socket)

    def cancel(self) -> None:
        """A task that is cancelled before it has begun never runs, and so would never `finish`."""
        if self._handler is not None:
            asyncio.get_running_loop().call_soon(self._handler.cancel)

    def connection_lost(self, exc: BaseException | None) -> None:
        self._lost, self.state, self.unread = True, _CLOSING, b""
        body, self.body = self.body, None
        if self.binding is not None:
            self.binding.end()
        self._let_go()
        settle(self.writable, None)
        if self._handler is None:
            if body is not None:  # an upload that went on after its answer
                body.fail(Reason.BAD_REQUEST)
            self.context.closed(self)
        elif not self._outlives_client or (body is not None and not body.complete):
            self.cancel()
        else:  # an event stream has no timeout of its own, and might stay silent for ever
            patience = self.context.settings.upstream_timeout if self.responding else math.inf
            self._deadline = self._now() + patience

    def sweep(self, now: float) -> None:
        if self._lost:
            if now >= self._deadline:
                self.cancel()
            return
        unsent = sockets.unsent(self.socket)
        if unsent and self.state is _IDLE and self._partial is None:  # it is still reading its answer
            self._deadline = now + self._idle_timeout
        if unsent != self._unsent or not unsent:
            self._unsent, self._moved_at = unsent, now
        elif now - self._moved_at >= self.context.settings.client_timeout:
            self.context.stats.refusals[Reason.CLIENT_TIMEOUT] += 1
            sockets.reset(self.socket)
        if now < self._deadline:
            return
        self._deadline = math.inf
        if self.state is _BUSY and self.body is not None:
            self.body.fail(Reason.CLIENT_TIMEOUT)
        elif self._partial is not None:
            self.refuse(Reason.CLIENT_TIMEOUT)
        else:
            self.socket.close()

"""One client connection: aiohttp's handler, with deadlines, back-pressure and errors of our own.

A connection has one deadline, for whatever it is waiting on its client to do. `Listener.sweep` checks
it once a second, so no request pays for a timer.
"""

import asyncio
import math
import socket
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from aiohttp import StreamReader, web
from aiohttp.http_exceptions import LineTooLong

from proxy import logs
from proxy.config import Settings
from proxy.engine import replies
from proxy.metrics import ProcessStats
from proxy.rules.reasons import Reason
from proxy.rules.request import Request
from proxy.tasks import settle
from proxy.upstream.binding import Binding
from proxy.upstream.reader import MOST_HEADER_LINES

ONE_WRITE = 16 * 1024  # up to this size, joining a body to its head is cheaper than writing both
_LINGER = 2.0
_AFTER_HANG_UP = 1.0


class ClientError(Exception):
    def __init__(self, reason: Reason) -> None:
        super().__init__(reason.meaning)
        self.reason = reason


class Sent(web.StreamResponse):
    """Stands for a response that has been written to the socket already."""

    def __init__(self, keep_alive: bool) -> None:
        super().__init__()
        self._stays_open = keep_alive

    @property
    def keep_alive(self) -> bool:
        return self._stays_open

    async def prepare(self, request: web.BaseRequest) -> None:
        return None

    async def write_eof(self, data: bytes = b"") -> None:
        return None


KEEP, CLOSE = Sent(True), Sent(False)


@dataclass(slots=True)
class Context:
    """What the listener gives each of its connections."""

    server: web.Server
    settings: Settings
    stats: ProcessStats
    now: Callable[[], float]
    opened: Callable[["Connection"], None]
    closed: Callable[["Connection"], None]


class Connection(web.RequestHandler):
    def __init__(self, context: Context) -> None:
        limit = context.settings.max_header_size
        super().__init__(
            context.server,
            loop=asyncio.get_running_loop(),
            keepalive_timeout=1e9,  # aiohttp cannot see the lane's requests, so idleness is judged here
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            max_line_size=limit,
            max_field_size=limit,
            max_headers=MOST_HEADER_LINES,
            read_bufsize=2**16,
            lingering_time=context.settings.client_timeout,  # many read no answer until they have sent all
        )
        self.context = context
        self.address = b""
        self.deadline = math.inf
        self.busy = False  # a request is being handled
        self.queued = 0  # requests that have been parsed and wait for the handler
        self.between = True  # the tap knows that the next byte starts a request
        self.in_head = False  # a request has begun to arrive, and none is being handled
        self.ending = False  # no further request will be answered
        self.draining = False  # the process is stopping, so the next answer is the last
        self.hung_up = False
        self.binding: Binding | None = None  # once it has logged in by NTLM or Negotiate
        self.body: StreamReader | None = None  # of the request being handled
        self.read_ahead: tuple[object, Request] | None = None  # by the lane, with its raw headers
        self.writable: asyncio.Future[None] | None = None  # set while the client is behind
        self._unsent, self._moved_at = 0, 0.0
        self._writes = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.socket = cast(asyncio.Transport, transport)
        self.address = str((transport.get_extra_info("peername") or [""])[0]).encode()
        self.deadline = self.context.now() + self.context.settings.idle_timeout
        self.context.opened(self)

    def connection_lost(self, exc: BaseException | None) -> None:
        self.ending, self.body = True, None
        self.context.closed(self)
        if self.binding is not None:
            self.binding.end()
        settle(self.writable, None)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self.ending and not self.busy and self.body is None:
            return
        if data and not self.busy and not self.in_head:
            self.in_head, self.deadline = True, self.context.now() + self.context.settings.client_timeout
        super().data_received(data)

    def eof_received(self) -> bool:  # type: ignore[override]
        """A client that has only shut its sending side still gets its answers, if they come soon."""
        if self.ending or not (self.busy or self.queued) or (self.body and not self.body.is_eof()):
            return False
        self.hung_up = True
        self._close_if_quiet(-1)
        return True

    def _close_if_quiet(self, writes: int) -> None:
        if self.socket.is_closing():
            return
        if writes == self._writes and self.writable is None:
            self.socket.close()
        else:
            asyncio.get_running_loop().call_later(_AFTER_HANG_UP, self._close_if_quiet, self._writes)

    def pause_writing(self) -> None:
        self.writable = asyncio.get_running_loop().create_future()

    def resume_writing(self) -> None:
        settle(self.writable, None)
        self.writable, self._unsent = None, 0

    def write(self, head: bytes, body: bytes = b"") -> None:
        if self.socket.is_closing():
            raise ConnectionResetError
        self._writes += 1
        if len(body) <= ONE_WRITE:
            self.socket.write(head + body)
        else:
            self.socket.writelines((head, body))

    async def cut(self) -> None:
        """End with a reset, which no client can take for the end of a body."""
        await asyncio.sleep(0)  # what has been written leaves first
        if not self.socket.is_closing():
            linger = struct.pack("ii", 1, 0)
            self.socket.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
            self.socket.abort()

    def bind(self) -> None:
        if self.binding is None:
            self.binding = Binding(self._end_with_upstream)

    def _end_with_upstream(self) -> None:
        """The login is gone. A request that is queued is dropped, as it would be by the upstream."""
        self.ending = True
        if not self.busy:
            self.socket.close()

    def begin(self, body: StreamReader | None) -> None:
        self.busy, self.in_head, self.deadline, self.body = True, False, math.inf, body
        self.queued = max(0, self.queued - 1)

    def finish(self, keep_alive: bool) -> web.StreamResponse:
        self.busy, self.deadline = False, self.context.now() + self.context.settings.idle_timeout
        if self.body is not None and self.body.is_eof():
            self.body = None
        if not keep_alive or (self.hung_up and not self.queued):
            self.ending = True
        if self.ending and self.body is not None and not self.socket.is_closing():
            self.socket.write_eof()  # the rest of the body is read and dropped, but the answer is over
        return CLOSE if self.ending else KEEP

    def refuse(self, reason: Reason) -> None:
        """Answer with an error and end. Closing at once could reset the connection before it is read."""
        self.context.stats.refusals[reason] += 1
        self.ending, self.in_head, self.body = True, False, None
        self.deadline = self.context.now() + _LINGER
        if not self.socket.is_closing():
            reply = replies.error(reason)
            self.write(reply.head + b"Connection: close\r\n\r\n", reply.body)
            self.socket.write_eof()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """aiohttp's own would echo and log the offending bytes, which may be a credential."""
        if status != 400:
            logs.bug("a request failed", exc or RuntimeError())
            self.socket.abort()
            return CLOSE
        if not self.ending:
            too_large = isinstance(exc, LineTooLong) or "Too many headers" in (message or "")
            self.refuse(Reason.HEAD_TOO_LARGE if too_large else Reason.BAD_REQUEST)
        return KEEP  # until the client has read the answer, or the deadline

    def log_exception(self, *args: Any, **kw: Any) -> None:
        """aiohttp reads on after an early answer, and so meets the error that ended the request's body."""
        if not isinstance(kw.get("exc_info"), ClientError):
            super().log_exception(*args, **kw)

    def sweep(self, now: float) -> None:
        unsent = self.socket.get_write_buffer_size()
        if unsent != self._unsent or not unsent:
            self._unsent, self._moved_at = unsent, now
        elif now - self._moved_at >= self.context.settings.client_timeout:
            self.context.stats.refusals[Reason.CLIENT_TIMEOUT] += 1
            self.socket.abort()
        if now < self.deadline:
            return
        self.deadline = math.inf
        if self.busy and self.body is not None:
            self.body.set_exception(ClientError(Reason.CLIENT_TIMEOUT))
        elif self.in_head and not self.queued:
            self.refuse(Reason.CLIENT_TIMEOUT)
        elif not self.queued:
            self.socket.close()

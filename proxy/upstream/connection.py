"""One HTTP/1.1 connection to the upstream, and the exchanges that it carries one after another.

aiohttp's client is not used because it cannot be made transparent: it drops header bytes that are
not UTF-8 and a bare `?`, swallows interim responses, resends requests, and takes a reset for the end
of a body.
"""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass

from proxy.rules.fields import Fields, Headers
from proxy.rules.reasons import Reason
from proxy.tasks import settle
from proxy.upstream.channel import Channel
from proxy.upstream.reader import MalformedResponse, ResponseReader
from proxy.upstream.tls import TlsSession

Interim = Callable[[int, bytes, Headers], None]

_HIGH_WATER = 64 * 1024
_CONTINUE_SECONDS = 1.0  # then the body is sent all the same, as curl does
_LOOKS_PER_TIMEOUT = 16  # at whether the upstream is still reading an upload


class UpstreamError(Exception):
    def __init__(self, reason: Reason, cause: str = "") -> None:
        super().__init__(cause or reason.meaning)
        self.reason = reason


class Abandoned(UpstreamError):
    """The exchange was closed on this side, which says nothing of the upstream's health."""


@dataclass(slots=True)
class Upload:
    """A request's body that is still arriving from the client."""

    parts: AsyncIterator[bytes]
    chunked: bool
    expects_continue: bool


class Exchange:
    """One request and its response. It gives its connection back at the body's end, or when closed."""

    __slots__ = (
        "_buffered",
        "_error",
        "_failure",
        "_has_body",
        "_interim",
        "_parts",
        "_waiter",
        "connection",
        "done",
        "fields",
        "framed",
        "headers",
        "method",
        "phrase",
        "reader",
        "secrets",
        "status",
        "timeout",
    )

    def __init__(
        self, connection: "Connection", method: str, has_body: bool, interim: Interim | None
    ) -> None:
        self.status = 0  # until the head has arrived
        self.phrase = b""
        self.headers: Headers = ()  # end-to-end
        self.fields: Fields = {}
        self.framed = True  # False if only the connection's end ends the body
        self.done = False  # the whole body has arrived; one that may have been cut raises instead
        self.secrets: Sequence[bytes] = ()  # of ours, which the request had and the body may repeat
        self.timeout: float | None = connection.timeout
        self.connection = connection
        self.reader = ResponseReader(method == "HEAD", connection.head_limit)
        self.method, self._has_body, self._interim = method, has_body, interim
        self._parts: list[bytes] = []
        self._buffered = 0
        self._failure: Reason | None = None
        self._error: BaseException | None = None  # until raised: its traceback would then make a cycle
        self._waiter: asyncio.Future[None] | None = None

    @property
    def upgrade(self) -> bytes:
        return self.reader.hop_fields.get(b"upgrade", b"").partition(b"\n")[0]

    def take(self) -> bytes:
        """Whatever has arrived of the body."""
        data = b"".join(self._parts)
        self._parts, self._buffered = [], 0
        return data

    async def read(self) -> bytes:
        """The next part of the body; empty at its end."""
        while not self._parts and not self.done:
            await self.more()
        return self.take()

    def close(self) -> None:
        if not self.done:
            self.fail(Abandoned(Reason.UPSTREAM_BROKEN, "abandoned"))

    def more(self) -> "asyncio.Future[None]":
        """Done once something has arrived or gone wrong. What has gone wrong is raised by the next call."""
        if self._failure is not None:
            try:
                raise self._error or UpstreamError(self._failure)
            finally:
                self._error = None
        self.connection.resume()  # only now, so that a slow client's stream is buffered once and not twice
        self._waiter = self.connection.loop.create_future()
        if self.timeout:
            self.connection.expect_within(self.timeout)
        return self._waiter

    # What its connection calls.

    @property
    def awaited(self) -> bool:
        return bool(self.timeout) and self._waiter is not None and not self._waiter.done()

    def feed(self, data: bytes) -> None:
        reader, fault = self.reader, None
        try:
            reader.feed(data)
        except MalformedResponse as error:
            fault = str(error)
        if reader.interims:
            self._pass_interims()
        if reader.status and not self.status:
            self.status, self.phrase, self.framed = reader.status, reader.phrase, reader.framed
            self.headers, self.fields = reader.headers, reader.fields
        if reader.body:
            self._parts.append(part := b"".join(reader.body))
            reader.body.clear()
            self._buffered += len(part)
        if fault is not None:
            self.fail(UpstreamError(Reason.UPSTREAM_BROKEN, fault))
        elif reader.complete and not self._is_upload_wanted():
            self.succeed()
        else:
            if self._buffered > _HIGH_WATER:
                self.connection.pause()
            settle(self._waiter, None)  # also within a head: the upstream is not silent

    def _pass_interims(self) -> None:
        for interim in self.reader.interims:
            if interim.status == 100:
                self.connection.continue_upload()
            elif self._interim is not None:
                self._interim(*interim)
        self.reader.interims.clear()

    def _is_upload_wanted(self) -> bool:
        """An answer that comes early ends the upload only if it is a refusal (RFC 9112 §9.5)."""
        connection = self.connection
        return connection.uploading and (self.status < 300 or (connection.bound and self.reader.persistent))

    def _is_body_read(self) -> bool:
        """A body that the upstream left unread would pass for the start of another client's request.

        Many servers overlook the body of a request that they refuse, or whose method needs none.
        """
        return self.status < 300 and self.method not in ("GET", "HEAD", "OPTIONS", "TRACE", "DELETE")

    def succeed(self) -> None:
        self.done = True
        is_clean = not self._has_body or self.connection.bound or self._is_body_read()
        self._end(self.reader.persistent and is_clean)

    def fail(self, error: BaseException) -> None:
        if self._failure is not None or self.done:
            return
        if self.reader.complete:  # only the upload was left, and the answer stands
            self.done = True
        else:
            self._failure = error.reason if isinstance(error, UpstreamError) else Reason.UPSTREAM_BROKEN
            self._error = error
        self._end(reusable=False)

    def lost(self, fault: str | None) -> None:
        # What follows a 101 has framing of its own.
        if not self.framed and (fault is None or self.status == 101):
            self.succeed()
        else:
            self.fail(UpstreamError(Reason.UPSTREAM_BROKEN, fault or "the connection ended too soon"))

    def _end(self, reusable: bool) -> None:
        self._interim = None
        self.connection.finish(self, reusable)
        settle(self._waiter, None)


class Connection(Channel):
    def __init__(
        self,
        sock: socket.socket,
        tls: TlsSession | None,
        head_limit: int,
        timeout: float,
        on_finish: Callable[["Connection", Exchange], None],
    ) -> None:
        super().__init__(sock, tls)
        self.head_limit, self.timeout = head_limit, timeout
        self.exchange: Exchange | None = None
        self.bound = False  # it serves one client's connection, and no other
        self.persistent = True  # False: it closes after its exchange
        self.fault: str | None = None  # with which the upstream ended it
        self.on_close: Callable[[], None] | None = None
        self._on_finish = on_finish
        self._due = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._next_look: asyncio.TimerHandle | None = None
        self._upload: asyncio.Task[None] | None = None
        self._awaits_client = False
        self._go_ahead: asyncio.Future[None] | None = None  # set while the upload waits for 100 Continue

        # The pool's.
        self.reused = False
        self.generation = 0
        self.retires_at = self.idle_since = self.idle_until = 0.0

    def begin(
        self, method: str, message: bytes, has_body: bool, upload: Upload | None, interim: Interim | None
    ) -> Exchange:
        self.exchange = exchange = Exchange(self, method, has_body, interim)
        self.write(message)
        if upload is not None:  # beside the response, which may begin before the body has been sent
            self._go_ahead = self.loop.create_future() if upload.expects_continue else None
            self._upload = self.loop.create_task(self._send_body(upload))
        return exchange

    def finish(self, exchange: Exchange, reusable: bool) -> None:
        upload, self.exchange, self._upload = self._upload, None, None
        if upload is not None:
            upload.cancel()
        if self._next_look is not None:
            self._next_look.cancel()
            self._next_look = None
        if reusable and self.persistent and upload is None:
            self.resume()
        else:
            self.close()
        self._on_finish(self, exchange)

    def close_when_idle(self) -> None:
        self.persistent = False
        if self.exchange is None:
            self.close()

    def close(self) -> None:
        super().close()
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        on_close, self.on_close = self.on_close, None
        if on_close is not None:
            on_close()

    def received(self, data: bytes) -> None:
        if self.exchange is None:
            self.close()  # these bytes would pass for the next response
        else:
            self.exchange.feed(data)

    def ended(self, fault: str | None) -> None:
        self.fault = fault
        self.close()
        if self.exchange is not None:
            self.exchange.lost(fault)

    # Sending a body.

    @property
    def uploading(self) -> bool:
        return self._upload is not None and self._go_ahead is None

    def continue_upload(self) -> None:
        settle(self._go_ahead, None)
        self._go_ahead = None

    async def send(self, data: bytes) -> None:
        self.write(data)
        self._due = self.loop.time() + self.timeout
        await self.drained()

    async def _send_body(self, upload: Upload) -> None:
        try:
            self._awaits_client = True
            if self._go_ahead is not None:
                await asyncio.wait([self._go_ahead], timeout=_CONTINUE_SECONDS)
                self._go_ahead = None
            async for part in upload.parts:
                self._awaits_client = False
                if self._next_look is None:
                    self._look_again(0)
                await self.send(b"%x\r\n%b\r\n" % (len(part), part) if upload.chunked else part)
                self._awaits_client = True
            self._awaits_client = False
        except Exception as error:
            if self.exchange is not None:
                self.exchange.fail(error)
            return
        await self.send(b"0\r\n\r\n" if upload.chunked else b"")
        await self.flushed()  # if the answer has come already, the connection may be closed next
        self._upload = None
        if self.exchange is not None and self.exchange.reader.complete:
            self.exchange.succeed()

    # The timeout.

    def expect_within(self, seconds: float) -> None:
        """One timer serves many requests: when it rings early, it is set again."""
        self._due = self.loop.time() + seconds
        if self._timer is None:
            self._timer = self.loop.call_later(seconds, self._ring)

    def _look_again(self, unsent: int) -> None:
        self._next_look = self.loop.call_later(self.timeout / _LOOKS_PER_TIMEOUT, self._look, unsent)

    def _look(self, before: int) -> None:
        """The kernel takes megabytes of an upload at once, so only its count shows a slow reader at work."""
        self._next_look, unsent = None, self.unsent()
        if unsent != before:
            self._due = self.loop.time() + self.timeout
        if unsent:
            self._look_again(unsent)

    def _ring(self) -> None:
        self._timer, exchange = None, self.exchange
        if exchange is None or not exchange.awaited:
            return
        left = self.timeout if self._awaits_client else self._due - self.loop.time()
        if left > 0.001:
            self.expect_within(left)
        else:
            exchange.fail(UpstreamError(Reason.UPSTREAM_TIMEOUT))

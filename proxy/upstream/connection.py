"""One HTTP/1.1 connection to the upstream, parsed by httptools.

aiohttp's client is not used because it cannot be made transparent: it drops header bytes that are
not UTF-8 and a bare `?`, swallows interim responses, resends requests, and takes a reset for the end
of a body.
"""

import asyncio
import re
from collections.abc import AsyncIterator, Callable
from typing import cast

import httptools

from proxy.rules.fields import Fields, Headers, end_to_end, index
from proxy.rules.reasons import Reason
from proxy.tasks import settle

Interim = Callable[[int, bytes, Headers], None]

_HIGH_WATER = 256 * 1024
_CONTROL = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")


class UpstreamError(Exception):
    def __init__(self, reason: Reason, cause: str = "") -> None:
        super().__init__(cause or reason.meaning)
        self.reason = reason


class Exchange:
    """One request and its response. It gives its connection back at the body's end, or when closed."""

    def __init__(self, connection: "Connection", to_head: bool, interim: Interim | None) -> None:
        self.status = 0  # until the head has arrived
        self.phrase = b""
        self.headers: Headers = []  # end-to-end
        self.fields: Fields = {}
        self.upgrade = b""
        self.framed = True  # False if only the connection's end ends the body
        self.done = False
        self.heard = 0  # bytes
        self.timeout: float | None = connection.timeout
        self.connection = connection
        self.reusable = False
        self._to_head, self._interim = to_head, interim
        self._lines: list[tuple[bytes, bytes]] = []
        self._chunks: list[bytes] = []
        self._buffered = 0
        self._failure: Reason | None = None
        self._error: BaseException | None = None  # until raised: its traceback would then make a cycle
        self._waiter: asyncio.Future[None] | None = None
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)
        self._parser.set_dangerous_leniencies(
            lenient_optional_cr_before_lf=True, lenient_spaces_after_chunk_size=True
        )

    async def head(self) -> None:
        while not self.status:
            await self._more()

    def take(self) -> bytes:
        """Whatever has arrived of the body."""
        data = b"".join(self._chunks)
        if self._buffered > _HIGH_WATER and self.connection.exchange is self:
            self.connection.transport.resume_reading()
        self._chunks, self._buffered = [], 0
        return data

    async def read(self) -> bytes:
        """The next part of the body; empty at its end."""
        while not self._chunks and not self.done:
            await self._more()
        return self.take()

    def close(self) -> None:
        if not self.done:
            self.fail(UpstreamError(Reason.UPSTREAM_BROKEN, "abandoned"))

    async def _more(self) -> None:
        if self._failure is not None:
            try:
                raise self._error or UpstreamError(self._failure)
            finally:
                self._error = None
        self._waiter = self.connection.loop.create_future()
        if self.timeout:
            self.connection.expect_within(self.timeout)
        await self._waiter

    @property
    def awaited(self) -> bool:
        return bool(self.timeout) and self._waiter is not None and not self._waiter.done()

    def fail(self, error: BaseException) -> None:
        if self._failure is None and not self.done:
            self._failure = error.reason if isinstance(error, UpstreamError) else Reason.UPSTREAM_BROKEN
            self._error, self.reusable = error, False
            self._end()

    def _end(self) -> None:
        self._parser = None
        self.connection.finish(self)
        settle(self._waiter, None)

    def feed(self, data: bytes) -> None:
        self.heard += len(data)
        try:
            if self._parser is None:
                self.on_body(data)
            else:
                self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            self._parser = None
            self.on_body(data[upgrade.args[0] :])
        except httptools.HttpParserError as error:
            self.reusable = False
            self.fail(UpstreamError(Reason.UPSTREAM_BROKEN, str(error.__context__ or error)))
        if self.done:
            self._end()
        elif not self.status and self.heard > self.connection.head_limit:
            self.fail(UpstreamError(Reason.UPSTREAM_BROKEN, "the head is larger than max_header_size"))
        elif self.status:
            settle(self._waiter, None)

    def lost(self, error: BaseException | None) -> None:
        if self.status and not self.framed and error is None:
            self.done = True
            self._end()
        else:
            self.fail(UpstreamError(Reason.UPSTREAM_BROKEN, "the connection ended before the response did"))

    # The parser's callbacks.

    def on_message_begin(self) -> None:
        if self.done:
            raise ValueError("bytes follow the response")
        self.phrase, self._lines = b"", []

    def on_status(self, phrase: bytes) -> None:
        self.phrase += phrase

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.status:  # trailers are dropped
            self._lines.append((name, value.rstrip(b" \t")))

    def on_headers_complete(self) -> None:
        assert self._parser is not None
        status, fields = self._parser.get_status_code(), index(self._lines)
        if self.heard > self.connection.head_limit < sum(len(n) + len(v) + 4 for n, v in self._lines):
            raise ValueError("the head is larger than max_header_size")
        if not 100 <= status <= 999 or _CONTROL.search(self.phrase):
            raise ValueError("the status line is malformed")
        if fields.get(b"transfer-encoding", b"chunked").lower() != b"chunked":
            raise ValueError("the transfer coding is not chunked")
        self.headers, self.fields = end_to_end(self._lines, fields)
        if status < 200 and status != 101:
            if self._interim is not None and status != 100:
                self._interim(status, self.phrase, self.headers)
            return
        self.status, self.reusable = status, self._parser.should_keep_alive()
        if status == 101:
            self.upgrade, self.framed, self.reusable = fields.get(b"upgrade", b""), False, False
        elif self._to_head or status in (204, 304):
            self.done = True
        else:
            self.framed = b"content-length" in fields or b"transfer-encoding" in fields

    def on_body(self, data: bytes) -> None:
        if self.done:
            self.reusable = False
        elif data:
            self._chunks.append(data)
            self._buffered += len(data)
            if self._buffered > _HIGH_WATER:
                self.connection.transport.pause_reading()

    def on_message_complete(self) -> None:
        self.done = self.status >= 200


class Connection(asyncio.Protocol):
    def __init__(
        self, head_limit: int, timeout: float, on_finish: Callable[["Connection", bool], None]
    ) -> None:
        self.head_limit, self.timeout = head_limit, timeout
        self.loop = asyncio.get_running_loop()
        self.exchange: Exchange | None = None
        self.idle_since = 0.0
        self._awaits_client = False
        self._due = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._on_finish = on_finish
        self._upload: asyncio.Task[None] | None = None
        self._writable: asyncio.Future[None] | None = None

    def expect_within(self, seconds: float) -> None:
        """One timer serves many requests: when it rings early, it is set again."""
        self._due = self.loop.time() + seconds
        if self._timer is None:
            self._timer = self.loop.call_later(seconds, self._ring)

    def _ring(self) -> None:
        self._timer, exchange = None, self.exchange
        if exchange is None or not exchange.awaited:
            return
        left = self.timeout if self._awaits_client else self._due - self.loop.time()
        if left > 0.001:
            self.expect_within(left)
        else:
            exchange.fail(UpstreamError(Reason.UPSTREAM_TIMEOUT))

    async def send(self, data: bytes) -> None:
        self.transport.write(data)
        self._due = self.loop.time() + self.timeout
        if self._writable is not None:
            await self._writable

    def begin(self, request: bytes, to_head: bool, interim: Interim | None) -> Exchange:
        self.exchange = Exchange(self, to_head, interim)
        self.transport.write(request)
        return self.exchange

    def upload(self, body: AsyncIterator[bytes], chunked: bool) -> None:
        """Runs beside the response, which may begin before the body has been sent."""
        self._upload = self.loop.create_task(self._send_body(body, chunked))

    async def _send_body(self, body: AsyncIterator[bytes], chunked: bool) -> None:
        try:
            self._awaits_client = True
            async for part in body:
                self._awaits_client = False
                if self.transport.is_closing():
                    return
                await self.send(b"%x\r\n%b\r\n" % (len(part), part) if chunked else part)
                self._awaits_client = True
            if chunked:
                self.transport.write(b"0\r\n\r\n")
            self._awaits_client, self._upload = False, None
        except Exception as error:
            if self.exchange is not None:
                self.exchange.fail(error)

    def finish(self, exchange: Exchange) -> None:
        if self.exchange is not exchange:
            return
        self.exchange = None
        reusable = exchange.reusable and self._upload is None and not self.transport.is_closing()
        if reusable:
            self.transport.resume_reading()
        else:
            self.transport.abort()
            upload, self._upload = self._upload, None
            if upload is not None:
                upload.cancel()
        self._on_finish(self, reusable)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self.exchange is None:
            self.transport.abort()  # these bytes would pass for the next response
        else:
            self.exchange.feed(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._timer is not None:
            self._timer.cancel()
        if self.exchange is not None:
            self.exchange.lost(exc)

    def pause_writing(self) -> None:
        self._writable = self.loop.create_future()

    def resume_writing(self) -> None:
        settle(self._writable, None)
        self._writable = None

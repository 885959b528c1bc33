"""The upstream: a pool of connections to one fixed address, and the requests that are sent over it."""

import asyncio
import ssl
from collections import deque
from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass
from typing import Protocol

from proxy import logs
from proxy.config import Settings
from proxy.config.files import client_context
from proxy.rules.fields import Fields, Headers, serialise
from proxy.rules.keys import text_bytes
from proxy.rules.paths import local_reference
from proxy.rules.reasons import Reason
from proxy.upstream.connection import Connection, Exchange, Interim, UpstreamError

_QUEUE_SECONDS = 1.0
_IDLE_SECONDS = 30.0
# A request that cannot be sent twice avoids connections that the upstream may be about to close.
_IDLE_SECONDS_ONCE_ONLY = 1.0
_OURS = frozenset((b"host", b"content-length", b"expect"))
_APPENDED = frozenset((b"via", b"x-forwarded-for"))


class Request(Protocol):
    """What is forwarded of a client's request."""

    target: str
    headers: Headers  # end-to-end
    fields: Fields
    body: bytes | None  # None if it has yet to be read from the client


@dataclass(slots=True)
class Client:
    """What the upstream request needs of the client's connection."""

    address: bytes = b""
    body: AsyncIterator[bytes] | None = None  # where the request's is None
    interim: Interim | None = None


class Upstream:
    def __init__(self, settings: Settings) -> None:
        assert settings.upstream is not None
        self.url = settings.upstream
        self.under_way = 0
        self._settings = settings
        self._tls = client_context(settings, "upstream") if self.url.tls else None
        self._host, self._base = self.url.authority.encode(), self.url.base.encode()
        self._replaced = _OURS | _APPENDED if settings.proxy_headers else _OURS
        self._idle: deque[Connection] = deque()
        self._slots = asyncio.Semaphore(settings.max_upstream_requests)
        self._loop = asyncio.get_running_loop()

    async def send(
        self,
        method: str,
        request: Request,
        client: Client,
        omit: Collection[bytes],
        extra: Headers,
        *,
        safe: bool,
    ) -> Exchange:
        """Returns once the response's head has arrived. The caller reads the body or closes it.

        The headers named in `omit` are left out, and `extra` are added. Only a `safe` request is ever resent.
        """
        message = self._serialised(request, client, method, omit, extra)
        repeatable = client.body is None and safe
        longest_idle = _IDLE_SECONDS if repeatable else _IDLE_SECONDS_ONCE_ONLY
        while True:
            connection, reused = await self._connection(longest_idle)
            exchange = connection.begin(message, method == "HEAD", client.interim)
            if client.body is not None:
                connection.upload(client.body, chunked=b"content-length" not in request.fields)
            try:
                await exchange.head()
            except BaseException as error:
                exchange.close()
                if not isinstance(error, UpstreamError):
                    raise
                if reused and repeatable and not exchange.heard and error.reason is Reason.UPSTREAM_BROKEN:
                    longest_idle = -1  # it was closed while idle; once more, on a new one
                    continue
                logs.warning_sometimes("the upstream failed", reason=error.reason, cause=str(error))
                raise
            if b"location" in exchange.fields or b"content-location" in exchange.fields:
                self._localise(exchange)
            return exchange

    def _serialised(
        self, request: Request, client: Client, method: str, omit: Collection[bytes], extra: Headers
    ) -> bytes:
        fields, replaced = request.fields, self._replaced
        host = fields.get(b"host", self._host) if self._settings.preserve_host else self._host
        lines = [
            line for line in request.headers if (name := line[0].lower()) not in replaced and name not in omit
        ]
        lines += extra
        if self._settings.proxy_headers:
            for name, own in ((b"Via", b"1.1 bestby"), (b"X-Forwarded-For", client.address)):
                if earlier := fields.get(name.lower()):
                    own = earlier.replace(b"\n", b", ") + (own and b", " + own)
                if own:
                    lines.append((name, own))
        if request.body is None:
            length = fields.get(b"content-length")
            lines.append((b"Content-Length", length) if length else (b"Transfer-Encoding", b"chunked"))
        elif request.body or b"content-length" in fields or method in ("POST", "PUT", "PATCH"):
            lines.append((b"Content-Length", b"%d" % len(request.body)))
        target = b"*" if request.target == "*" else self._base + text_bytes(request.target)
        parts = (method.encode(), target, host, serialise(lines), request.body or b"")
        return b"%b %b HTTP/1.1\r\nHost: %b\r\n%b\r\n%b" % parts

    def _localise(self, exchange: Exchange) -> None:
        """A redirect to the upstream's own address must lead back through the proxy."""
        lines = list(exchange.headers)
        for at, (name, value) in enumerate(lines):
            if name.lower() in (b"location", b"content-location"):
                local = local_reference(value.decode("latin-1"), self.url)
                if local is not None:
                    lines[at] = (name, local.encode("latin-1"))
                    exchange.fields[name.lower()] = lines[at][1]
        exchange.headers = lines

    async def _connection(self, longest_idle: float) -> tuple[Connection, bool]:
        if self._slots.locked():
            try:
                async with asyncio.timeout(_QUEUE_SECONDS):
                    await self._slots.acquire()
            except TimeoutError:
                raise UpstreamError(Reason.UPSTREAM_BUSY) from None
        else:
            await self._slots.acquire()
        self.under_way += 1
        while self._idle and self._loop.time() - self._idle[-1].idle_since <= longest_idle:
            if not (connection := self._idle.pop()).transport.is_closing():
                return connection, True
        try:
            return await self._connect(), False
        except BaseException:
            self._free_slot()
            raise

    async def _connect(self) -> Connection:
        settings, address = self._settings, self.url.address
        connection = Connection(settings.max_header_size, settings.upstream_timeout, self._finished)
        try:
            async with asyncio.timeout(settings.connect_timeout):
                await self._loop.create_connection(
                    lambda: connection, address.host, address.port, ssl=self._tls
                )
            if connection.transport.is_closing():
                raise ConnectionResetError("the connection was closed at once")
        except OSError as error:
            reason = Reason.UPSTREAM_TLS if isinstance(error, ssl.SSLError) else Reason.UPSTREAM_UNREACHABLE
            reason = Reason.UPSTREAM_TIMEOUT if isinstance(error, TimeoutError) else reason
            logs.warning_sometimes("the upstream failed", reason=reason, cause=str(error))
            raise UpstreamError(reason) from None
        return connection

    def _free_slot(self) -> None:
        self.under_way -= 1
        self._slots.release()

    def _finished(self, connection: Connection, reusable: bool) -> None:
        self._free_slot()
        if reusable:
            connection.idle_since = self._loop.time()
            self._idle.append(connection)

    def close_idle(self, longer_than: float = _IDLE_SECONDS) -> None:
        while self._idle and self._loop.time() - self._idle[0].idle_since >= longer_than:
            self._idle.popleft().transport.abort()

"""One request that the hit lane has not answered: hand it to the engine, and write the reply."""

import asyncio
from collections.abc import AsyncIterator, Awaitable
from contextlib import suppress
from dataclasses import dataclass

from proxy import logs
from proxy.config.settings import Post
from proxy.engine import replies
from proxy.engine.engine import Engine
from proxy.engine.replies import Reply
from proxy.engine.routes import Routes
from proxy.rules.fields import Headers, serialise
from proxy.rules.paths import loose_path, origin_form, plain_path
from proxy.rules.reasons import Reason
from proxy.rules.request import Request
from proxy.server import sockets, tunnel
from proxy.server.access import AccessLog
from proxy.server.body import Body
from proxy.server.connection import Connection
from proxy.server.head import ClientError, Head, parse_head
from proxy.upstream.binding import logs_in_connection
from proxy.upstream.client import Client
from proxy.upstream.connection import UpstreamError

_LARGEST_KEYED_BODY = 2**20


@dataclass(slots=True)
class Handlers:
    """Starts a handler for each request, and holds the parts that they use."""

    engine: Engine
    routes: Routes
    access_log: AccessLog | None
    base: str  # the upstream's base path

    def take(self, connection: Connection, raw: bytes) -> None:
        self.start(connection, parse_head(raw), None)

    def start(self, connection: Connection, head: Head, request: Request | None) -> None:
        """`request` is the head's, if that has been read already."""
        body = connection.expect_body(head.body_length) if head.body_length else None
        connection.begin(Handler(self, connection, head, body).run(request))

    def target(self, head: Head) -> str | None:
        """The target to forward; None if it is not one within the upstream's URL."""
        if head.target == "*":
            return head.target if head.method == "OPTIONS" else None
        target = None if head.method == "CONNECT" else origin_form(head.target)
        if target is not None and self.base:
            _, climbs_out = loose_path(plain_path(target.partition("?")[0]))
            return None if climbs_out else target
        return target


class Handler:
    __slots__ = ("_answered", "_body", "_buffered", "_connection", "_handlers", "_head", "_sent")

    def __init__(self, handlers: Handlers, connection: Connection, head: Head, body: Body | None) -> None:
        self._handlers, self._connection, self._head, self._body = handlers, connection, head, body
        self._answered = False
        self._sent = self._buffered = 0

    async def run(self, request: Request | None) -> None:
        connection, head, log = self._connection, self._head, self._handlers.access_log
        began, keep_alive, reply = connection.context.now(), False, None
        try:
            try:
                client = Client(connection.address, None, self._interim)
                request = request or await self._read(client)
                reply = await self._respond(request, client)
            except Exception as error:
                reply, head.keep_alive = self._error(error), False
            self._answered = connection.responding = True
            keep_alive = await self._write(reply)
        except ConnectionError:
            pass  # the client has left
        except Exception as error:
            await self._cut_off(reply, error)
        finally:
            if self._buffered:
                connection.context.buffers.give_back(self._buffered)
            if reply is not None:
                if reply.rest is not None:
                    reply.rest.close()
                if log is not None:
                    log.write(head.method, request, reply, self._sent, connection.context.now() - began)
            connection.finish(keep_alive)

    def _respond(self, request: Request, client: Client) -> Awaitable[Reply]:
        connection, engine = self._connection, self._handlers.engine
        if connection.binding is not None or logs_in_connection(request.fields):
            request.bypass, client.binding = request.bypass or Reason.CREDENTIALS, connection.bind()
        if request.writes:  # only its answer says when to invalidate
            connection.outlive_client()
        if b"upgrade" in self._head.fields and client.body is None and (offer := tunnel.offer(self._head)):
            return engine.upgrade(request, client, offer)
        return engine.respond(request, client)

    def _error(self, error: Exception) -> Reply:
        if isinstance(error, ClientError):
            self._connection.context.stats.refusals[error.reason] += 1
            return replies.error(error.reason, self._head.method)
        logs.bug("a request failed", error)
        return replies.error(Reason.INTERNAL, self._head.method)

    async def _cut_off(self, reply: Reply | None, error: Exception) -> None:
        """Part of the reply may have been written."""
        if reply is not None and isinstance(error, UpstreamError | ClientError):
            reply.reason = error.reason
            if reply.on_cut is not None and isinstance(error, UpstreamError):
                reply.on_cut(error.reason)
        else:
            logs.bug("a request failed", error)
        await self._connection.cut()

    # The request.

    async def _read(self, client: Client) -> Request:
        """Reads a body that has arrived, is in the key or precedes a tunnel. `client` gets any other."""
        head, body, reader = self._head, self._body, self._handlers.routes.reader
        target = self._handlers.target(head)
        if target is None:
            raise ClientError(Reason.BAD_REQUEST)
        if body is None or body.complete:
            whole = self._connection.take_body(body) if body else b""
            return reader.read(head.method, target, head.headers, whole, head.fields)

        start: list[bytes] = []
        rest = self._parts(body)
        is_keyed = head.method == "POST" and reader.url(target).route.settings.post is not Post.BYPASS
        if (is_keyed or tunnel.offer(head)) and head.body_length <= _LARGEST_KEYED_BODY:
            buffers, has_room = self._connection.context.buffers, True
            while has_room and (part := await anext(rest, b"")):
                start.append(part)
                self._buffered += len(part)
                has_room = buffers.take(len(part), self._buffered, largest=_LARGEST_KEYED_BODY)
            if has_room:
                return reader.read(head.method, target, head.headers, b"".join(start))
        client.body = _chained(start, rest) if start else rest
        return reader.read(head.method, target, head.headers, None)

    async def _parts(self, body: Body) -> AsyncIterator[bytes]:
        connection = self._connection
        if self._head.fields.get(b"expect", b"").lower() == b"100-continue" and not body.complete:
            self._interim(100, b"Continue", [])
        while part := await connection.read_body(body, connection.context.settings.client_timeout):
            yield part

    # The reply.

    def _interim(self, status: int, phrase: bytes, headers: Headers) -> None:
        """A fetch may outlive its request, and must then write nothing."""
        if not self._answered and self._head.modern and not self._connection.writable:
            with suppress(ConnectionError):
                self._connection.write(b"HTTP/1.1 %d %b\r\n%b\r\n" % (status, phrase, serialise(headers)))

    async def _write(self, reply: Reply) -> bool:
        """Returns whether the connection may carry another request."""
        connection, modern = self._connection, self._head.modern
        head, body, rest = reply.head, reply.body, reply.rest
        if reply.status == 101:
            connection.write(head + b"\r\n", body)
            if rest is not None:
                await tunnel.relay(connection, rest)
            return False

        keep_alive, chunked, ends_with_close = self._may_keep_alive(), False, False
        if not reply.sized and self._head.method != "HEAD":
            if rest is None:
                head += b"Content-Length: %d\r\n" % len(body)
            elif modern:
                head, chunked = head + b"Transfer-Encoding: chunked\r\n", True
            else:
                keep_alive, ends_with_close = False, True
                sockets.reset_on_close(connection.socket, True)  # until the body is whole
        if not keep_alive:
            head += b"Connection: close\r\n"
        elif not modern:
            head += b"Connection: keep-alive\r\n"
        head += b"\r\n"

        while True:
            self._sent += len(body)
            connection.write(head, _chunk(body) if chunked and body else body)
            if connection.writable is not None:
                await asyncio.shield(connection.writable)
            if rest is None or not (body := await rest.read()):
                break
            head = b""
        if chunked:
            connection.write(b"0\r\n\r\n")
        elif ends_with_close:
            sockets.reset_on_close(connection.socket, False)
        return keep_alive and (connection.binding is None or not connection.binding.ended)

    def _may_keep_alive(self) -> bool:
        connection, body = self._connection, self._body
        if not self._head.keep_alive or (connection.last_request and not connection.unread):
            return False
        # A login needs its connection to last, so there the upstream is sent the rest of the body.
        return body is None or body.complete or (connection.binding is not None and not body.failed)


def _chunk(data: bytes | memoryview) -> bytes:
    return b"".join((b"%x\r\n" % len(data), data, b"\r\n"))


async def _chained(start: list[bytes], rest: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    while start:
        yield start.pop(0)
    async for part in rest:
        yield part

"""One request on the ordinary path: check it, hand it to the engine, and write the reply."""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import cast

from aiohttp import HttpVersion11, web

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
from proxy.server import tunnel
from proxy.server.access import AccessLog
from proxy.server.connection import ClientError, Connection
from proxy.upstream.binding import logs_in_connection
from proxy.upstream.client import Client
from proxy.upstream.connection import Exchange, UpstreamError

_LARGEST_KEYED_BODY = 2**20


def checked_target(method: str, raw: str, base: str) -> str | None:
    """The target to forward; None if it is not one within the upstream's URL."""
    if raw == "*":
        return raw
    target = None if method == "CONNECT" else origin_form(raw)
    if target is not None and base and loose_path(plain_path(target.partition("?")[0]))[1]:
        return None
    return target


def _head_size(target: str, headers: Headers) -> int:
    return len(target) + sum([len(name) + len(value) + 3 for name, value in headers])


class Handler:
    __slots__ = (
        "_access_log",
        "_answered",
        "_base",
        "_connection",
        "_engine",
        "_expects",
        "_message",
        "_routes",
        "_sent",
    )

    def __init__(
        self,
        engine: Engine,
        routes: Routes,
        access_log: AccessLog | None,
        base: str,
        message: web.BaseRequest,
    ) -> None:
        self._engine, self._routes, self._access_log, self._base = engine, routes, access_log, base
        self._message = message
        self._connection = cast(Connection, message.protocol)
        self._answered = self._expects = False
        self._sent = 0

    async def run(self) -> web.StreamResponse:
        message, connection, context = self._message, self._connection, self._connection.context
        if connection.ending:
            return connection.finish(False)
        connection.begin(message.content if message.body_exists else None)
        began, request, keep_alive = context.now(), None, message.keep_alive
        try:
            request, client = await self._read()
            if connection.binding is not None or logs_in_connection(request.fields):
                connection.bind()
                request.bypass, client.binding = request.bypass or Reason.CREDENTIALS, connection.binding
            if "Upgrade" in message.headers and tunnel.is_asked_for(message):
                reply = await self._engine.upgrade(request, client, tunnel.UPGRADE)
            else:
                reply = await self._engine.respond(request, client)
        except ClientError as error:
            context.stats.refusals[error.reason] += 1
            reply, keep_alive = replies.error(error.reason, message.method), False
        except ConnectionError:
            raise
        except Exception as error:
            logs.bug("a request failed", error)
            reply, keep_alive = replies.error(Reason.INTERNAL, message.method), False

        self._answered = True
        try:
            keep_alive = await self._write(reply, keep_alive)
        except (UpstreamError, ClientError) as error:
            if reply.on_cut is not None and isinstance(error, UpstreamError):
                reply.on_cut(error.reason)
            keep_alive, reply.reason = False, error.reason
            await connection.cut()
        finally:
            if reply.rest is not None:
                reply.rest.close()
            if self._access_log is not None:
                self._access_log.write(message.method, request, reply, self._sent, context.now() - began)
        return connection.finish(keep_alive)

    async def _read(self) -> tuple[Request, Client]:
        message, connection = self._message, self._connection
        client = Client(connection.address, None, self._interim)
        method, raw, headers = message.method, message.raw_path, message.raw_headers
        known, connection.read_ahead = connection.read_ahead, None
        if known is not None and known[0] is headers:
            return known[1], client
        if _head_size(raw, headers) > connection.context.settings.max_header_size:
            raise ClientError(Reason.HEAD_TOO_LARGE)
        target = checked_target(method, raw, self._base)
        if target is None or message.version.major != 1:
            raise ClientError(Reason.BAD_REQUEST)
        reader = self._routes.reader
        if not message.body_exists:
            return reader.read(method, target, headers), client

        codings = message.headers.getall("Transfer-Encoding", None)
        if codings and ([c.lower() for c in codings] != ["chunked"] or message.version < HttpVersion11):
            raise ClientError(Reason.BAD_REQUEST)
        self._expects = message.headers.get("Expect", "").lower() == "100-continue"
        parts: list[bytes] = []
        wanted = method == "POST" and reader.url(target).route.settings.post is not Post.BYPASS
        if message.content.is_eof() or (wanted and (message.content_length or 0) <= _LARGEST_KEYED_BODY):
            size = 0
            while size <= _LARGEST_KEYED_BODY and (part := await self._part()):
                parts.append(part)
                size += len(part)
            if size <= _LARGEST_KEYED_BODY:
                return reader.read(method, target, headers, b"".join(parts)), client
        client.body = self._body(parts)
        return reader.read(method, target, headers, None), client

    async def _part(self) -> bytes:
        connection, context = self._connection, self._connection.context
        if self._expects:
            self._expects = False
            if not self._message.content.is_eof():
                self._interim(100, b"Continue", [])
        connection.deadline = context.now() + context.settings.client_timeout
        try:
            return await self._message.content.readany()
        except Exception as error:
            error.__traceback__ = None  # the reader keeps the error, which must not keep the reader
            if isinstance(error, ConnectionError):
                raise ConnectionResetError from None
            raise ClientError(
                error.reason if isinstance(error, ClientError) else Reason.BAD_REQUEST
            ) from None
        finally:
            if connection.busy and connection.body is self._message.content:
                connection.deadline = math.inf

    async def _body(self, parts: list[bytes]) -> AsyncIterator[bytes]:
        while parts:
            yield parts.pop(0)
        while part := await self._part():
            yield part

    def _interim(self, status: int, phrase: bytes, headers: Headers) -> None:
        """A fetch may outlive its request, and must then write nothing."""
        if not self._answered and self._message.version >= HttpVersion11 and not self._connection.writable:
            with suppress(ConnectionError):
                self._connection.write(b"HTTP/1.1 %d %b\r\n%b\r\n" % (status, phrase, serialise(headers)))

    async def _write(self, reply: Reply, keep_alive: bool) -> bool:
        """Returns whether the connection may carry another request."""
        message, connection = self._message, self._connection
        head, body, rest = reply.head, reply.body, reply.rest
        if reply.status == 101:
            connection.write(head + b"\r\n", body)
            if rest is not None:
                await tunnel.relay(connection, cast(Exchange, rest))
            return False

        modern, chunked = message.version >= HttpVersion11, False
        if not reply.sized and message.method != "HEAD":
            if rest is None:
                head += b"Content-Length: %d\r\n" % len(body)
            elif modern:
                head, chunked = head + b"Transfer-Encoding: chunked\r\n", True
            else:
                keep_alive = False
        if connection.ending or (connection.draining and not connection.queued):
            keep_alive = False
        # A login needs its connection to last, so there the upstream is sent the rest of the body.
        if connection.body and not connection.body.is_eof() and connection.binding is None:
            keep_alive = False
        if not keep_alive:
            head += b"Connection: close\r\n"
        elif not modern:
            head += b"Connection: keep-alive\r\n"
        head += b"\r\n"

        while True:
            self._sent += len(body)
            connection.write(head, b"%x\r\n%b\r\n" % (len(body), body) if chunked and body else body)
            if connection.writable is not None:
                await asyncio.shield(connection.writable)
            if rest is None or not (body := await rest.read()):
                break
            head = b""
        if chunked:
            connection.write(b"0\r\n\r\n")
        return keep_alive

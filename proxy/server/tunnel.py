"""WebSocket: once the upstream agrees to the upgrade, bytes pass both ways unread."""

import asyncio
from collections import deque
from contextlib import suppress
from typing import Any, cast

from aiohttp import web

from proxy.server.connection import Connection
from proxy.upstream.connection import Exchange, UpstreamError

UPGRADE = ((b"Connection", b"upgrade"), (b"Upgrade", b"websocket"))


def is_asked_for(request: web.BaseRequest) -> bool:
    """No other upgrade is passed on: h2c would carry requests past the cache's checks."""
    options = ",".join(request.headers.getall("Connection", ())).lower().split(",")
    websocket = request.headers["Upgrade"].lower() == "websocket" and "upgrade" in map(str.strip, options)
    return websocket and request.method == "GET" and not request.body_exists


class _FromClient:
    """Takes the place of aiohttp's frame parser, and reads only as fast as the upstream does."""

    def __init__(self, socket: asyncio.Transport) -> None:
        self._socket = socket
        self._parts: deque[bytes] = deque()
        self._more = asyncio.Event()

    def feed_data(self, data: bytes) -> tuple[bool, bytes]:
        self._parts.append(data)
        self._socket.pause_reading()
        self._more.set()
        return False, b""

    def feed_eof(self) -> None:
        self._more.set()

    async def pump(self, upstream: Exchange) -> None:
        with suppress(RuntimeError):  # a transport that has been closed
            while await self._more.wait() and not self._socket.is_closing():
                self._more.clear()
                while self._parts:
                    await upstream.connection.send(self._parts.popleft())
                self._socket.resume_reading()


async def relay(connection: Connection, upstream: Exchange) -> None:
    incoming = _FromClient(connection.socket)
    connection.set_parser(cast(Any, incoming))
    pump = asyncio.create_task(incoming.pump(upstream))
    try:
        while data := await upstream.read():
            connection.write(b"", data)
            if connection.writable is not None:
                await asyncio.shield(connection.writable)
    except UpstreamError:
        await connection.cut()
    finally:
        pump.cancel()

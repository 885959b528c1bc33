"""WebSocket: once the upstream agrees to the upgrade, bytes pass both ways unread."""

import asyncio
import math
from contextlib import suppress
from typing import cast

from proxy.engine.response import Stream
from proxy.rules.fields import members
from proxy.server.body import ENDLESS
from proxy.server.connection import Connection
from proxy.server.head import ClientError, Head
from proxy.upstream.connection import Exchange, UpstreamError

UPGRADE = ((b"Connection", b"upgrade"), (b"Upgrade", b"websocket"))


def is_asked_for(head: Head) -> bool:
    """No other upgrade is passed on: h2c would carry requests past the cache's checks."""
    options = members(head.fields.get(b"connection", b"").lower())
    websocket = head.fields[b"upgrade"].lower() == b"websocket" and b"upgrade" in options
    return websocket and head.method == "GET" and not head.body_length


async def _to_upstream(connection: Connection, upstream: Exchange) -> None:
    """Reads only as fast as the upstream does."""
    incoming = connection.expect_body(ENDLESS)
    with suppress(ClientError, RuntimeError):  # either side has been closed
        while data := await connection.read_body(incoming, patience=math.inf):
            await upstream.connection.send(data)


async def relay(connection: Connection, upstream: Stream) -> None:
    pump = asyncio.create_task(_to_upstream(connection, cast(Exchange, upstream)))
    try:
        while data := await upstream.read():
            connection.write(b"", data)
            if connection.writable is not None:
                await asyncio.shield(connection.writable)
    except UpstreamError:
        await connection.cut()
    finally:
        pump.cancel()

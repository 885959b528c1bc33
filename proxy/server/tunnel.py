"""WebSocket and its like: once the upstream agrees to an upgrade, bytes pass both ways unread."""

import asyncio
import math
import re
from contextlib import suppress
from typing import cast

from proxy.engine.response import Stream
from proxy.rules.fields import Headers, members
from proxy.server.body import ENDLESS
from proxy.server.connection import Connection
from proxy.server.head import ClientError, Head
from proxy.upstream.connection import Exchange, UpstreamError

# These would carry further requests past the cache's checks, and past its invalidation.
_CARRIES_HTTP = re.compile(rb"(?i)(?:h2|h3|http|tls)")


def offer(head: Head) -> Headers:
    """The lines that pass on a request's offer to switch protocols (RFC 9110 §7.8), if it makes one."""
    protocols = [each for each in members(head.fields.get(b"upgrade", b"")) if not _CARRIES_HTTP.match(each)]
    if not protocols or b"upgrade" not in members(head.fields.get(b"connection", b"").lower()):
        return ()
    return (b"Connection", b"upgrade"), (b"Upgrade", b", ".join(protocols))


async def _to_upstream(connection: Connection, upstream: Exchange) -> None:
    """Reads only as fast as the upstream does."""
    incoming = connection.expect_body(ENDLESS)
    with suppress(ClientError, RuntimeError):  # either side has been closed
        while data := await connection.read_body(incoming, patience=math.inf):
            await upstream.connection.send(data)
        await upstream.connection.end_sending()
        # The client may be gone, so from here on the upstream's silence counts.
        upstream.timeout = upstream.connection.timeout
        upstream.connection.expect_within(upstream.timeout)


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

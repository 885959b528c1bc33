"""The listener that clients connect to."""

import asyncio

from aiohttp import web

from proxy import logs
from proxy.engine.engine import Engine
from proxy.rules.fields import Headers
from proxy.server import tap
from proxy.server.access import AccessLog
from proxy.server.connection import Connection
from proxy.server.exchange import Exchange
from proxy.server.lane import LaneConnection


class Front:
    def __init__(self, engine: Engine, access_log: AccessLog | None) -> None:
        self.engine, self.access_log = engine, access_log
        self.settings, self.stats, self.now = (
            engine.cache.settings,
            engine.cache.stats,
            engine.cache.clock.now,
        )
        self.base = engine.cache.upstream.url.base
        self.connections: set[Connection] = set()
        self.draining = False
        self.server = web.Server(lambda request: Exchange(request).run(), handler_cancellation=True)
        self._emptied = asyncio.Event()
        self._tapped = tap.fits()
        if not self._tapped:
            logs.warning("this release of aiohttp is not one that the hit lane knows, so the lane is off")

    def connection(self) -> Connection:
        if self._tapped and self.settings.hit_lane:
            return LaneConnection(self)
        connection = Connection(self)
        if self._tapped:
            tap.Tap(connection)
        return connection

    @staticmethod
    def head_size(target: str, headers: Headers) -> int:
        return len(target) + sum([len(name) + len(value) + 3 for name, value in headers])

    def lost(self, connection: Connection) -> None:
        self.connections.discard(connection)
        if not self.connections:
            self._emptied.set()

    def sweep(self) -> None:
        now = self.now()
        for connection in list(self.connections):
            connection.sweep(now)

    def close_idle(self) -> None:
        for connection in list(self.connections):
            if not (connection.busy or connection.queued or connection.in_head):
                connection.socket.close()

    async def emptied(self, timeout: float) -> bool:
        """Waits for the last connection to end; returns whether it did."""
        self._emptied.clear()
        if self.connections:
            try:
                await asyncio.wait_for(self._emptied.wait(), timeout)
            except TimeoutError:
                return False
        return True

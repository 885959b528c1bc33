"""The listener that clients connect to."""

import asyncio
from collections.abc import Callable

from aiohttp import web

from proxy import logs
from proxy.config import Settings
from proxy.metrics import ProcessStats
from proxy.rules.reasons import Reason
from proxy.server import tap
from proxy.server.connection import Connection, Context
from proxy.server.handler import Handler
from proxy.server.lane import Lane, LaneConnection


class Listener:
    def __init__(self, lane: Lane, settings: Settings, stats: ProcessStats, now: Callable[[], float]) -> None:
        self.connections: set[Connection] = set()
        self._lane, self._settings, self._now = lane, settings, now
        server = web.Server(
            lambda message: Handler(lane.engine, lane.routes, lane.access_log, lane.base, message).run(),
            handler_cancellation=True,
        )
        self._context = Context(server, settings, stats, now, self._opened, self._closed)
        self._draining = False
        self._emptied = asyncio.Event()
        self._tapped = tap.fits()
        if not self._tapped:
            logs.warning("this release of aiohttp is not one that the hit lane knows, so the lane is off")

    def connection(self) -> Connection:
        if self._tapped and self._settings.hit_lane:
            return LaneConnection(self._context, self._lane)
        connection = Connection(self._context)
        if self._tapped:
            tap.Tap(connection)
        return connection

    def _opened(self, connection: Connection) -> None:
        self.connections.add(connection)
        connection.draining = self._draining
        if len(self.connections) > self._settings.max_connections:
            connection.refuse(Reason.TOO_MANY_CONNECTIONS)

    def _closed(self, connection: Connection) -> None:
        self.connections.discard(connection)
        if not self.connections:
            self._emptied.set()

    def sweep(self) -> None:
        now = self._now()
        for connection in list(self.connections):
            connection.sweep(now)

    def drain(self) -> None:
        """Each connection ends after its next answer."""
        self._draining = True
        for connection in self.connections:
            connection.draining = True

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

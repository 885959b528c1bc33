"""Collects a body for the cache while one client reads it, at that client's own pace."""

import asyncio

from proxy.engine.wire import Response
from proxy.tasks import settle


class Room:
    """The bytes that all bodies on their way into the cache may take together."""

    def __init__(self, total: int, each: int) -> None:
        self.left, self.each = max(total, each), each


class Fill:
    def __init__(self, response: Response, room: Room) -> None:
        self.has_reader = False
        self._response, self._room = response, room
        self._parts: list[bytes] = []
        self._taken = self._position = 0
        self._collecting = True
        self._more: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None

    def drop_if_unread(self, after: float) -> None:
        """A body of no stated length may be endless, so from then on it is collected only for a reader."""
        self._timer = asyncio.get_running_loop().call_later(after, self._check_reader)

    def _check_reader(self) -> None:
        self.drop_if_unread(after=1)
        if not self.has_reader:
            self._response.close()

    async def collect(self) -> bytes | None:
        """The whole body, or None if there is no room; the reader then takes over the response."""
        try:
            while part := await self._response.read():
                self._parts.append(part)
                self._taken += len(part)
                self._room.left -= len(part)
                settle(self._more, None)
                if self._taken > self._room.each or self._room.left < 0:
                    return None
            return b"".join(self._parts)
        except BaseException:
            self._response.close()
            raise
        finally:
            self._collecting = False
            if self._timer is not None:
                self._timer.cancel()
            settle(self._more, None)
            if not self.has_reader:
                self._give_back()

    async def read(self) -> bytes:
        while self._position == len(self._parts) and self._collecting:
            self._more = asyncio.Future()
            await self._more
        if self._position < len(self._parts):
            self._position += 1
            return self._parts[self._position - 1]
        self._parts, self._position = [], 0
        self._give_back()
        return await self._response.read()

    def close(self) -> None:
        self.has_reader = False
        if not self._collecting:
            self._give_back()
            self._response.close()

    def _give_back(self) -> None:
        self._room.left += self._taken
        self._taken = 0

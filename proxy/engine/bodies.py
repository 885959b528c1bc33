"""Collects a body for the cache while one client reads it, at that client's own pace."""

import asyncio

from proxy.engine.response import Stream
from proxy.tasks import settle


class BufferBudget:
    """The bytes that all bodies on their way into the cache may take together."""

    def __init__(self, total: int, largest: int) -> None:
        self.left = max(total, largest)
        self.largest = largest  # body

    def take(self, size: int, body_size: int) -> bool:
        """Count `size` more bytes of a body that has reached `body_size`. Returns whether it still fits."""
        self.left -= size
        return body_size <= self.largest and self.left >= 0

    def give_back(self, size: int) -> None:
        self.left += size


class BodyCollector:
    def __init__(self, start: bytes, source: Stream, budget: BufferBudget) -> None:
        self._source, self._budget = source, budget
        self._parts = [start] if start else []
        self._taken = len(start)
        self._position = 0  # the reader's
        self._has_reader = False
        self._collecting = True
        self._more: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        budget.take(self._taken, self._taken)

    @property
    def has_reader(self) -> bool:
        return self._has_reader

    def reader(self) -> Stream:
        self._has_reader = True
        return self

    def drop_if_unread(self, after: float) -> None:
        """A body of no stated length may be endless, so from then on it is collected only for a reader."""
        self._timer = asyncio.get_running_loop().call_later(after, self._check_reader)

    def _check_reader(self) -> None:
        self.drop_if_unread(after=1)
        if not self._has_reader:
            self._source.close()

    async def collect(self) -> bytes | None:
        """The whole body, or None if it does not fit; a reader then takes over the source."""
        try:
            while part := await self._source.read():
                self._parts.append(part)
                self._taken += len(part)
                settle(self._more, None)
                if not self._budget.take(len(part), self._taken):
                    return None
            return b"".join(self._parts)
        except BaseException:
            self._source.close()
            raise
        finally:
            self._collecting = False
            if self._timer is not None:
                self._timer.cancel()
            settle(self._more, None)
            if not self._has_reader:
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
        return await self._source.read()

    def close(self) -> None:
        self._has_reader = False
        if not self._collecting:
            self._give_back()
            self._source.close()

    def _give_back(self) -> None:
        self._budget.give_back(self._taken)
        self._taken = 0

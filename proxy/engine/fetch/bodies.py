"""Collects a body for the cache while one client reads it, at that client's own pace."""

import asyncio

from proxy.buffers import SMALL, BufferBudget
from proxy.engine.response import Stream
from proxy.tasks import settle


class BodyCollector:
    """What it has is counted in the budget until the collection has ended and the reader has had it."""

    def __init__(self, start: bytes, source: Stream, budget: BufferBudget, stated_length: int) -> None:
        self._source, self._budget = source, budget
        self._parts: list[bytes] = [start] if start else []
        self._size = len(start)
        # A stated length is counted from the start, or many bodies would each fail half-way.
        self._counted = max(stated_length, self._size)
        self._whole: bytes | None = None  # in place of the parts, for a reader that is behind
        self._parts_read = self._bytes_read = 0
        self._has_reader = False
        self._collecting = True
        self._more: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        budget.take(self._counted, self._counted)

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
        """The whole body, or None if it does not fit; somebody must then read on from here, or close it."""
        try:
            while part := await self._source.read():
                self._parts.append(part)
                self._size += len(part)
                settle(self._more, None)
                if self._size > self._counted:
                    more, self._counted = self._size - self._counted, self._size
                    if not self._budget.take(more, self._size):
                        return None
        except BaseException:
            self._source.close()
            if not self._has_reader:
                self._drop()
            raise
        finally:
            self._collecting = False
            if self._timer is not None:
                self._timer.cancel()
            settle(self._more, None)
        body = b"".join(self._parts)
        self._drop()
        if self._has_reader:
            self._whole = body
            self._budget.hold(body)
        return body

    async def read(self) -> bytes:
        while self._collecting and self._parts_read == len(self._parts):
            self._more = asyncio.Future()
            await self._more
        if self._whole is not None:
            part = self._whole[self._bytes_read : self._bytes_read + SMALL]
        elif self._parts_read < len(self._parts):
            part = self._parts[self._parts_read]
            self._parts_read += 1
        else:
            self._drop()
            return await self._source.read()
        self._bytes_read += len(part)
        return part

    def close(self) -> None:
        self._has_reader = False
        if not self._collecting:
            self._drop()
            self._source.close()

    def _drop(self) -> None:
        self._budget.give_back(self._counted)
        self._parts.clear()
        self._counted = self._parts_read = 0
        if self._whole is not None:
            self._budget.let_go(self._whole)
            self._whole = None

"""Background tasks that are neither lost to the garbage collector nor silent when they fail."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from proxy import logs

T = TypeVar("T")


class Tasks:
    def __init__(self) -> None:
        self._running: dict[asyncio.Task[Any], Callable[[], None] | None] = {}

    def __len__(self) -> int:
        return len(self._running)

    def spawn(self, work: Coroutine[Any, Any, T], then: Callable[[], None] | None = None) -> asyncio.Task[T]:
        """`then` is called however it ends, even if it is cancelled before it has begun."""
        task = asyncio.create_task(work)
        self._running[task] = then
        task.add_done_callback(self._done)
        return task

    def _done(self, task: asyncio.Task[Any]) -> None:
        if (then := self._running.pop(task)) is not None:
            then()
        if not task.cancelled() and (error := task.exception()):
            logs.bug("a background task failed", error)

    async def finished(self) -> None:
        while self._running:
            await asyncio.wait(list(self._running))

    async def cancel(self) -> None:
        for task in self._running:
            task.cancel()
        await self.finished()


def settle(future: "asyncio.Future[T] | None", result: T) -> None:
    if future is not None and not future.done():
        future.set_result(result)

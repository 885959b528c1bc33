"""Work on a large body runs in a thread, so that other requests go on."""

import asyncio
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

LARGE = 256 * 1024

P = ParamSpec("P")
T = TypeVar("T")

_working: set[int] = set()


def busy() -> bool:
    return bool(_working)


async def sized(size: int, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    if size <= LARGE:
        return work(*args, **kwargs)

    def run() -> T:
        _working.add(thread := threading.get_ident())
        try:
            return work(*args, **kwargs)
        finally:
            _working.remove(thread)

    return await asyncio.to_thread(run)

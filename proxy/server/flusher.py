"""Writes the hits of one turn of the event loop together, at its end.

Between writes that are spread out, the kernel puts a local client to sleep, and waking it each time
costs a quarter of a hit.
"""

import asyncio
from collections.abc import Callable


class Flusher:
    def __init__(self) -> None:
        self._waiting: list[Callable[[], None]] = []

    def add(self, flush: Callable[[], None]) -> None:
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self._run)
        self._waiting.append(flush)

    def _run(self) -> None:
        waiting, self._waiting = self._waiting, []
        for flush in waiting:
            flush()

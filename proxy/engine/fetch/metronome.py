"""One timer for many callbacks that recur at the same interval. Most fetches end before their first tick."""

import asyncio
from collections.abc import Callable

_EARLY = 0.001  # by which the event loop's timers may ring


class Metronome:
    def __init__(self, interval: float) -> None:
        self._interval = interval
        self._loop = asyncio.get_running_loop()
        self._due: dict[Callable[[], None], float] = {}  # the soonest first
        self._is_wound = False

    def add(self, callback: Callable[[], None]) -> None:
        """It is called one interval from now, and so on until it is discarded."""
        self._due[callback] = self._loop.time() + self._interval
        if not self._is_wound:
            self._wind()

    def discard(self, callback: Callable[[], None]) -> None:
        self._due.pop(callback, None)

    def _wind(self) -> None:
        self._is_wound = bool(self._due)
        if self._is_wound:
            self._loop.call_at(next(iter(self._due.values())), self._ring)

    def _ring(self) -> None:
        now = self._loop.time()
        try:
            for callback in [each for each, due in self._due.items() if due <= now + _EARLY]:
                if self._due.pop(callback, None) is not None:
                    self._due[callback] = now + self._interval
                    callback()
        finally:
            self._wind()

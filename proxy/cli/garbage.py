"""Decides when Python's cycle collector runs.

Its own schedule counts objects: it would walk every cached entry again and again, while a few failed
requests kept their buffers for hours. Entries and ordinary requests make no cycles, but errors do, in
the libraries too. Nothing is collected here while a thread may hold a large parsed document, which
would be walked for nothing.
"""

import gc
import sys
from collections.abc import Sized

from proxy import threads

YOUNG_EVERY = 0.1  # seconds; the pause grows with the entries stored in between
_GROWTH = 1.15
_BLOCKS_PER_ENTRY = 42  # somewhat more than one takes
_NEVER = 2**30


def restrain() -> None:
    """For a process that has finished its imports, and runs a `Collector`."""
    gc.freeze()
    gc.set_threshold(20_000, 20, _NEVER)


class Collector:
    def __init__(self, entries: Sized) -> None:
        self._entries = entries
        self._usual = self._other_blocks()

    def _other_blocks(self) -> int:
        return sys.getallocatedblocks() - _BLOCKS_PER_ENTRY * len(self._entries)

    async def young(self) -> None:
        if not threads.busy():
            gc.collect(1)

    async def old(self) -> None:
        """This stalls every request, so it waits for growth that the entries do not explain."""
        if not threads.busy() and self._other_blocks() > _GROWTH * self._usual:
            gc.collect()
            self._usual = max(self._usual, self._other_blocks())

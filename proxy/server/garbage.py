"""Decides when Python's cycle collector runs.

Its own schedule counts objects, so it walks every cached entry again and again while a few failed
requests keep their buffers for hours. Entries and ordinary requests make no cycles, but errors do, in
the libraries too. So what is new is collected every second, and everything only when the heap has grown.
"""

import gc
import sys

_GROWTH = 1.5
_NEVER = 2**30


def restrain() -> None:
    """For a process that has finished its imports, and runs a `Collector`."""
    gc.freeze()
    gc.set_threshold(20_000, 20, _NEVER)


class Collector:
    def __init__(self) -> None:
        self._blocks = sys.getallocatedblocks()  # after the last full collection

    async def tick(self) -> None:
        gc.collect(1)
        if sys.getallocatedblocks() > _GROWTH * self._blocks:
            gc.collect()
            self._blocks = sys.getallocatedblocks()

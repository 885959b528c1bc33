"""What happened to a URL while a lookup or fetch of it was under way. See invariant 3 in coherence.py."""

import asyncio
from enum import Enum, auto

from proxy.tasks import settle


class Wake(Enum):
    """Why a wait for another instance's fetch has ended."""

    ASK_AGAIN = auto()
    NOT_CACHEABLE = auto()  # so nobody gains by waiting for the next one


class Watch:
    __slots__ = ("_wake", "epoch", "key", "overtaken", "since", "stamp", "superseded")

    def __init__(self) -> None:
        self._wake: asyncio.Future[Wake] | None = None
        self.restart(b"", 0, 0, 0.0)

    def restart(self, key: bytes, stamp: int, epoch: int, now: float) -> None:
        self.key, self.stamp, self.epoch, self.since = key, stamp, epoch, now
        self.overtaken = False  # by a purge or a write of the URL
        self.superseded = False  # another instance stored this key

    def overtake(self) -> None:
        self.overtaken = True
        self.wake()

    def supersede(self) -> None:
        self.superseded = True

    def next_wake(self) -> "asyncio.Future[Wake]":
        """Taken before Redis is asked, since the message may arrive ahead of the answer."""
        self._wake = asyncio.Future()
        return self._wake

    def wake(self, why: Wake = Wake.ASK_AGAIN) -> None:
        settle(self._wake, why)

"""This instance's purges and writes that Redis has not had, or might lose in a failover."""

from enum import Enum, auto
from typing import NamedTuple

_MOST = 10_000
_REPLICATION_WINDOW = 60.0


class Subject(Enum):
    RESOURCE = auto()
    BAN = auto()
    SCOPE = auto()  # with its reach


class Purge(NamedTuple):
    kind: Subject
    subject: bytes


class Journal:
    def __init__(self) -> None:
        self.pending: dict[Purge, None] = {}
        self.overflowed = False  # too many to list, so everything must go
        self._recent: dict[Purge, float] = {}  # oldest first

    def owe(self, purge: Purge) -> None:
        if len(self.pending) < _MOST:
            self.pending[purge] = None
        else:
            self.overflowed = True

    def shared(self, purge: Purge, now: float) -> None:
        self._recent.pop(purge, None)
        self._recent[purge] = now
        if len(self._recent) > _MOST:
            del self._recent[next(iter(self._recent))]

    def doubt_recent(self, now: float) -> None:
        """Redis was lost, and a replica that takes over may lack the latest writes."""
        for purge, at in self._recent.items():
            if now - at < _REPLICATION_WINDOW:
                self.owe(purge)
        self._recent.clear()

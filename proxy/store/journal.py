"""This instance's purges and writes that Redis has not had."""

from enum import Enum, auto
from typing import NamedTuple

_MOST = 10_000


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

    def owe(self, purge: Purge) -> None:
        if len(self.pending) < _MOST:
            self.pending[purge] = None
        else:
            self.overflowed = True

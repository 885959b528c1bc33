"""Keeps rows in temporary files, and sorts them there, so that memory does not grow with the log."""

import heapq
import itertools
import marshal
import os
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import IO, Any

Item = tuple[Any, ...]

_RUN = 50_000  # items that are sorted in memory at once
_BLOCK = 250  # items of each run that a merge holds in memory
_time = itemgetter(0)


class Spool:
    """A sequence of plain tuples. Several may share a file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._blocks: list[tuple[int, int]] = []  # offsets and lengths
        self._unwritten: list[Item] = []

    def add(self, item: Item) -> None:
        self._unwritten.append(item)
        if len(self._unwritten) == _BLOCK:
            self._write(self._unwritten)
            self._unwritten = []

    @classmethod
    def of(cls, items: list[Item], file: IO[bytes]) -> "Spool":
        spool = cls(file)
        for start in range(0, len(items), _BLOCK):
            spool._write(items[start : start + _BLOCK])
        return spool

    def _write(self, items: list[Item]) -> None:
        offset = self._file.seek(0, os.SEEK_END)
        self._blocks.append((offset, self._file.write(marshal.dumps(items))))

    def __iter__(self) -> Iterator[Item]:
        for offset, length in self._blocks:
            self._file.seek(offset)
            yield from marshal.loads(self._file.read(length))
        yield from self._unwritten


def in_order(parts: Iterable[Iterator[Item]], file: IO[bytes]) -> Iterator[Item]:
    """Sort the items of several files by their first member, the time.

    Many logs count whole seconds, so the order of equal times matters: a write and the read after it
    often share one. They stay as the server wrote them, even if the newest file or row comes first.
    """
    runs: list[tuple[float, float, Spool]] = []
    for part in parts:
        while run := list(itertools.islice(part, _RUN)):
            if _is_newest_first(run):
                run.reverse()
            run.sort(key=_time)
            runs.append((_time(run[0]), _time(run[-1]), Spool.of(run, file)))
    runs.sort(key=itemgetter(0, 1))
    return heapq.merge(*(spool for _, _, spool in runs), key=_time)


def _is_newest_first(run: list[Item]) -> bool:
    falls = _time(run[0]) > _time(run[-1])
    return falls and all(above >= below for above, below in itertools.pairwise(map(_time, run)))

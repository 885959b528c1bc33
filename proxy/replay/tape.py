"""A log boiled down to numbers in a temporary file, so that hindsight can rerun it in little memory."""

import itertools
from array import array
from collections.abc import Iterator
from typing import IO

_BLOCK = 16_384  # rows


class Tape:
    """Rows of (time, key number, hash of the version, when that version appeared)."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._times, self._marks = array("d"), array("q")
        self._latest: list[tuple[str, float]] = []
        self.rows = 0

    @property
    def keys(self) -> int:
        return len(self._latest)

    def add(self, time: float, key: int, version: str) -> None:
        """Keys are numbered from 0, in order of first appearance."""
        if key == len(self._latest):
            self._latest.append((version, time))
        elif self._latest[key][0] != version:
            self._latest[key] = (version, time)
        self._times.extend((time, self._latest[key][1]))
        self._marks.extend((key, hash(version)))
        self.rows += 1
        if not self.rows % _BLOCK:
            self._file.write(self._times.tobytes() + self._marks.tobytes())
            del self._times[:], self._marks[:]

    def __iter__(self) -> Iterator[tuple[float, int, int, float]]:
        """Only once every row has been added."""
        return itertools.chain.from_iterable(
            zip(times[::2], marks[::2], marks[1::2], times[1::2], strict=True)
            for times, marks in self._blocks()
        )

    def _blocks(self) -> Iterator[tuple["array[float]", "array[int]"]]:
        self._file.seek(0)
        for _ in range(self.rows // _BLOCK):
            yield array("d", self._file.read(16 * _BLOCK)), array("q", self._file.read(16 * _BLOCK))
        yield self._times, self._marks

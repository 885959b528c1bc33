"""Reads the files of one log as rows in order of time, and notes what a user should know of the reading."""

import os
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import BinaryIO

from proxy.errors import UserError
from proxy.replay import formats
from proxy.replay.fields import BLANKS, OWN, status_of
from proxy.replay.lines import LARGEST_FILE, lines_of, too_large
from proxy.replay.rows import NO_ANSWER, Cells, LineError, Row
from proxy.replay.spool import Item, Spool, in_order
from proxy.replay.times import OrderUnknown, Times

_PROGRESS_LINES = 8192
_NO_VERSION = frozenset(("", "-", "null", "NULL", "None", "N/A", "#N/A", "\\N"))
# Envoy, Apache, HAProxy and nginx each have their own way to say that no response was sent.
_STATUSES = {"": 200, **dict.fromkeys(("0", "000", "-", "-1", "444", "499"), NO_ANSWER)}
_STATUSES |= {str(status): status for status in range(100, 600) if str(status) not in _STATUSES}
_NOT_WHOLE = (206, 304)


class Log:
    """Can be read once. `progress` is told of each further amount of bytes read."""

    def __init__(
        self,
        paths: Sequence[str],
        fields: Mapping[str, str] | None = None,
        time_format: str | None = None,
        progress: Callable[[int], object] = lambda _: None,
    ) -> None:
        self._paths, self._fields, self._progress = paths, fields or {}, progress
        self._times = Times(time_format)
        self.name = paths[0] if len(paths) == 1 else "the log"
        self.skipped = 0  # reads that had no version
        self._versions: Counter[str] = Counter()  # rows, by what their version was taken from
        self._readings: dict[str, None] = {}  # each file's format and fields, once each and in order
        self._strays = 0  # lines that held no request
        self._first_stray = ""
        self._first_postponed = ""

    def __iter__(self) -> Iterator[Row]:
        with tempfile.TemporaryFile() as scratch:
            postponed = Spool(scratch)  # rows whose dates wait for another row to settle their order
            parts = [self._file(path, postponed) for path in self._paths]
            rows = map(Row._make, in_order([*parts, self._settled(postponed)], scratch))
            first = row = next(rows, None)
            if first is None or (self.skipped and not self._versions):
                lack = " with a version; name a field with --field version=NAME or --field size=NAME"
                raise UserError(f"{self.name} has no requests{lack if self.skipped else ''}")
            yield first
            for row in rows:
                yield row
        try:
            self._times.check_span(first.time, (row or first).time)
        except ValueError as error:
            raise UserError(f"{self.name}: {error}") from None

    def notes(self) -> list[str]:
        notes = [f"Read as {reading}." for reading in self._readings]
        if self._times.order:
            notes.append(f"Dates were read {self._times.order}.")
        if sized := self._versions["size"]:
            share = f" of {sized:,} responses" if len(self._versions) > 1 else ""
            notes.append(
                f"The size stood in for the version{share}. A change that keeps the size is missed, so true "
                "staleness may be higher; a size that varies with compression counts as a change. "
                "Log the ETag, or run --mode shadow, for exact figures."
            )
        if self._strays:
            notes.append(f"Lines that held no request: {self._strays:,}, the first at {self._first_stray}.")
        return notes

    def _file(self, path: str, postponed: Spool) -> Iterator[Item]:
        try:
            with _open(path) as file:
                detected = formats.detect(self._watched(lines_of(file, path), file), self._fields)
                if detected is None:
                    return
                format, lines = detected
                if reading := _reading(format):
                    self._readings[reading] = None
                yield from self._rows(format.read(lines), path, postponed)
        except LineError as error:
            raise UserError(f"{path}: line {error.line}: {error}") from None

    def _watched(self, lines: Iterator[str], file: BinaryIO) -> Iterator[str]:
        told, is_seekable = 0, file.seekable()
        for number, line in enumerate(lines):
            if not number % _PROGRESS_LINES and not file.closed:
                position = file.tell() if is_seekable else told + len(line) * _PROGRESS_LINES
                self._progress(position - told)
                told = position
            yield line

    def _rows(self, lines: Iterator[Cells | int], path: str, postponed: Spool) -> Iterator[Item]:
        seconds = self._times.seconds
        for cells in lines:
            if isinstance(cells, int):
                self._strays += 1
                self._first_stray = self._first_stray or f"line {cells} of {path}"
                continue
            line, time, target, written_method, written_status, written_version, size = cells
            try:
                method = "GET" if written_method in BLANKS else written_method.upper()
                status = (
                    _STATUSES[written_status] if written_status in _STATUSES else status_of(written_status)
                )
                version = self._version(method, status, written_version, size)
                is_success = 200 <= status < 300 or status == 304
                if version == "" and (not target or (is_success and method in ("GET", "HEAD"))):
                    self.skipped += 1
                elif not target:
                    raise ValueError("the key is empty; mend or delete the row")
                else:
                    yield seconds(time), target, version, method, status
            except OrderUnknown:
                self._first_postponed = self._first_postponed or f"{path}: line {line}: the date {time!r}"
                postponed.add((time, target, version, method, status))
            except ValueError as error:
                raise LineError(line, str(error)) from None

    def _version(self, method: str, status: int, written: str, size: str) -> str | None:
        """Empty if the row has none, and None if it is that of the response before."""
        if written not in _NO_VERSION:
            self._versions["field"] += 1
            return written
        if size == "":
            return ""
        if method == "HEAD" or status in _NOT_WHOLE:
            return None
        if (
            size == "-" and status == 200
        ):  # Apache writes it for 0, but others for a size that they do not know
            return ""
        self._versions["size"] += 1
        return "0" if size == "-" else size

    def _settled(self, postponed: Spool) -> Iterator[Item]:
        for time, *rest in postponed:
            try:
                yield self._times.seconds(time), *rest
            except OrderUnknown:
                raise UserError(
                    f"{self._first_postponed} may have its day or its month first, and no row settles it; "
                    "add --time-format day-first, or --time-format month-first"
                ) from None


def _open(path: str) -> AbstractContextManager[BinaryIO]:
    if path == "-":
        return nullcontext(sys.stdin.buffer)
    try:
        if os.path.getsize(path) > LARGEST_FILE:
            raise too_large(path)
        return open(path, "rb")
    except OSError as error:
        fix = f"; name its files, as in {path.rstrip('/')}/*" if isinstance(error, IsADirectoryError) else ""
        raise UserError(f"cannot read {path}: {error.strerror}{fix}") from None


def _reading(format: formats.Format) -> str | None:
    """How a file was read, unless that goes without saying."""
    if not format.fields:
        return f"an access log in {format.name}"
    if all(format.fields.get(part) == part for part in OWN):
        return None
    return f"{format.name}, with " + ", ".join(f"{part}={name}" for part, name in format.fields.items())

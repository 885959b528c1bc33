"""Reads a request log: CSV or JSON Lines, plain or gzipped, as programs and spreadsheets save them."""

import codecs
import csv
import gzip
import io
import itertools
import math
import re
import zlib
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from operator import itemgetter
from typing import BinaryIO, cast

import orjson

from proxy.config.text import open_text
from proxy.errors import UserError

Row = tuple[float, str, str]  # time, key, version
_Numbered = tuple[float, int, str, str]

_COLUMNS = ("time", "key", "version")
_DELIMITERS = ",;\t|"
_MOST_PREAMBLE = 20  # lines of titles and notes above the header
_SORTED_ROWS = 20_000  # rows are put in order within this distance
_MOST_LATENESS = 60.0
_LATEST_SECOND = 1e11  # the year 5138
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_LATIN_1 = "bestby-latin-1"


def _as_latin_1(error: UnicodeError) -> tuple[str, int]:
    """Keys and versions are only compared, so the true legacy code page need not be known."""
    fault = cast(UnicodeDecodeError, error)
    return fault.object[fault.start : fault.end].decode("latin-1"), fault.end


codecs.register_error(_LATIN_1, _as_latin_1)


class Log:
    """Yields rows in order of time, once. `skipped` counts those that had no version."""

    def __init__(self, stream: BinaryIO, name: str) -> None:
        self._stream, self._name = stream, name
        self.skipped = 0

    def __iter__(self) -> Iterator[Row]:
        try:
            yield from self._in_order(self._rows())
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise UserError(f"{self._name}: the gzip data is damaged or cut short") from None
        except UnicodeError:
            raise UserError(f"{self._name}: the text is damaged or cut short; save it as UTF-8") from None
        except OSError as error:
            raise UserError(f"cannot read {self._name}: {error.strerror}") from None

    def _fault(self, line: int, what: str) -> UserError:
        return UserError(f"{self._name}: line {line}: {what}")

    def _rows(self) -> Iterator[_Numbered]:
        lines = self._lines()
        for number, line in enumerate(itertools.islice(lines, _MOST_PREAMBLE), 1):
            if line.startswith("PK\x03\x04"):
                raise UserError(f"{self._name} is a workbook or a zip archive; save the log as CSV")
            if line.lstrip().startswith("{"):
                return self._json(itertools.chain([line], lines), number)
            for delimiter in _DELIMITERS:
                if set(_COLUMNS) <= set(header := _names(line, delimiter)):
                    return self._csv(lines, number, header, delimiter)
        raise self._fault(1, "expected a CSV header with time, key and version, or one JSON object a line")

    def _lines(self) -> Iterator[str]:
        buffered = io.BufferedReader(cast(io.RawIOBase, self._stream))
        zipped = buffered.peek(2).startswith(b"\x1f\x8b")
        text = open_text(cast(BinaryIO, gzip.GzipFile(fileobj=buffered)) if zipped else buffered)
        cast(io.TextIOWrapper, text).reconfigure(errors=_LATIN_1)
        return iter(text)

    def _csv(
        self, lines: Iterator[str], above: int, header: list[str], delimiter: str
    ) -> Iterator[_Numbered]:
        if twice := [name for name in _COLUMNS if header.count(name) > 1]:
            raise self._fault(above, f"two columns are named {twice[0]}")
        pick, width = itemgetter(*map(header.index, _COLUMNS)), len(header)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        done = above
        try:
            for cells in reader:
                line, done = done + 1, above + reader.line_num
                try:
                    time, key, version = pick(cells)
                    if done > line and "\n" in time + key + version:
                        raise ValueError("a quote is not closed")
                    if len(cells) > width and "".join(cells[width:]).strip():
                        raise ValueError(f"{len(cells)} fields, but the header has {width}; quote the cell")
                    if delimiter in time and _THOUSANDS.fullmatch(time):
                        raise ValueError(f"the comma in the time {time!r} may mark thousands or decimals")
                    row = _seconds(time), line, _key(key), version.strip()
                except (IndexError, ValueError) as error:
                    if _is_filler(cells):
                        continue
                    short = f"{len(cells)} fields, but the header has {width}"
                    raise self._fault(line, short if isinstance(error, IndexError) else str(error)) from None
                if row[3]:
                    yield row
                else:
                    self.skipped += 1
        except csv.Error as error:
            raise self._fault(done + 1, f"not CSV ({error}); is a quote left open?") from None

    def _json(self, lines: Iterable[str], first: int) -> Iterator[_Numbered]:
        for line, text in enumerate(lines, first):
            if not (text := text.strip(" \t\n\x1a\ufeff\xa0")):
                continue
            try:
                time, key, version = _fields(orjson.loads(text))
                if version is None or version == "":
                    self.skipped += 1
                    continue
                row = _seconds(str(time)), line, _key(key), str(version).strip()
            except orjson.JSONDecodeError as error:
                raise self._fault(line, f"not a JSON object on one line ({error.msg})") from None
            except ValueError as error:
                raise self._fault(line, str(error)) from None
            yield row

    def _in_order(self, rows: Iterator[_Numbered]) -> Iterator[Row]:
        waiting: list[_Numbered] = []
        clock = -math.inf
        while True:
            fresh = list(itertools.islice(rows, _SORTED_ROWS))
            waiting = sorted(waiting + fresh)
            ready = max(0, len(waiting) - _SORTED_ROWS) if fresh else len(waiting)
            for time, line, key, version in waiting[:ready]:
                if time > clock:
                    clock = time
                elif clock - time > _MOST_LATENESS:
                    raise self._fault(line, f"{clock - time:,.0f} s before rows far above it; sort by time")
                yield clock, key, version
            if not fresh:
                return
            del waiting[:ready]


def _name(cell: str) -> str:
    return cell.strip(" \t\n\"'#\ufeff\xa0").lower()


def _names(line: str, delimiter: str) -> list[str]:
    try:
        return [_name(cell) for cell in next(csv.reader([line], delimiter=delimiter), [])]
    except csv.Error:
        return []


def _is_filler(cells: list[str]) -> bool:
    """A blank row, a comment, or the header again where files were joined."""
    text = "".join(cells).strip(" \t\x1a\xa0")
    return not text or text.startswith("#") or set(_COLUMNS) <= set(map(_name, cells))


def _fields(record: object) -> tuple[object, object, object]:
    if not isinstance(record, dict):
        raise ValueError("not a JSON object")
    try:
        return record["time"], record["key"], record["version"]
    except KeyError:
        named = {_name(name): value for name, value in record.items()}
    if missing := [name for name in _COLUMNS if name not in named]:
        raise ValueError(f"no {missing[0]} field")
    return named["time"], named["key"], named["version"]


def _key(value: object) -> str:
    if not isinstance(value, str | int) or not (key := str(value).strip()):
        raise ValueError("the key is empty or not text")
    return key


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = _spelled_seconds(text.strip().lstrip("'"))
    if abs(seconds) < _LATEST_SECOND:
        return seconds
    hint = "is too large; are these milliseconds?" if math.isfinite(seconds) else "is not a number"
    raise ValueError(f"the time {text[:40]!r} {hint}")


def _spelled_seconds(text: str) -> float:
    """ISO 8601, in UTC unless it says otherwise; or seconds with a decimal comma."""
    try:
        if text[4:5] != "-" and "T" not in text:
            return float(text.replace(",", "."))
        moment = datetime.fromisoformat(text.upper().removesuffix(" UTC"))
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        raise ValueError(f"the time {text[:40]!r} is neither seconds nor ISO 8601") from None

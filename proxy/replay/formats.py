"""Tells a log's format from its first lines."""

import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import Protocol

from proxy.replay.access_format import AccessFormat
from proxy.replay.csv_format import CsvFormat
from proxy.replay.fields import MissingField
from proxy.replay.json_format import JsonFormat, unwrapped
from proxy.replay.rows import Cells, LineError

_HEAD_LINES = 1000  # in which the first request must come, after titles or a server's start-up messages
_HEAD_SIZE = 2**21  # characters


class Format(Protocol):
    name: str
    fields: Mapping[str, str]  # the name of each part of a request that it has
    names: Collection[str]  # of all its fields

    def read(self, lines: Iterator[str]) -> Iterator[Cells | int]:
        """From the file's first line. A bare number is that of a line which holds no request."""


def detect(lines: Iterator[str], stated: Mapping[str, str]) -> tuple[Format, Iterator[str]] | None:
    """The format, and all the lines again. None for an empty file."""
    lines = unwrapped(lines)
    head, size = [], 0
    for line in lines:
        head.append(line)
        size += len(line)
        if len(head) == _HEAD_LINES or size > _HEAD_SIZE:
            break
    if not any(map(str.strip, head)) and len(head) < _HEAD_LINES:
        return None

    nearest: tuple[int, MissingField] | None = None
    for index in range(len(head)):
        for kind in (JsonFormat, AccessFormat, CsvFormat):
            try:
                if found := kind.starting_at(head, index, stated):
                    return found, itertools.chain(head, lines)
            except MissingField as missing:
                if nearest is None or missing.found > nearest[1].found:
                    nearest = index + 1, missing
    if nearest:
        raise LineError(nearest[0], str(nearest[1]))
    if "".join("".join(head[:3]).split()).startswith(("[{", '{"')):
        raise LineError(1, "expected one whole JSON object a line; jq -c '.[]' or jq -c . writes that")
    raise LineError(
        1,
        "expected a CSV header with time, key and version, one JSON object a line, or an access log "
        "in the common, combined, Envoy or HAProxy format; for other names, add --field PART=NAME",
    )

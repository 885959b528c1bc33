"""Looks at the body of a sampled response. Only its start is ever decoded or parsed."""

import re
import zlib
from collections.abc import Callable, Sequence
from typing import Protocol

from proxy.rules import documents
from proxy.rules.codings import decoded
from proxy.rules.fields import Fields

MOST_READ = 32 * 1024
_MOST_HASHED = 2**20
_LARGEST_EMPTY = 512
_NOTHING_FOUND = re.compile(rb"\[\s*\]|^\s*(\{\s*\}|null)?\s*$")
_GRAPHQL_RESULT = re.compile(rb'\s*\{\s*"data"\s*:\s*\{')


class Stream(Protocol):
    async def read(self) -> bytes: ...
    def close(self) -> None: ...


class Response(Protocol):
    status: int
    fields: Fields
    body: bytes  # as much as has arrived
    rest: Stream | None


class Body:
    """What is known of a body from the parts that have passed."""

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        self._start = b""
        self._checksum = 0
        self.size = 0

    def add(self, part: bytes) -> None:
        self._start += part[: MOST_READ - len(self._start)]
        if self.size < _MOST_HASHED:
            self._checksum = zlib.crc32(memoryview(part)[: _MOST_HASHED - self.size], self._checksum)
        self.size += len(part)

    def text(self) -> bytes:
        """The start of the body, decoded if it is whole or in gzip."""
        if self.size <= MOST_READ and (plain := decoded(self._start, self._fields, MOST_READ)) is not None:
            return plain
        if b"gzip" in self._fields.get(b"content-encoding", b""):
            try:
                return zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(self._start, MOST_READ)
            except zlib.error:
                pass
        return self._start

    def content(self, status: int, text: bytes, ignore: Sequence[str]) -> int:
        """A hash that is the same for the same answer."""
        location = self._fields.get(b"location")
        if self.size > MOST_READ or len(text) >= MOST_READ:
            return hash((status, location, self.size, self._checksum))
        if ignore and (document := documents.document(text)) is not documents.NOT_JSON:
            try:
                text = repr(documents.without_ignored(document, ignore)).encode()
            except RecursionError:
                return hash((status, location, text))
        return hash((status, location, text))


def is_empty(text: bytes) -> bool:
    return len(text) < _LARGEST_EMPTY and bool(_NOTHING_FOUND.search(text))


def is_graphql(text: bytes) -> bool:
    return bool(_GRAPHQL_RESULT.match(text))


class _Tap:
    def __init__(self, rest: Stream, body: Body, length: int | None, whole: Callable[[Body], None]) -> None:
        self._rest, self._body, self._length = rest, body, length
        self._whole: Callable[[Body], None] | None = whole

    async def read(self) -> bytes:
        part = await self._rest.read()
        if (whole := self._whole) is not None:
            self._body.add(part)
            if not part or self._body.size == self._length:
                self._whole = None
                whole(self._body)
        return part

    def close(self) -> None:
        self._rest.close()


def stated_length(fields: Fields) -> int | None:
    length = fields.get(b"content-length", b"")
    return int(length) if length.isdigit() and len(length) < 20 else None


def when_whole(response: Response, whole: Callable[[Body], None]) -> None:
    """Call `whole` now, or as the last part passes to the client. If the body is cut, never."""
    body = Body(response.fields)
    body.add(response.body)
    if response.rest is None:
        whole(body)
    else:
        response.rest = _Tap(response.rest, body, stated_length(response.fields), whole)

"""What a client sends after a head: a body of a stated length, a chunked one, or a tunnel's bytes."""

import asyncio
import re
import sys
from enum import Enum, auto

from proxy.rules.reasons import Reason
from proxy.server.head import CHUNKED, ClientError
from proxy.tasks import settle

ENDLESS = sys.maxsize  # as a length
_LONGEST_LINE = 16 * 1024
# A front proxy must find the same end, so a line ends in CRLF and holds no other control character.
_SIZE_LINE = re.compile(rb"([0-9A-Fa-f]{1,16})[ \t]*+(?:;[\t -~\x80-\xff]*+)?\r\n")
_TRAILER_LINE = re.compile(rb"[-!#$%&'*+.^_`|~0-9A-Za-z]++:[\t -~\x80-\xff]*+\r\n")


class _Line(Enum):
    SIZE = auto()
    CHUNK_END = auto()
    TRAILER = auto()


class _Chunks:
    """Decodes the chunked coding (RFC 9112 §7.1), and drops extensions and trailers.

    llhttp refuses the spaces that an extension may have, and does not say at which byte a body ended.
    """

    def __init__(self, parts: list[bytes]) -> None:
        self.complete = False
        self._parts = parts
        self._left = 0  # of the chunk
        self._next = _Line.SIZE  # after that
        self._line = b""  # as much of it as has arrived

    def feed(self, data: bytes) -> int:
        """Returns how many bytes belong to the body."""
        at = 0
        while at < len(data) and not self.complete:
            if self._left:
                self._parts.append(part := data[at : at + self._left])
                self._left -= len(part)
                at += len(part)
                continue
            end = data.find(b"\n", at) + 1 or len(data)
            self._line += data[at:end]
            at = end
            if len(self._line) > _LONGEST_LINE:
                raise ClientError(Reason.BAD_REQUEST)
            if self._line.endswith(b"\n"):
                self._read_line()
        return at

    def _read_line(self) -> None:
        line, self._line = self._line, b""
        if self._next is _Line.SIZE and (size := _SIZE_LINE.fullmatch(line)):
            self._left = int(size[1], 16)
            self._next = _Line.CHUNK_END if self._left else _Line.TRAILER
        elif self._next is _Line.CHUNK_END and line == b"\r\n":
            self._next = _Line.SIZE
        elif self._next is _Line.TRAILER and line == b"\r\n":
            self.complete = True
        elif self._next is not _Line.TRAILER or not _TRAILER_LINE.fullmatch(line):
            raise ClientError(Reason.BAD_REQUEST)


class Body:
    """The connection feeds it, and one reader takes from it."""

    __slots__ = ("_chunks", "_failure", "_left", "_more", "_parts", "buffered", "complete", "endless")

    def __init__(self, length: int) -> None:
        self.complete = False  # all of it has arrived
        self.endless = length == ENDLESS
        self.buffered = 0
        self._left = length
        self._parts: list[bytes] = []
        self._chunks = _Chunks(self._parts) if length == CHUNKED else None
        self._failure: Reason | None = None
        self._more: asyncio.Future[None] | None = None

    @property
    def failed(self) -> bool:
        return self._failure is not None

    def feed(self, data: bytes) -> int:
        """Returns how many bytes are its own. After a failure no byte can be told from its own."""
        if self._failure is not None:
            return len(data)
        if self._chunks is None:
            self._parts.append(data[: self._left])
            used = min(len(data), self._left)
            self._left -= used
            self.complete = not self._left
        else:
            try:
                used = self._chunks.feed(data)
            except ClientError as error:
                self.fail(error.reason)
                return len(data)
            self.complete = self._chunks.complete
        if self._parts:
            self.buffered += used
        if self._parts or self.complete:
            settle(self._more, None)
        return used

    def hang_up(self) -> None:
        """The client will send no more, which is how a tunnel's bytes end."""
        if self.endless:
            self.complete = True
            settle(self._more, None)

    def fail(self, reason: Reason) -> None:
        if not self.complete and self._failure is None:
            self._failure = reason
            settle(self._more, None)

    def take(self) -> bytes:
        """Whatever has arrived."""
        data = b"".join(self._parts)
        self._parts.clear()
        self.buffered = 0
        return data

    async def read(self) -> bytes:
        """The next part; empty at the end."""
        while not (self._parts or self.complete or self._failure):
            self._more = asyncio.Future()
            await self._more
        if self._failure is not None:
            raise ClientError(self._failure)
        return self.take()

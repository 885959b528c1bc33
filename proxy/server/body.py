"""What a client sends after a head: a body of a stated length, a chunked one, or a tunnel's bytes."""

import asyncio
import sys

from httptools import HttpParserError, HttpRequestParser

from proxy.rules.reasons import Reason
from proxy.server.head import CHUNKED, ClientError
from proxy.tasks import settle

ENDLESS = sys.maxsize  # as a length
_LAST_BYTES = b"\n\r\n"  # of every chunked body


class _Chunks:
    """Decodes the chunked coding. llhttp does that only within a message, so it is given a head first."""

    class _Output:
        def __init__(self) -> None:
            self.parts: list[bytes] = []
            self.complete = False
            self.on_body = self.parts.append

        def on_message_complete(self) -> None:
            self.complete = True

    def __init__(self) -> None:
        self.output = self._Output()
        self._parser = HttpRequestParser(self.output)
        self._parser.feed_data(b"PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n")
        self._behind = b"  "  # the last two bytes that it was fed

    def feed(self, data: bytes) -> int:
        """Returns how many bytes belong to the body.

        The parser does not say where a message ended, so each feed stops where one might.
        """
        window, at = self._behind + data, 0
        while at < len(data) and not self.output.complete:
            found = window.find(_LAST_BYTES, at)
            end = len(data) if found < 0 else found + 1
            self._parser.feed_data(data[at:end])
            at = end
        self._behind = window[-2:]
        return at


class Body:
    """The connection feeds it, and one reader takes from it."""

    __slots__ = ("_chunks", "_failure", "_left", "_more", "_parts", "buffered", "complete")

    def __init__(self, length: int) -> None:
        self.complete = False  # all of it has arrived
        self.buffered = 0
        self._left = length
        self._chunks = _Chunks() if length == CHUNKED else None
        self._parts: list[bytes] = self._chunks.output.parts if self._chunks else []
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
            except HttpParserError:
                self.fail(Reason.BAD_REQUEST)
                return len(data)
            self.complete = self._chunks.output.complete
        if self._parts:
            self.buffered += used
        if self._parts or self.complete:
            settle(self._more, None)
        return used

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

"""Sits between aiohttp's request parser and its handler. The parser remains the only judge of framing.

This is the one place that leans on aiohttp's internals: the handler's `_parser`, and the methods below.
pyproject.toml bounds the version, and `fits` tries them at start. Without the tap there is no hit lane,
and an oversized head or a malformed chunk is noticed later.
"""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

import aiohttp
from aiohttp import StreamReader, web, web_protocol
from aiohttp.http import HttpProcessingError, RawRequestMessage
from aiohttp.http_exceptions import LineTooLong
from aiohttp.streams import EMPTY_PAYLOAD

from proxy.rules.reasons import Reason
from proxy.server.connection import ClientError, Connection

Message = tuple[RawRequestMessage, StreamReader]
# Given the messages, and their bytes if those are exactly one request; returns how many it has answered.
Taker = Callable[[Sequence[Message], bytes | None], int]

# The parser stops when its queue is full and only the handler restarts it, so long runs are left alone.
_LONGEST_RUN = 16
_SERIES = "3.14."


class Tap:
    """Only the handler's `_parser` may refer to it: aiohttp clears that, and so frees a closed connection."""

    def __init__(self, connection: Connection, take: Taker | None = None) -> None:
        handler: Any = connection
        parser, handler._parser = handler._parser, self
        self.message_consumed = parser.message_consumed
        self.pause_reading = parser.pause_reading
        self.set_upgraded = parser.set_upgraded
        self._feed, self._connection, self._take = parser.feed_data, connection, take
        self._limit = connection.context.settings.max_header_size
        self._body: StreamReader = EMPTY_PAYLOAD  # of the latest request
        self._head_bytes = 0
        self._failed = False

    def feed_data(self, data: bytes) -> tuple[Sequence[Message], bool, bytes]:
        if self._failed:
            return (), False, b""
        connection = self._connection
        was_between, connection.between = connection.between, False
        in_head = self._body.is_eof()
        try:
            messages, upgraded, tail = self._feed(data)
            if not messages:
                self._head_bytes += len(data) if in_head else 0
                if self._head_bytes > self._limit:
                    raise LineTooLong(b"", self._limit)
                return messages, upgraded, tail
        except HttpProcessingError:
            self._failed = True
            connection.queued += 1
            if not self._body.is_eof():  # aiohttp would leave its reader waiting
                self._body.set_exception(ClientError(Reason.BAD_REQUEST))
            raise

        last, self._body = messages[-1]
        small = self._head_bytes + len(data) < self._limit
        self._head_bytes = 0
        if small and len(messages) <= _LONGEST_RUN and not last.upgrade:
            connection.between = self._body is EMPTY_PAYLOAD and data.endswith(b"\r\n\r\n")
            if self._take is not None:
                whole = data if was_between and connection.between and len(messages) == 1 else None
                taken = self._take(messages, whole)
                for _ in range(taken):
                    self.message_consumed()
                messages = messages[taken:]
                connection.in_head = connection.in_head and not taken
        connection.queued += len(messages)
        return messages, upgraded, tail


def fits() -> bool:
    """Whether aiohttp's internals behave as the tap expects."""
    if not aiohttp.__version__.startswith(_SERIES):
        return False

    async def unused(_: web.BaseRequest) -> web.StreamResponse:
        raise AssertionError

    try:
        handler: Any = web.RequestHandler(web.Server(unused), loop=asyncio.get_running_loop())
        parser = handler._parser
        [(message, body)], upgraded, tail = parser.feed_data(b"GET /?a HTTP/1.1\r\nHost: b\r\n\r\n")
        parser.message_consumed()
        seen = (message.path, tuple(message.raw_headers), message.should_close, body, upgraded, tail)
        return (
            seen == ("/?a", ((b"Host", b"b"),), False, EMPTY_PAYLOAD, False, b"")
            and callable(parser.pause_reading)
            and callable(parser.set_upgraded)
            and web_protocol.MAX_MSG_QUEUE_SIZE > _LONGEST_RUN + 1
        )
    except (AttributeError, TypeError, ValueError):
        return False

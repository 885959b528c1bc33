"""A client's connection: split anywhere it finds the same requests, and they are those that h11 finds.

An input's first three bytes pick the sizes of the reads.
"""

import time
from itertools import cycle
from typing import NamedTuple

import h11

from proxy.buffers import BufferBudget
from proxy.config import load
from proxy.metrics import ProcessStats
from proxy.server.connection import Connection, Context
from proxy.server.head import parse_head

_GET = b"GET /caf\xc3\xa9?a HTTP/1.0\r\nConnection: keep-alive\r\n\r\n"
SEEDS = [
    b"\x01\x07\x20" + request + _GET
    for request in (
        b"POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\nab\r\n",
        b"PUT / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n2; a=b\r\nab\r\n0\r\nSum: 1\r\n\r\n",
        b"BAN http://x/a HTTP/1.1\r\nHost: x\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n",
    )
]
TOKENS = [
    *(b"\r\n", b"\r\n\r\n", b"\r\n ", b"0\r\n\r\n", b" HTTP/1.1\r\n", b"Host: x\r\n", b", ", b"GET "),
    *(b"Content-Length: ", b"Transfer-Encoding: ", b"Connection: ", b"chunked", b"identity", b"close"),
]

_SETTINGS = load({"upstream": "http://api"}, {})
_STATS, _BUFFERS = ProcessStats(), BufferBudget(2**20, 2**20)


class Found(NamedTuple):
    method: bytes
    target: bytes
    body: bytes


class _Sink:
    """A transport that takes whatever is written."""

    def write(self, data: bytes) -> None: ...

    def write_eof(self) -> None: ...

    def is_closing(self) -> bool:
        return False


def _ours(parts: list[bytes]) -> list[Found]:
    """The requests that arrive whole."""
    taken = []

    def take(connection: Connection, raw: bytes) -> None:
        head = parse_head(raw)
        taken.append((head, connection.expect_body(head.body_length) if head.body_length else None))

    connection = Connection(Context(_SETTINGS, _STATS, _BUFFERS, time.monotonic, take, print, print))
    connection.socket = _Sink()
    for part in parts:
        connection.data_received(part)
    found = []
    for head, body in taken:
        if body is None or body.complete:
            target = head.target.encode("utf-8", "surrogateescape")
            found.append(Found(head.method.encode(), target, body.take() if body else b""))
        if not head.keep_alive:
            break
    return found


def _by_h11(data: bytes) -> list[Found]:
    """As many as it can read."""
    found = []
    while data := data.lstrip(b"\r\n"):
        parser, parts = h11.Connection(h11.SERVER), []
        parser.receive_data(data)
        try:
            while not isinstance(event := parser.next_event(), h11.EndOfMessage):
                if isinstance(event, h11.Request):
                    head = event
                elif isinstance(event, h11.Data):
                    parts.append(event.data)
                else:
                    return found
        except h11.ProtocolError:
            return found
        found.append(Found(head.method, head.target, b"".join(parts)))
        data = parser.trailing_data[0]
    return found


def check(data: bytes) -> None:
    if len(data) < 4:
        return
    sizes, data = data[:3], data[3:]
    parts, at = [], 0
    for size in cycle(sizes):
        if at >= len(data):
            break
        parts.append(data[at : (at := at + size + 1)])
    found = _ours([data])
    assert found == _ours(parts)
    for ours, theirs in zip(found, _by_h11(data), strict=False):
        assert ours == theirs

"""The hit lane's aliases: two reads with one alias are each one request, and select the same entry.

An input is a read, 0xFF, and bytes. Those are tried as a second read, and as a new value for each header.
"""

from collections.abc import Iterator

import httptools

from proxy.config import load
from proxy.rules.aliases import alias_of, stands_for_all
from proxy.rules.keys import STRICT, selector
from proxy.rules.request import Request, RequestReader
from proxy.rules.routes import Router

_START = b"GET /a?b HTTP/1.1\r\nHost: x\r\n"
SEEDS = [
    _START + b"User-Agent: a\r\nX-Request-Id: 1\r\nAccept: */*\r\n\r\n\xff other",
    _START + b"x-b3-traceid:1\r\nAuthorization: a\r\nX-Datadog-Token: t\r\n\r\n\xff 2\r\nX-Tenant: 2",
    _START + b"Forwarded: for=1;host=a\r\nConnection: via\r\nVia: 1\r\n\r\n\xff for=2;host=b",
]
TOKENS = [
    *(b"\r\n", b"\r\n\r\n", b"\r\n ", b"\xff", b"Connection: ", b"Content-Length: ", b"Transfer-Encoding: "),
    *(b"Cookie: ", b"Range: ", b"Via: ", b"X-B3-", b"Traceparent: ", b"Baggage: ", b"Forwarded: ", b"proto="),
]

_SETTINGS = load({"upstream": "http://api", "credentials": "partition"}, {})
_READER = RequestReader(_SETTINGS, Router(_SETTINGS))
_SELECTORS = (STRICT, selector(False, b""), selector(True, b"user-agent"), selector(False, b"forwarded,via"))


class _Parsed:
    """What llhttp, the judge of request framing, makes of a read."""

    def __init__(self, raw: bytes) -> None:
        self.target, self.headers, self.begun, self.ended = b"", [], 0, 0
        self._parser = httptools.HttpRequestParser(self)
        self.is_plain = False
        try:
            self._parser.feed_data(raw)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self.is_plain = False

    def on_message_begin(self) -> None:
        self.begun += 1

    def on_url(self, part: bytes) -> None:
        self.target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name, value.rstrip(b" \t")))

    def on_headers_complete(self) -> None:
        self.is_plain = self._parser.should_keep_alive() and self._parser.get_http_version() == "1.1"

    def on_body(self, _: bytes) -> None:
        self.is_plain = False

    def on_message_complete(self) -> None:
        self.ended += 1


def _one_request(raw: bytes) -> Request | None:
    parsed = _Parsed(raw)
    if not (parsed.is_plain and parsed.begun == parsed.ended == 1 and parsed.target.startswith(b"/")):
        return None
    if any(name.lower() == b"transfer-encoding" for name, _ in parsed.headers):
        return None
    return _READER.read("GET", parsed.target.decode(errors="surrogateescape"), parsed.headers)


def _relatives(raw: bytes, other: bytes) -> Iterator[bytes]:
    yield other
    lines = raw.split(b"\r\n")
    for at, line in enumerate(lines[:12]):
        yield b"\r\n".join([*lines[:at], line.partition(b":")[0] + b":" + other, *lines[at + 1 :]])


def _meaning(request: Request) -> tuple[object, ...]:
    return request.target, request.bypass, request.guarded, request.conditional, request.directives


def check(data: bytes) -> None:
    raw, _, other = data.partition(b"\xff")
    alias = alias_of(raw)
    if alias is None or (request := _one_request(raw)) is None or request.bypass:
        return
    selectors = [each for each in _SELECTORS if stands_for_all(raw, request, each)]
    for relative in _relatives(raw, other):
        if selectors and alias_of(relative) == alias:
            twin = _one_request(relative)
            assert twin is not None and _meaning(twin) == _meaning(request), relative
            assert all(twin.key(each) == request.key(each) for each in selectors), relative

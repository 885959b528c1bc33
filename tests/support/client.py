"""A client that sends exactly the bytes it is given, and reads responses strictly, with h11."""

import asyncio
import json
from dataclasses import dataclass

import h11

from tests.support.messages import Headers, lines_of

CUT = (h11.RemoteProtocolError, ConnectionError)


@dataclass
class Got:
    status: int
    headers: Headers
    body: bytes = b""

    @property
    def text(self):
        return self.body.decode()

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def note(self):
        """bestby's part of Cache-Status."""
        return self.headers.all("cache-status")[-1].removeprefix("bestby; ")

    @property
    def hit(self):
        return self.note.startswith("hit")


def request_bytes(method, target, headers=None, body=None, **named):
    lines = lines_of(headers, named)
    if b"\r\nhost:" not in b"\r\n" + lines.lower():
        lines = b"Host: localhost\r\n" + lines
    body = body.encode() if isinstance(body, str) else body
    if body is not None:
        lines += b"Content-Length: %d\r\n" % len(body)
    return b"%b %b HTTP/1.1\r\n%b\r\n%b" % (method.encode(), target.encode("latin-1"), lines, body or b"")


class Client:
    """One connection. A cut body raises one of `CUT`."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer
        self._left = b""

    @classmethod
    async def connect(cls, port):
        return cls(*await asyncio.open_connection("127.0.0.1", port))

    def send(self, data):
        self.writer.write(data)

    async def _event(self):
        async with asyncio.timeout(20):
            while (event := self._parser.next_event()) is h11.NEED_DATA:
                self._parser.receive_data(await self.reader.read(2**16))
        return event

    async def head(self, method="GET"):
        """The next head, which may be an interim one."""
        self._parser = h11.Connection(h11.CLIENT, max_incomplete_event_size=2**20)
        self._parser.send(h11.Request(method=method, target="/", headers=[("Host", "x"), ("Upgrade", "x")]))
        self._parser.send(h11.EndOfMessage())
        if self._left:
            self._parser.receive_data(self._left)
        event = await self._event()
        self._left = self._parser.trailing_data[0]
        return Got(event.status_code, Headers(event.headers.raw_items()))

    async def part(self):
        """The next part of the body; empty at its end."""
        event = await self._event()
        self._left = self._parser.trailing_data[0]
        return bytes(event.data) if isinstance(event, h11.Data) else b""

    async def response(self, method="GET"):
        got, parts = await self.head(method), []
        while got.status >= 200 and (part := await self.part()):
            parts.append(part)
        got.body = b"".join(parts)
        return got

    async def request(self, method, target, *args, **kwargs):
        self.send(request_bytes(method, target, *args, **kwargs))
        return await self.response(method)

    async def get(self, target="/", *args, **kwargs):
        return await self.request("GET", target, *args, **kwargs)

    async def rest(self):
        """Every byte until the peer closes."""
        async with asyncio.timeout(20):
            return self._left + await self.reader.read()

    def close(self):
        self.writer.transport.abort()


async def once(port, method, target, *args, **kwargs):
    client = await Client.connect(port)
    try:
        return await client.request(method, target, *args, **kwargs)
    finally:
        client.close()

"""An upstream on a real socket, parsed by h11, that answers as the test says and records what it got."""

import asyncio
import inspect
from dataclasses import dataclass, field
from http import HTTPStatus

import h11

from tests.support.messages import Headers, lines_of

CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n%b\r\n"


@dataclass
class Seen:
    """A request as the upstream got it. A handler that returns None has used `writer` itself."""

    method: str
    target: str
    headers: Headers
    body: bytes
    number: int  # from 1
    reader: asyncio.StreamReader = field(repr=False)
    writer: asyncio.StreamWriter = field(repr=False)


def answer(body=b"", headers=None, status=200, **named):
    """A response's bytes. `cache_control="..."` is short for that header."""
    body = body.encode() if isinstance(body, str) else body
    phrase = HTTPStatus(status).phrase if status in list(HTTPStatus) else "Other"
    length = b"" if status in (204, 304) else b"Content-Length: %d\r\n" % len(body)
    return b"HTTP/1.1 %d %b\r\n%b%b\r\n%b" % (status, phrase.encode(), lines_of(headers, named), length, body)


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


class Gate:
    """Holds the upstream's answers until the test opens it."""

    def __init__(self, handler):
        self.handler = handler
        self._opened = asyncio.Event()

    async def __call__(self, seen):
        response = self.handler(seen)  # decided on arrival, as a slow upstream's would be
        await self._opened.wait()
        return response

    def open(self):
        self._opened.set()


class Origin:
    def __init__(self):
        self.seen = []
        self.connections = 0
        self.handler = lambda seen: answer(f"answer {seen.number}")
        self._arrival = asyncio.Condition()
        self._tasks = set()
        self.port = 0

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    @property
    def calls(self):
        return len(self.seen)

    def says(self, *args, **kwargs):
        """Give one fixed answer from now on."""
        self.handler = lambda _: answer(*args, **kwargs)

    def counts(self, *args, **kwargs):
        """Answer with the number of the call, and these headers."""
        self.handler = lambda seen: answer(str(seen.number), *args, **kwargs)

    def hold(self):
        """Put a gate in front of the present handler."""
        self.handler = Gate(self.handler)
        return self.handler

    async def reached(self, calls):
        async with asyncio.timeout(10), self._arrival:
            await self._arrival.wait_for(lambda: self.calls >= calls)

    async def start(self, tls=None, host="127.0.0.1", path=None, backlog=2048):
        """With a `path`, on a unix socket."""
        if path is not None:
            self._server = await asyncio.start_unix_server(self._serve, path, backlog=backlog)
            return self
        self._server = await asyncio.start_server(self._serve, host, self.port, ssl=tls, backlog=backlog)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def stop(self):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        self._tasks.add(task := asyncio.current_task())
        self.connections += 1
        try:
            while (seen := await self._read(reader, writer)) is not None:
                response = self.handler(seen)
                response = await response if inspect.isawaitable(response) else response
                if response is None:
                    break
                if seen.method == "HEAD":
                    response = response[: response.index(b"\r\n\r\n") + 4]
                writer.write(response)
        except (ConnectionError, h11.RemoteProtocolError, asyncio.CancelledError):
            pass
        finally:
            self._tasks.discard(task)
            writer.close()

    async def _read(self, reader, writer):
        parser, parts = h11.Connection(h11.SERVER, max_incomplete_event_size=2**20), []
        while not isinstance(event := parser.next_event(), h11.EndOfMessage):
            if event is h11.NEED_DATA:
                parser.receive_data(await reader.read(2**16))
            elif isinstance(event, h11.Request):
                head = event
            elif isinstance(event, h11.Data):
                parts.append(event.data)
            else:
                return None
        start = (head.method.decode(), head.target.decode("latin-1"), Headers(head.headers.raw_items()))
        self.seen.append(seen := Seen(*start, b"".join(parts), self.calls + 1, reader, writer))
        async with self._arrival:
            self._arrival.notify_all()
        return seen

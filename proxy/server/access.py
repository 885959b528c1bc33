"""The access log: one JSON object a line. A slow disk or pipe costs lines, never a request."""

import asyncio
import os
import sys

import orjson

from proxy import logs
from proxy.clock import Clock
from proxy.engine.replies import Reply
from proxy.errors import UserError
from proxy.rules.request import Request

_MOST_WAITING = 200_000


def _key(request: Request, reply: Reply) -> str:
    """The path, with a digest in place of the query and of whatever else selects the response."""
    path, mark, _ = request.target.partition("?")
    digest = reply.key or (request.url.resource if mark else b"")
    return path.encode(errors="backslashreplace").decode() + (f"?{digest.hex()}" if digest else "")


class AccessLog:
    def __init__(self, path: str, clock: Clock) -> None:
        self._path, self._clock = path, clock
        self._lines: list[bytes] = []
        self._lock = asyncio.Lock()
        self._file = self._open()

    def _open(self) -> int:
        if self._path == "-":
            return os.dup(sys.stdout.fileno())
        try:
            return os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o640)
        except OSError as error:
            raise UserError(f"access_log: cannot write {self._path}: {error.strerror}") from None

    def write(self, method: str, request: Request | None, reply: Reply, size: int, seconds: float) -> None:
        if len(self._lines) >= _MOST_WAITING:
            logs.warning_sometimes("the access log cannot keep up, and lines are being dropped")
            return
        trace = request.fields.get(b"traceparent") if request else None
        line = {
            "time": round(self._clock.wall(), 6),
            "method": method,
            "key": _key(request, reply) if request else "",
            "version": reply.version.hex() or None,
            "route": request.url.route.name if request else None,
            "status": reply.status,
            "result": reply.result.name.lower(),
            "reason": reply.reason and str(reply.reason),
            "bytes": size,
            "seconds": round(seconds, 6),
            "traceparent": trace[:55].decode("latin-1") if trace else None,
        }
        self._lines.append(orjson.dumps(line, option=orjson.OPT_APPEND_NEWLINE))

    async def flush(self) -> None:
        async with self._lock:
            lines, self._lines = self._lines, []
            if lines:
                await asyncio.to_thread(self._send, b"".join(lines))

    def _send(self, data: bytes) -> None:
        try:
            while data:
                data = data[os.write(self._file, data) :]
        except OSError as error:
            logs.warning_sometimes("the access log cannot be written", cause=error.strerror)

    async def reopen(self) -> None:
        """For log rotation."""
        async with self._lock:
            try:
                old, self._file = self._file, self._open()
                os.close(old)
            except UserError as error:
                logs.warning("the access log was not reopened", cause=str(error))

    async def close(self) -> None:
        await self.flush()
        os.close(self._file)

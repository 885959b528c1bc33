"""The addresses of one name, in the order in which to try them."""

import asyncio
import ipaddress
import math
import socket
from typing import Any, cast

from aiohappyeyeballs import AddrInfoType

from proxy import logs

_FRESH_SECONDS = 5.0  # getaddrinfo tells no TTL; this only spares it a burst of connections
_PATIENCE_SECONDS = 0.5  # with a lookup, while the last one's addresses are at hand
_SHUNNED_SECONDS = 60.0


class Resolver:
    def __init__(self, host: str, port: int) -> None:
        self._host, self._port = host, port
        self._loop = asyncio.get_running_loop()
        self._known = _literal(host, port)
        self._is_literal = bool(self._known)
        self._fresh_until = -math.inf
        self._lookup: asyncio.Task[None] | None = None
        self._failure = ""
        self._shunned_until: dict[Any, float] = {}  # by socket address

    async def addresses(self) -> list[AddrInfoType]:
        """If the name cannot be looked up, its last addresses stand in."""
        now = self._loop.time()
        if not self._is_literal and now >= self._fresh_until:
            if self._lookup is None:
                self._lookup = self._loop.create_task(self._look_up())
            await asyncio.wait([self._lookup], timeout=_PATIENCE_SECONDS if self._known else None)
        if not self._known:
            raise OSError(f"cannot resolve {self._host}: {self._failure}")
        return sorted(self._known, key=lambda each: now < self._shunned_until.get(each[4], -math.inf))

    def connected(self, tried: list[AddrInfoType], peer: Any) -> None:
        """A first choice that lost the race goes last for a while, so that few connections wait on it."""
        self._shunned_until.pop(peer, None)
        if tried[0][4] != peer:
            self._shunned_until[tried[0][4]] = self._loop.time() + _SHUNNED_SECONDS

    def doubt(self) -> None:
        """No address answered, so the name may have moved."""
        self._fresh_until = -math.inf

    async def _look_up(self) -> None:
        try:
            found = await self._loop.getaddrinfo(self._host, self._port, type=socket.SOCK_STREAM)
        except OSError as error:
            self._failure = str(error)
            if self._known:
                logs.warning_sometimes("a lookup failed, and the last addresses stay", cause=self._failure)
        else:
            self._known = cast(list[AddrInfoType], found)
            current = {each[4] for each in found}
            self._shunned_until = {peer: at for peer, at in self._shunned_until.items() if peer in current}
        finally:
            self._lookup = None
        if self._known:
            self._fresh_until = self._loop.time() + _FRESH_SECONDS


def _literal(host: str, port: int) -> list[AddrInfoType]:
    try:
        is_v6 = ipaddress.ip_address(host).version == 6
    except ValueError:
        return []
    family, peer = (socket.AF_INET6, (host, port, 0, 0)) if is_v6 else (socket.AF_INET, (host, port))
    return [(family, socket.SOCK_STREAM, socket.IPPROTO_TCP, "", peer)]

"""Opens a listening socket: on one address, on every address of both families, or at a path."""

import asyncio
import errno
import os
import socket
import stat
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from proxy.config.addresses import Address

_BACKLOG = 4096


@dataclass
class Listening:
    server: asyncio.Server
    address: Address  # with the port that was really bound

    def close(self) -> None:
        if self.server.is_serving():
            self.server.close()
            if self.address.path:
                with suppress(OSError):
                    os.unlink(self.address.path)


async def listen(address: Address, protocol: Callable[[], asyncio.Protocol]) -> Listening:
    loop = asyncio.get_running_loop()
    if address.path:
        server = await loop.create_unix_server(protocol, sock=_unix_socket(address.path), backlog=_BACKLOG)
        return Listening(server, address)
    if address.is_every_address:
        server = await loop.create_server(protocol, sock=_on_every_address(address.port), backlog=_BACKLOG)
    else:
        server = await loop.create_server(protocol, address.host, address.port, backlog=_BACKLOG)
    for each in server.sockets:  # connections inherit it, and a tunnel has no other way to find a dead peer
        each.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    return Listening(server, replace(address, port=server.sockets[0].getsockname()[1]))


def _on_every_address(port: int) -> socket.socket:
    if socket.has_dualstack_ipv6():
        return socket.create_server(("::", port), family=socket.AF_INET6, dualstack_ipv6=True)
    return socket.create_server(("0.0.0.0", port))


def _unix_socket(path: str) -> socket.socket:
    """It takes the place of one that nobody listens on. Anybody may connect: the folder's mode decides."""
    with suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if stat.S_ISSOCK(os.stat(path).st_mode) and probe.connect_ex(path) == errno.ECONNREFUSED:
            os.unlink(path)
    listening = socket.socket(socket.AF_UNIX)
    try:
        listening.bind(path)
        os.chmod(path, 0o666)
    except OSError:
        listening.close()
        raise
    return listening

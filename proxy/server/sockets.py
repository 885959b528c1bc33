"""What the event loop does not do for sockets: listen in every form, reset, and ask the kernel."""

import asyncio
import errno
import os
import socket
import stat
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from proxy.config.addresses import Address
from proxy.upstream.channel import unsent_in_kernel
from proxy.upstream.dialer import keep_alive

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
    for each in server.sockets:
        keep_alive(each)  # its connections inherit that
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


def reset_on_close(transport: asyncio.Transport, wanted: bool) -> None:
    """It holds however the socket comes to be closed, even by the death of the process."""
    sock = transport.get_extra_info("socket")
    if sock is not None:
        with suppress(OSError, ValueError):  # once it has been closed, uvloop gives either, or no socket
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", wanted, 0))


def reset(transport: asyncio.Transport) -> None:
    reset_on_close(transport, True)
    transport.abort()


def is_broken(transport: asyncio.Transport) -> bool:
    """The event loop reads no more after an end of file, and so misses a reset that follows it."""
    return bool(transport.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))


def unsent(transport: asyncio.Transport) -> int:
    """Zero once the kernel has taken everything. Until then it falls whenever the peer reads.

    The loop's own count does not: the kernel holds megabytes, and takes more only when a third has left.
    """
    size = transport.get_write_buffer_size()
    return size and size + unsent_in_kernel(transport.get_extra_info("socket"))

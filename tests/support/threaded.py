"""An upstream on blocking sockets, for tests that decide exactly how and when a connection ends."""

import socket
import struct
import threading
from contextlib import contextmanager, suppress


def read_head(peer):
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        if not (byte := peer.recv(1)):
            raise ConnectionResetError
        head += byte
    return head


def reset(peer):
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    peer.close()


@contextmanager
def serving(handle, tls=None):
    """Yields the port. `handle` gets each connection in a thread; it then closes, with no close_notify."""

    def serve(peer):
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or a reset could overtake the answer
        with suppress(OSError), tls.wrap_socket(peer, server_side=True) if tls else peer as secured:
            secured.settimeout(20)
            handle(secured)

    def accept():
        with suppress(OSError):
            while True:
                threading.Thread(target=serve, args=(listener.accept()[0],), daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        try:
            yield listener.getsockname()[1]
        finally:
            with suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)

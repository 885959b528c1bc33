"""Makes a connection: TCP or a unix socket, then an egress proxy's tunnel, then TLS."""

import asyncio
import errno
import os
import socket
import ssl
from typing import Any

import aiohappyeyeballs

from proxy import logs
from proxy.config import Settings
from proxy.config.addresses import Address, ProxyUrl, UpstreamUrl
from proxy.config.files import client_context
from proxy.rules.reasons import Reason
from proxy.tasks import settle
from proxy.upstream.connection import UpstreamError
from proxy.upstream.reader import MalformedResponse, ResponseReader
from proxy.upstream.resolver import Resolver
from proxy.upstream.tls import TlsSession

_NEXT_ADDRESS_SECONDS = 0.25  # RFC 8305 §5
_BACKLOG_RETRY_SECONDS = 0.01
_READ_SIZE = 2**16
# A WebSocket or an event stream has no timeout, so only these probes tell that its peer has vanished.
_PROBES = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 15, "TCP_KEEPCNT": 4}


def _tls_context(settings: Settings) -> ssl.SSLContext:
    context = client_context(settings, "upstream")
    context.set_alpn_protocols(["http/1.1"])
    context.post_handshake_auth = True  # how TLS 1.3 asks for a certificate on some paths only
    return context


class Dialer:
    def __init__(self, settings: Settings) -> None:
        assert settings.upstream is not None
        self._tls = _tls_context(settings) if settings.upstream.tls else None
        self._proxy, self._timeout = settings.upstream_proxy, settings.connect_timeout
        self._head_limit = settings.max_header_size
        self._resolvers: dict[Address, Resolver] = {}
        self._loop = asyncio.get_running_loop()
        if self._proxy is None and (os.environ.get("HTTPS_PROXY") or os.environ.get("https_proxy")):
            logs.warning("HTTPS_PROXY is set, but bestby connects directly unless upstream_proxy is set")

    def reload(self, settings: Settings) -> None:
        """Reads the certificates again, or raises UserError and keeps the old ones."""
        if self._tls is not None:
            self._tls = _tls_context(settings)

    async def dial(self, url: UpstreamUrl) -> tuple[socket.socket, TlsSession | None]:
        try:
            async with asyncio.timeout(self._timeout):
                return await self._dial(url.address)
        except TimeoutError:
            raise UpstreamError(Reason.UPSTREAM_TIMEOUT, "no connection within connect_timeout") from None
        except ssl.SSLError as error:
            raise UpstreamError(Reason.UPSTREAM_TLS, str(error)) from None
        except (OSError, RuntimeError) as error:  # uvloop raises either
            raise UpstreamError(Reason.UPSTREAM_UNREACHABLE, str(error)) from None

    async def _dial(self, address: Address) -> tuple[socket.socket, TlsSession | None]:
        proxy = None if address.path else self._proxy
        if address.path:
            sock = await _connect(socket.socket(socket.AF_UNIX), address.path)
        else:
            sock = await self._connect_tcp(address if proxy is None else proxy.address)
        try:
            if proxy is not None:
                await self._open_tunnel(sock, proxy, address)
            return sock, None if self._tls is None else await self._shake_hands(sock, self._tls, address.host)
        except BaseException:
            sock.close()
            raise

    async def _connect_tcp(self, address: Address) -> socket.socket:
        if address not in self._resolvers:
            self._resolvers[address] = Resolver(address.host, address.port)
        resolver = self._resolvers[address]
        candidates = await resolver.addresses()
        try:
            sock = await _race(candidates)
        except BaseException:
            resolver.doubt()
            raise
        try:
            resolver.connected(candidates, sock.getpeername())
        except OSError:  # it has been reset already
            sock.close()
            raise
        return sock

    async def _open_tunnel(self, sock: socket.socket, proxy: ProxyUrl, address: Address) -> None:
        """RFC 9110 §9.3.6. The proxy looks the name up."""
        authority = str(address).encode()
        login = b"Proxy-Authorization: %b\r\n" % proxy.authorization if proxy.authorization else b""
        request = b"CONNECT %b HTTP/1.1\r\nHost: %b\r\n%b\r\n" % (authority, authority, login)
        await self._loop.sock_sendall(sock, request)
        answer = ResponseReader(to_head=True, head_limit=self._head_limit)
        try:
            while not answer.status:
                answer.feed(await self._receive(sock, "upstream_proxy closed the connection"))
        except MalformedResponse as error:
            raise ConnectionError(f"from upstream_proxy, {error}") from None
        if not 200 <= answer.status < 300:
            raise ConnectionError(f"upstream_proxy answered CONNECT with {answer.status}")

    async def _shake_hands(self, sock: socket.socket, context: ssl.SSLContext, host: str) -> TlsSession:
        session, received = TlsSession(context, host), b""
        while True:
            is_over = session.shake_hands(received)
            await self._loop.sock_sendall(sock, session.output())
            if is_over:
                return session
            received = await self._receive(sock, "the connection was closed during the TLS handshake")

    async def _receive(self, sock: socket.socket, if_closed: str) -> bytes:
        if data := await self._loop.sock_recv(sock, _READ_SIZE):
            return data
        raise ConnectionResetError(if_closed)


def keep_alive(sock: socket.socket) -> None:
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _PROBES.items():
        if hasattr(socket, name):
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def _tcp_socket(candidate: aiohappyeyeballs.AddrInfoType) -> socket.socket:
    sock = socket.socket(*candidate[:3])
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    keep_alive(sock)
    return sock


async def _race(candidates: list[aiohappyeyeballs.AddrInfoType]) -> socket.socket:
    if len(candidates) == 1:
        return await _connect(_tcp_socket(candidates[0]), candidates[0][4])
    return await aiohappyeyeballs.start_connection(
        candidates, happy_eyeballs_delay=_NEXT_ADDRESS_SECONDS, socket_factory=_tcp_socket
    )


async def _connect(sock: socket.socket, peer: Any) -> socket.socket:
    """uvloop's sock_connect looks up even a literal address in a thread, behind any lookup that hangs there.

    It also takes a unix socket's full backlog, which is EAGAIN, for a connection under way.
    """
    try:
        sock.setblocking(False)
        while (code := sock.connect_ex(peer)) == errno.EAGAIN:
            await asyncio.sleep(_BACKLOG_RETRY_SECONDS)
        if code == errno.EINPROGRESS:
            await _writable(sock)
            code = sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if code:
            raise OSError(code, os.strerror(code))
    except BaseException:
        sock.close()
        raise
    return sock


async def _writable(sock: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    ready: asyncio.Future[None] = loop.create_future()
    loop.add_writer(sock, settle, ready, None)
    try:
        await ready
    finally:
        loop.remove_writer(sock)

"""The upstream: one fixed address, and the requests that are sent to it."""

from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from proxy import logs
from proxy.config import Settings
from proxy.rules.fields import Fields, Headers, index, serialise
from proxy.rules.keys import text_bytes
from proxy.rules.reasons import Reason
from proxy.upstream.binding import Binding
from proxy.upstream.connection import Exchange, Interim, Upload, UpstreamError
from proxy.upstream.dialer import Dialer
from proxy.upstream.links import Links
from proxy.upstream.own_headers import OwnHeaders
from proxy.upstream.pool import IDLE_SECONDS, Pool

# A request that cannot be sent twice avoids connections that the upstream may be about to close.
_IDLE_SECONDS_ONCE_ONLY = 1.0
_ONLY_NEW = -1.0
# A smaller body costs less to send in vain than a server that ignores Expect costs to wait for.
_SMALLEST_EXPECTED = 2**20
_OURS = frozenset((b"host", b"content-length", b"expect"))
_APPENDED = frozenset((b"via", b"x-forwarded-for"))
_VIA = (b"Via", b"via", b"1.1 bestby")
_METHOD_OVERRIDES = (b"x-http-method-override", b"x-http-method", b"x-method-override")


class Request(Protocol):
    """What is forwarded of a client's request."""

    target: str
    headers: Headers  # end-to-end
    fields: Fields
    body: bytes | None  # None if it has yet to be read from the client


@dataclass(slots=True)
class Client:
    """What the upstream request needs of the client's connection."""

    address: bytes = b""
    body: AsyncIterator[bytes] | None = None  # where the request's is None
    interim: Interim | None = None
    binding: Binding | None = None


class Upstream:
    def __init__(self, settings: Settings) -> None:
        assert settings.upstream is not None
        self.url = settings.upstream
        self._host, self._base = self.url.authority.encode(), self.url.base.encode()
        self._preserve_host, self._proxy_headers = settings.preserve_host, settings.proxy_headers
        self._dialer = Dialer(settings)
        self._pool = Pool(lambda: self._dialer.dial(self.url), settings)
        self._take_headers(settings)

    def reload(self, settings: Settings) -> None:
        """Take over the certificates and `upstream_headers`, or raise UserError and change nothing."""
        self._dialer.reload(settings)
        self._take_headers(settings)
        self._pool.retire_all()

    def _take_headers(self, settings: Settings) -> None:
        self._own = OwnHeaders(settings.upstream_headers)
        self._links = Links(self.url, self._own.host, self._preserve_host)
        self._replaced = _OURS | self._own.names | (_APPENDED if self._proxy_headers else frozenset())

    @property
    def under_way(self) -> int:
        return self._pool.under_way

    def close_idle(self) -> None:
        self._pool.close_idle()

    def close(self) -> None:
        self._pool.retire_all()

    async def send(
        self,
        method: str,
        request: Request,
        client: Client,
        omit: Collection[bytes],
        extra: Headers,
        *,
        safe: bool,
    ) -> Exchange:
        """Returns once the response's head has arrived. The caller reads the body or closes it.

        The headers named in `omit` are left out, and `extra` are added. Only a `safe` request is ever resent.
        """
        own = self._own  # a reload may replace it before the response, which can only echo this one
        upload = None if client.body is None else _upload(client.body, request.fields)
        message = self._serialised(method, request, client, omit, extra, upload)
        has_body = request.body != b""
        interim = client.interim and partial(self._pass_interim, client.interim, request, own)
        repeatable = safe and upload is None and client.binding is None
        longest_idle = IDLE_SECONDS if repeatable else _IDLE_SECONDS_ONCE_ONLY
        try:
            while True:
                connection = await self._pool.acquire(method, longest_idle, client.binding)
                may_resend = repeatable and connection.reused
                exchange = connection.begin(method, message, has_body, upload, interim)
                if await _is_answered(exchange, may_resend):
                    break
                longest_idle = _ONLY_NEW
        except UpstreamError as error:
            if error.reason is not Reason.UPSTREAM_BUSY:
                logs.warning_sometimes("the upstream failed", reason=error.reason, cause=str(error))
            raise

        headers = self._for_client(exchange.headers, exchange.fields, request, own)
        if headers is not exchange.headers and headers != exchange.headers:
            exchange.headers, exchange.fields = headers, index(headers)
        if own.secrets:
            exchange.phrase, exchange.secrets = own.redact(exchange.phrase), own.secrets
        return exchange

    def _serialised(
        self,
        method: str,
        request: Request,
        client: Client,
        omit: Collection[bytes],
        extra: Headers,
        upload: Upload | None,
    ) -> bytes:
        fields, replaced, own = request.fields, self._replaced, self._own
        host = own.host or (fields.get(b"host", self._host) if self._preserve_host else self._host)
        lines = [
            line for line in request.headers if (name := line[0].lower()) not in replaced and name not in omit
        ]
        lines += extra
        if own.lines and not _is_echoed(method, fields):
            lines += own.lines
        if self._proxy_headers:
            for name, key, ours in (_VIA, (b"X-Forwarded-For", b"x-forwarded-for", client.address)):
                if key in fields:
                    ours = b", ".join(filter(None, (*fields[key].split(b"\n"), ours)))
                if ours and key not in own.names:
                    lines.append((name, ours))
        if request.body is None:
            length = fields.get(b"content-length")
            lines.append((b"Content-Length", length) if length else (b"Transfer-Encoding", b"chunked"))
            if upload is not None and upload.expects_continue:
                lines.append((b"Expect", b"100-continue"))
        elif request.body or b"content-length" in fields or method in ("POST", "PUT", "PATCH"):
            lines.append((b"Content-Length", b"%d" % len(request.body)))
        target = b"*" if request.target == "*" else self._base + text_bytes(request.target)
        parts = (method.encode(), target, host, serialise(lines), request.body or b"")
        return b"%b %b HTTP/1.1\r\nHost: %b\r\n%b\r\n%b" % parts

    def _for_client(self, headers: Headers, fields: Fields, request: Request, own: OwnHeaders) -> Headers:
        """With no key of ours, and with links that lead to the proxy."""
        values = b"\n".join(fields.values())
        if own.secrets and own.are_in(values):
            headers = own.redacted(headers)
        if self._links.may_be_in(values, fields):
            told = request.fields | own.fields if own.fields else request.fields
            headers = self._links.mapped(headers, told, text_bytes(request.target))
        return headers

    def _pass_interim(
        self,
        to_client: Interim,
        request: Request,
        own: OwnHeaders,
        status: int,
        phrase: bytes,
        headers: Headers,
    ) -> None:
        to_client(status, own.redact(phrase), self._for_client(headers, index(headers), request, own))


async def _is_answered(exchange: Exchange, may_resend: bool) -> bool:
    """False if the request only met the end of an idle connection, and is to be sent on a new one."""
    try:
        while not exchange.status:
            await exchange.more()
    except BaseException as error:
        exchange.close()
        is_broken = isinstance(error, UpstreamError) and error.reason is Reason.UPSTREAM_BROKEN
        if may_resend and is_broken and not exchange.reader.began:
            return False
        raise
    if may_resend and exchange.status == 408:  # some servers say so as they close (RFC 9110 §15.5.9)
        exchange.close()
        return False
    return True


def _upload(body: AsyncIterator[bytes], fields: Fields) -> Upload:
    length = fields.get(b"content-length")
    is_large = length is None or int(length) >= _SMALLEST_EXPECTED
    expects_continue = is_large and fields.get(b"expect", b"").lower() == b"100-continue"
    return Upload(body, chunked=length is None, expects_continue=expects_continue)


def _is_echoed(method: str, fields: Fields) -> bool:
    """TRACE is answered with the request itself (RFC 9110 §9.3.8)."""
    return method == "TRACE" or any(b"TRACE" in fields.get(name, b"").upper() for name in _METHOD_OVERRIDES)

"""A response from the upstream that is not, or not yet, an entry."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from proxy.rules.fields import Fields, Headers
from proxy.rules.storing import is_stream
from proxy.upstream.connection import Exchange


class Stream(Protocol):
    async def read(self) -> bytes: ...
    def close(self) -> None: ...


@dataclass(slots=True)
class UpstreamResponse:
    """It is for one client only. Whoever has it reads `rest` to its end, or closes it."""

    status: int
    phrase: bytes
    headers: Headers
    fields: Fields
    body: bytes  # as much as has arrived
    rest: Stream | None
    framed: bool = True  # False if only the connection's end ends the body
    secrets: Sequence[bytes] = ()  # from `upstream_headers`, which the body may repeat

    @staticmethod
    def of(exchange: Exchange) -> "UpstreamResponse":
        if exchange.status == 101 or is_stream(exchange.fields):
            exchange.timeout = None  # silence between events is no fault
        body = exchange.take()
        rest = None if exchange.done else exchange
        head = (exchange.status, exchange.phrase, exchange.headers, exchange.fields)
        return UpstreamResponse(*head, body, rest, exchange.framed, exchange.secrets)

    def close(self) -> None:
        if self.rest is not None:
            self.rest.close()


@dataclass(slots=True)
class Answer:
    """What one call for a whole response has brought."""

    response: UpstreamResponse  # after a 304, the stored one with its headers updated
    sent: float
    revalidated: bool
    withheld: Headers = ()  # the validators that were not sent, so as to check them

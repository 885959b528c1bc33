"""Asks the upstream for a whole response, with the validators of the one that is stored (RFC 9111 §4.3)."""

from typing import NamedTuple

from proxy.clock import Clock
from proxy.engine.gateway import Gateway
from proxy.engine.response import UpstreamResponse
from proxy.engine.transaction import Transaction
from proxy.metrics import Cause
from proxy.rules import conditional
from proxy.rules.fields import index, parse
from proxy.rules.reasons import Reason
from proxy.rules.request import CONDITIONALS
from proxy.store.entry import Entry
from proxy.upstream.connection import UpstreamError

_WITH_DIRECTIVES = CONDITIONALS | {b"cache-control", b"pragma"}


class Answer(NamedTuple):
    response: UpstreamResponse  # after a 304, the stored one with its headers updated
    sent: float
    revalidated: bool


async def ask_upstream(
    gateway: Gateway, clock: Clock, transaction: Transaction, cause: Cause, stored: Entry | None
) -> Answer:
    request = transaction.request
    can_validate = stored is not None and stored.status == 200 and request.method != "POST"
    headers = parse(stored.head) if stored and can_validate else []
    validators = conditional.validators(index(headers)) if headers else []
    omit = _WITH_DIRECTIVES if request.settings.client_cache_control == "ignore" else CONDITIONALS
    method = "GET" if request.method == "HEAD" else request.method

    sent = clock.now()
    exchange = await gateway.call(transaction, cause, method, omit, validators)
    if exchange.status == 101:
        exchange.close()
        gateway.failed(transaction.route, Reason.UPSTREAM_BROKEN)
        raise UpstreamError(Reason.UPSTREAM_BROKEN)
    if exchange.status != 304 or stored is None or not validators:
        return Answer(UpstreamResponse.of(exchange), sent, revalidated=exchange.status == 304)
    if not conditional.confirms(index(headers), exchange.fields):
        return await ask_upstream(gateway, clock, transaction, cause, None)
    updated = conditional.updated(headers, exchange.headers)
    response = UpstreamResponse(stored.status, stored.phrase, updated, index(updated), stored.body, None)
    return Answer(response, sent, revalidated=True)

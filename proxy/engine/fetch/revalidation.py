"""Asks the upstream for a whole response, with the validators of the one that is stored (RFC 9111 §4.3)."""

from proxy.clock import Clock
from proxy.config import Mode
from proxy.engine.gateway import Gateway
from proxy.engine.response import Answer, UpstreamResponse
from proxy.engine.transaction import Transaction
from proxy.metrics import Cause
from proxy.rules import changes, conditional
from proxy.rules.fields import Headers, index, parse, without
from proxy.rules.reasons import Reason
from proxy.rules.request import CONDITIONALS
from proxy.store.cached import CachedEntry
from proxy.upstream.connection import UpstreamError

_WITH_DIRECTIVES = CONDITIONALS | {b"cache-control", b"pragma"}
_MAX_TTLS_BETWEEN_FULL_FETCHES = 2


def _checks_validators(transaction: Transaction, cause: Cause, cached: CachedEntry, clock: Clock) -> bool:
    """Whether to fetch in full. A validator that misses a change would otherwise hide it for ever.

    And a 304 would leave an unproven header as it is, as if its value had come twice.
    """
    settings, trust = transaction.request.settings, transaction.route.evidence.validators
    if cause is Cause.AUDIT or cached.entry.unproven or not trust.trusted:
        return True
    if not cached.entry.confirmed or settings.mode is Mode.ORIGIN:
        return False
    if trust.omit_content and cached.entry.terms.learned:
        return True  # every other time
    wall, period = clock.wall(), _MAX_TTLS_BETWEEN_FULL_FETCHES * settings.max_ttl
    return conditional.is_due_in_full(cached.key, wall - (clock.now() - cached.sent), wall, period)


async def ask_upstream(
    gateway: Gateway, clock: Clock, transaction: Transaction, cause: Cause, cached: CachedEntry | None
) -> Answer:
    request, stored = transaction.request, cached.entry if cached else None
    can_validate = stored is not None and stored.status == 200 and request.method != "POST"
    headers = parse(stored.head) if stored and can_validate else []
    fields = index(headers)
    validators = conditional.validators(fields) if headers else []
    withheld: Headers = ()
    if cached and validators and _checks_validators(transaction, cause, cached, clock):
        validators, withheld = [], validators
    omit = _WITH_DIRECTIVES if request.settings.client_cache_control == "ignore" else CONDITIONALS
    method = "GET" if request.method == "HEAD" else request.method

    sent = clock.now()
    exchange = await gateway.call(transaction, cause, method, omit, validators)
    if exchange.status == 101:
        exchange.close()
        gateway.failed(transaction.route, Reason.UPSTREAM_BROKEN)
        raise UpstreamError(Reason.UPSTREAM_BROKEN)
    if exchange.status != 304 or stored is None or not validators:
        return Answer(UpstreamResponse.of(exchange), sent, exchange.status == 304, withheld)
    if not conditional.confirms(fields, exchange.fields):
        return await ask_upstream(gateway, clock, transaction, cause, None)
    if changes.omits_content(request, fields, exchange.fields):
        transaction.route.evidence.validators.omit_content = True
    update = exchange.headers
    if b"content-type" in exchange.fields and request.settings.mode is not Mode.ORIGIN:
        update = without(update, (b"content-type",))  # frameworks put their default type on a 304
    updated = conditional.updated(headers, update)
    response = UpstreamResponse(stored.status, stored.phrase, updated, index(updated), stored.body, None)
    return Answer(response, sent, revalidated=True)

"""Requests that the cache does not answer: they are passed on, and a write invalidates what it names."""

from functools import partial

from proxy.config import Mode
from proxy.engine import replies
from proxy.engine.gateway import Gateway
from proxy.engine.invalidation import Invalidation
from proxy.engine.replies import Reply
from proxy.engine.response import UpstreamResponse
from proxy.engine.shadow import Shadow
from proxy.engine.transaction import Transaction
from proxy.metrics import Cause, Result
from proxy.rules.fields import Headers
from proxy.rules.reasons import Reason
from proxy.upstream.connection import Exchange, UpstreamError

_NEVER_SENT = (Reason.UPSTREAM_UNREACHABLE, Reason.UPSTREAM_TLS, Reason.UPSTREAM_BUSY)


class Passing:
    def __init__(self, gateway: Gateway, invalidation: Invalidation, shadow: Shadow) -> None:
        self._gateway, self._invalidation, self._shadow = gateway, invalidation, shadow

    async def forward(self, transaction: Transaction, reason: Reason, extra: Headers = ()) -> Reply:
        request = transaction.request
        transaction.route.stats.requests[Result.BYPASS] += 1
        try:
            exchange = await self._gateway.call(transaction, Cause.BYPASS, request.method, extra=extra)
        except BaseException as error:
            # With no answer, the write may have happened all the same.
            if request.writes and getattr(error, "reason", None) not in _NEVER_SENT:
                self._invalidation.of_write(request, {})
            if not isinstance(error, UpstreamError):
                raise
            return replies.error(error.reason, request.method)
        try:
            return await self._reply(transaction, exchange, reason)
        except BaseException:
            exchange.close()
            raise

    async def _reply(self, transaction: Transaction, exchange: Exchange, reason: Reason) -> Reply:
        request, route = transaction.request, transaction.route
        shadowed = request.settings.mode is Mode.SHADOW
        if exchange.status == 101 and reason is not Reason.UPGRADE:
            exchange.close()
            return replies.error(Reason.UPSTREAM_BROKEN, request.method)
        if not shadowed:
            route.stats.uncached[reason] += 1
        note = "fwd=method" if reason is Reason.METHOD else "fwd=bypass"
        if request.writes and exchange.status < 400:
            shared = self._invalidation.of_write(request, exchange.fields)
            if shared is not None and not await shared:
                reason = Reason.INVALIDATION_PENDING

        response = UpstreamResponse.of(exchange)
        if exchange.status == 101:
            response.headers = [
                *response.headers,
                (b"Connection", b"upgrade"),
                (b"Upgrade", exchange.upgrade),
            ]
        reply = replies.passed(response, replies.detailed(note, reason))
        reply.reason = reason
        if reply.rest is not None:
            reply.on_cut = partial(self._gateway.failed, route)
        if shadowed and reason is not Reason.UPGRADE:
            await self._shadow.observe(request, route, response, reply)
        return reply

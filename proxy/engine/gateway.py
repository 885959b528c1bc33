"""Every call to the upstream passes here, to be counted, and to tell how the upstream is doing."""

from collections.abc import Collection

from proxy.clock import Clock
from proxy.engine.invalidation import Invalidation
from proxy.engine.routes import RouteState
from proxy.engine.transaction import Transaction
from proxy.metrics import Cause
from proxy.rules.dates import retry_after
from proxy.rules.fields import Headers
from proxy.rules.reasons import Reason
from proxy.rules.storing import FAILURES
from proxy.store.store import Store
from proxy.upstream.backoff import Backoff
from proxy.upstream.client import Upstream
from proxy.upstream.connection import Exchange, UpstreamError


class Gateway:
    def __init__(self, upstream: Upstream, store: Store, invalidation: Invalidation, clock: Clock) -> None:
        self._invalidation = invalidation
        self._upstream, self._store, self._clock = upstream, store, clock
        self._pause = Backoff()  # for the whole upstream, at its Retry-After

    def may_refresh(self, transaction: Transaction) -> bool:
        """Whether to make a call that no client is waiting for."""
        now = transaction.arrived
        return not (transaction.route.backoff.holds(now) or self._pause.holds(now))

    async def call(
        self,
        transaction: Transaction,
        cause: Cause,
        method: str,
        omit: Collection[bytes] = (),
        extra: Headers = (),
    ) -> Exchange:
        """Returns once the response's head has arrived, or raises UpstreamError."""
        request, route = transaction.request, transaction.route
        route.stats.upstream[cause] += 1
        sent = self._clock.now()
        try:
            exchange = await self._upstream.send(
                method, request, transaction.client, omit, extra, safe=not request.writes
            )
        except UpstreamError as error:
            self.failed(route, error.reason)
            raise
        now = self._clock.now()
        route.stats.latencies.observe(now - sent)
        if exchange.status in FAILURES:
            self.failed(route, Reason.UPSTREAM_ERROR)
            self._heed_retry_after(transaction, exchange, now)
        else:
            route.backoff.succeeded(now)
            if exchange.status in (401, 403):
                self._invalidation.of_refusal(request, exchange.status)
        return exchange

    def failed(self, route: RouteState, reason: Reason) -> None:
        """Callers report here what goes wrong after the head."""
        route.stats.failures[reason] += 1
        route.backoff.failed(self._clock.now())

    def _heed_retry_after(self, transaction: Transaction, exchange: Exchange, now: float) -> None:
        request = transaction.request
        seconds = retry_after(exchange.fields.get(b"retry-after"), self._clock.wall())
        if not seconds:
            return
        # One client's own rate limit must not pause every route.
        own = request.bypass is not None or request.guarded
        (transaction.route.backoff if own else self._pause).asked(now, seconds)
        if request.bypass is None and (cached := self._store.fallback(request)):
            cached.defer_retry(now + seconds)

"""Requests that the cache does not answer: they are passed on, and a write invalidates what it names."""

import asyncio

from proxy.config import Mode
from proxy.engine import replies
from proxy.engine.cache import Cache
from proxy.engine.fetch import live_of
from proxy.engine.replies import Reply
from proxy.engine.routes import RouteState
from proxy.engine.shadow import Shadow
from proxy.engine.visit import Visit
from proxy.engine.wire import Response, UpstreamError
from proxy.metrics import Cause, Result
from proxy.rules.fields import Fields, Headers
from proxy.rules.paths import referenced_target
from proxy.rules.reasons import Reason
from proxy.rules.request import Ask

_NEVER_SENT = (Reason.UPSTREAM_UNREACHABLE, Reason.UPSTREAM_TLS, Reason.UPSTREAM_BUSY)


class Passing:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._shadow = Shadow(cache)

    def invalidate(self, resources: set[bytes]) -> "asyncio.Future[bool]":
        """The result is whether every instance will hear of it."""
        for resource in resources:
            self._shadow.invalidate(resource)
        return self._cache.store.invalidate(resources)

    async def forward(self, visit: Visit, reason: Reason, extra: Headers = ()) -> Reply:
        ask, client, state = visit.ask, visit.client, visit.state
        cache, stats = self._cache, state.stats
        stats.requests[Result.BYPASS] += 1
        stats.upstream[Cause.BYPASS] += 1
        writes = ask.writes
        sent = cache.clock.now()
        try:
            response = await cache.upstream.send(ask, client, ask.method, extra=extra)
        except BaseException as error:
            # With no answer, the write may have happened all the same.
            sent_perhaps = writes and getattr(error, "reason", None) not in _NEVER_SENT
            if sent_perhaps and (written := self._written(ask, {})):
                self.invalidate(written)
            if not isinstance(error, UpstreamError):
                raise
            cache.failed(state, error.reason)
            return replies.error(error.reason, ask.method)
        cache.answered(ask, state, response.status, response.fields, sent)
        try:
            return await self._reply(ask, state, response, reason, writes and response.status < 400)
        except BaseException:
            response.close()
            raise

    async def _reply(
        self, ask: Ask, state: RouteState, response: Response, reason: Reason, wrote: bool
    ) -> Reply:
        shadowed = ask.settings.mode is Mode.SHADOW
        if response.status == 101 and reason is not Reason.UPGRADE:
            response.close()
            return replies.error(Reason.UPSTREAM_BROKEN, ask.method)
        if not shadowed:
            state.stats.uncached[reason] += 1
        note = "fwd=method" if reason is Reason.METHOD else "fwd=bypass"
        if wrote and (written := self._written(ask, response.fields)):
            reason = reason if await self.invalidate(written) else Reason.INVALIDATION_PENDING
        live = live_of(response)
        if response.status == 101:
            live.headers = [*live.headers, (b"Connection", b"upgrade"), (b"Upgrade", response.upgrade)]
        reply = replies.passed(live, replies.detailed(note, reason))
        reply.reason = reason
        if shadowed and reason is not Reason.UPGRADE:
            await self._shadow.observe(ask, state, live, reply, response.framed)
        return reply

    def _written(self, ask: Ask, fields: Fields) -> set[bytes]:
        """The resources that a write invalidates (RFC 9111 §4.4)."""
        places = [ask.place]
        for name in (b"location", b"content-location"):
            if name in fields:
                host = ask.fields.get(b"host", b"").decode("latin-1")
                if target := referenced_target(fields[name].decode("latin-1"), ask.target, host):
                    places.append(self._cache.routes.reader.place(target))
        written = {place.resource for place in places if place.route.settings.mode is not Mode.BYPASS}
        self._cache.stats.purges["write"] += bool(written)
        return written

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
from proxy.rules.request import Request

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
        request, client, state = visit.request, visit.client, visit.state
        cache, stats = self._cache, state.stats
        stats.requests[Result.BYPASS] += 1
        stats.upstream[Cause.BYPASS] += 1
        writes = request.writes
        sent = cache.clock.now()
        try:
            response = await cache.upstream.send(request, client, request.method, extra=extra)
        except BaseException as error:
            # With no answer, the write may have happened all the same.
            sent_perhaps = writes and getattr(error, "reason", None) not in _NEVER_SENT
            if sent_perhaps and (written := self._written(request, {})):
                self.invalidate(written)
            if not isinstance(error, UpstreamError):
                raise
            cache.failed(state, error.reason)
            return replies.error(error.reason, request.method)
        cache.answered(request, state, response.status, response.fields, sent)
        try:
            return await self._reply(request, state, response, reason, writes and response.status < 400)
        except BaseException:
            response.close()
            raise

    async def _reply(
        self, request: Request, state: RouteState, response: Response, reason: Reason, wrote: bool
    ) -> Reply:
        shadowed = request.settings.mode is Mode.SHADOW
        if response.status == 101 and reason is not Reason.UPGRADE:
            response.close()
            return replies.error(Reason.UPSTREAM_BROKEN, request.method)
        if not shadowed:
            state.stats.uncached[reason] += 1
        note = "fwd=method" if reason is Reason.METHOD else "fwd=bypass"
        if wrote and (written := self._written(request, response.fields)):
            reason = reason if await self.invalidate(written) else Reason.INVALIDATION_PENDING
        live = live_of(response)
        if response.status == 101:
            live.headers = [*live.headers, (b"Connection", b"upgrade"), (b"Upgrade", response.upgrade)]
        reply = replies.passed(live, replies.detailed(note, reason))
        reply.reason = reason
        if shadowed and reason is not Reason.UPGRADE:
            await self._shadow.observe(request, state, live, reply, response.framed)
        return reply

    def _written(self, request: Request, fields: Fields) -> set[bytes]:
        """The resources that a write invalidates (RFC 9111 §4.4)."""
        urls = [request.url]
        for name in (b"location", b"content-location"):
            if name in fields:
                host = request.fields.get(b"host", b"").decode("latin-1")
                if target := referenced_target(fields[name].decode("latin-1"), request.target, host):
                    urls.append(self._cache.routes.reader.url(target))
        written = {url.resource for url in urls if url.route.settings.mode is not Mode.BYPASS}
        self._cache.stats.purges["write"] += bool(written)
        return written

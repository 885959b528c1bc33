"""Answers requests from stored copies, and counts each use of one."""

from bisect import bisect_left
from collections.abc import Callable

from proxy.config import Mode
from proxy.engine import replies
from proxy.engine.cache import Cache
from proxy.engine.replies import Reply
from proxy.engine.routes import RouteState
from proxy.engine.visit import Visit
from proxy.freshness import Action
from proxy.metrics import SECONDS, Result
from proxy.rules.directives import NO_DIRECTIVES
from proxy.rules.reasons import Reason
from proxy.rules.request import Request
from proxy.rules.reuse import Use
from proxy.store.memory import CachedEntry

_HIT = int(Result.HIT)


class Hits:
    def __init__(self, cache: Cache, refresh: Callable[[Request, bytes, CachedEntry, Action], None]) -> None:
        self._cache, self._refresh = cache, refresh
        self._store, self._now = cache.store, cache.clock.now
        self._touch = cache.store.memory.entries.move_to_end

    def quick_find(self, request: Request) -> CachedEntry | None:
        """The copy for a request that wants nothing but a whole fresh response."""
        if (
            request.bypass
            or request.conditional
            or request.directives is not NO_DIRECTIVES
            or request.settings.mode is Mode.SHADOW
        ):
            return None
        cached = self._store.find(request)
        if cached is None or (request.guarded and not cached.entry.terms.public):
            return None
        self._adopt(cached, self._cache.routes.state(request.url.route))
        return cached

    def quick_hit(self, cached: CachedEntry, now: float) -> Action | None:
        """Count a hit and have `held.wire` ready for it; None if it is for `Engine.respond` to decide."""
        store = self._store
        if now >= cached.until or cached.version != store.version or now > store.link.heard_until:
            return None
        if now >= cached.wire_until:
            replies.prepare_hit(cached, now)
            self._in_use(cached, now)
        age, stats = now - cached.sent, cached.stats
        stats.requests[_HIT] += 1
        ages = stats.ages
        ages.counts[bisect_left(SECONDS, age)] += 1
        ages.total += age
        self._touch(cached.key)
        return cached.copy.hit(age)

    def reuse(self, visit: Visit, cached: CachedEntry, waited: bool) -> Reply | None:
        """None if the copy is not fit for this request."""
        if self._cache.use(visit.request, cached, visit.arrived) is not Use.NONE:
            return self.serve(visit, cached, waited)
        return self.stand_in(visit, Reason.UPSTREAM_ERROR) if visit.arrived < cached.retry_at else None

    def serve(self, visit: Visit, cached: CachedEntry, waited: bool) -> Reply:
        request, arrived = visit.request, visit.arrived
        expired = self._cache.use(request, cached, arrived) is Use.EXPIRED
        action = self._tally(cached, visit.state, arrived)
        if expired or (action is not Action.NONE and not waited):
            self._refresh(request, visit.client.address, cached, Action.NONE if expired else action)
        age = max(0.0, (self._now() if waited else arrived) - cached.sent)
        note = "fwd=uri-miss; collapsed" if waited else replies.hit_note(cached, age)
        result = Result.EXPIRED if expired else Result.COALESCED if waited else Result.HIT
        return visit.answered(replies.stored(request, cached.entry, age, note), result)

    def stand_in(self, visit: Visit, failure: Reason) -> Reply | None:
        """Expired content in place of a failure, if there is any that may be served."""
        if (cached := self._cache.fallback(visit.request)) is None:
            return None
        self._tally(cached, visit.state, now := self._now())
        note = replies.detailed(replies.hit_note(cached, now - cached.sent), failure)
        reply = replies.stored(visit.request, cached.entry, now - cached.sent, note)
        reply.reason = failure
        return visit.answered(reply, Result.EXPIRED)

    def _tally(self, cached: CachedEntry, state: RouteState, at: float) -> Action:
        age = max(0.0, at - cached.sent)
        state.stats.ages.observe(age)
        if self._store.memory.entries.get(cached.key) is not cached:
            return Action.NONE
        self._adopt(cached, state)
        self._touch(cached.key)
        self._in_use(cached, at)
        return cached.copy.hit(age)

    def _adopt(self, cached: CachedEntry, state: RouteState) -> None:
        if cached.learner is not state.learner:
            self._cache.keeper.rehome(cached, state)

    def _in_use(self, cached: CachedEntry, now: float) -> None:
        if now >= cached.renew_at:
            self._store.shared.renew(cached)

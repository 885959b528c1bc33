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
from proxy.rules.directives import NO_WISHES
from proxy.rules.reasons import Reason
from proxy.rules.request import Ask
from proxy.rules.reuse import Use
from proxy.store.memory import Held

_HIT = int(Result.HIT)


class Hits:
    def __init__(self, cache: Cache, refresh: Callable[[Ask, bytes, Held, Action], None]) -> None:
        self._cache, self._refresh = cache, refresh
        self._store, self._now = cache.store, cache.clock.now
        self._touch = cache.store.memory.entries.move_to_end

    def quick_find(self, ask: Ask) -> Held | None:
        """The copy for a request that wants nothing but a whole fresh response."""
        if ask.bypass or ask.conditional or ask.wishes is not NO_WISHES or ask.settings.mode is Mode.SHADOW:
            return None
        held = self._store.find(ask)
        if held is None or (ask.guarded and not held.entry.terms.public):
            return None
        self._adopt(held, self._cache.routes.state(ask.place.route))
        return held

    def quick_hit(self, held: Held, now: float) -> Action | None:
        """Count a hit and have `held.wire` ready for it; None if it is for `Engine.respond` to decide."""
        store = self._store
        if now >= held.until or held.version != store.version or now > store.link.heard_until:
            return None
        if now >= held.wire_until:
            replies.prepare_hit(held, now)
            self._in_use(held, now)
        age, stats = now - held.sent, held.stats
        stats.requests[_HIT] += 1
        ages = stats.ages
        ages.counts[bisect_left(SECONDS, age)] += 1
        ages.total += age
        self._touch(held.key)
        return held.copy.hit(age)

    def reuse(self, visit: Visit, held: Held, waited: bool) -> Reply | None:
        """None if the copy is not fit for this request."""
        if self._cache.use(visit.ask, held, visit.arrived) is not Use.NONE:
            return self.serve(visit, held, waited)
        return self.stand_in(visit, Reason.UPSTREAM_ERROR) if visit.arrived < held.retry_at else None

    def serve(self, visit: Visit, held: Held, waited: bool) -> Reply:
        ask, arrived = visit.ask, visit.arrived
        expired = self._cache.use(ask, held, arrived) is Use.EXPIRED
        action = self._tally(held, visit.state, arrived)
        if expired or (action is not Action.NONE and not waited):
            self._refresh(ask, visit.client.address, held, Action.NONE if expired else action)
        age = max(0.0, (self._now() if waited else arrived) - held.sent)
        note = "fwd=uri-miss; collapsed" if waited else replies.hit_note(held, age)
        result = Result.EXPIRED if expired else Result.COALESCED if waited else Result.HIT
        return visit.answered(replies.stored(ask, held.entry, age, note), result)

    def stand_in(self, visit: Visit, failure: Reason) -> Reply | None:
        """Expired content in place of a failure, if there is any that may be served."""
        if (held := self._cache.fallback(visit.ask)) is None:
            return None
        self._tally(held, visit.state, now := self._now())
        note = replies.detailed(replies.hit_note(held, now - held.sent), failure)
        reply = replies.stored(visit.ask, held.entry, now - held.sent, note)
        reply.reason = failure
        return visit.answered(reply, Result.EXPIRED)

    def _tally(self, held: Held, state: RouteState, at: float) -> Action:
        age = max(0.0, at - held.sent)
        state.stats.ages.observe(age)
        if self._store.memory.entries.get(held.key) is not held:
            return Action.NONE
        self._adopt(held, state)
        self._touch(held.key)
        self._in_use(held, at)
        return held.copy.hit(age)

    def _adopt(self, held: Held, state: RouteState) -> None:
        if held.learner is not state.learner:
            self._cache.keeper.rehome(held, state)

    def _in_use(self, held: Held, now: float) -> None:
        if now >= held.renew_at:
            self._store.shared.renew(held)

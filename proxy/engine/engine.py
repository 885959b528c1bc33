"""The life of a request. `respond` is all of it; `quick_hit` is its first step, for the hit lane."""

import asyncio
from bisect import bisect_left
from collections.abc import Hashable
from typing import cast

from proxy.config import Mode
from proxy.engine import replies
from proxy.engine.cache import Cache
from proxy.engine.fetch import Fetch
from proxy.engine.fill import Fill
from proxy.engine.flights import Flight, Outcome
from proxy.engine.passing import Passing
from proxy.engine.replies import Reply
from proxy.engine.routes import RouteState
from proxy.engine.upstream import Client
from proxy.freshness import Action
from proxy.metrics import SECONDS, Result
from proxy.rules.directives import NO_WISHES
from proxy.rules.fields import Headers
from proxy.rules.reasons import Reason
from proxy.rules.request import Ask
from proxy.rules.reuse import Use
from proxy.store.memory import Held

_MOST_WAITS = 2  # flights that one request joins before it fetches for itself
_RESYNC = 1.0  # how often a key that is never fresh passes what it has learned to Redis
_HIT = int(Result.HIT)


class Engine:
    def __init__(self, cache: Cache) -> None:
        self.cache = cache
        self.passing = Passing(cache)
        self.flights: dict[Hashable, Flight] = {}
        self._store, self._now = cache.store, cache.clock.now
        self._touch = cache.store.memory.entries.move_to_end

    async def respond(self, ask: Ask, client: Client) -> Reply:
        store, state = self._store, self.cache.routes.state(ask.place.route)
        if ask.bypass is not None or ask.settings.mode is Mode.SHADOW:
            return await self.passing.forward(ask, client, state, ask.bypass or Reason.SHADOW)

        arrived, waits = self._now(), 0
        if arrived > store.link.heard_until:
            await store.link.catch_up()
        while True:
            held = store.find(ask)
            if held is not None and (
                reply := self._from_memory(ask, client, state, held, arrived, waits > 0)
            ):
                return reply

            marked = self.cache.marks.reason(ask, self._now())
            if reason := _not_worth_reshaping(ask, held, marked):
                return await self.passing.forward(ask, client, state, reason)
            alone = bool(marked) or waits >= _MOST_WAITS or not _worth_sharing(ask, held)
            flight = None if alone else self._flight(ask)
            if flight is None:
                return await self._lead(ask, client, state, held, arrived, alone, bool(marked))

            outcome = await flight.join()
            if reply := self._from_flight(ask, client, state, outcome, arrived):
                return reply
            waits = _MOST_WAITS if outcome.reason and outcome.held is None else waits + 1

    async def upgrade(self, ask: Ask, client: Client, lines: Headers) -> Reply:
        state = self.cache.routes.state(ask.place.route)
        return await self.passing.forward(ask, client, state, Reason.UPGRADE, lines)

    def cut_off(self, ask: Ask, reply: Reply, reason: Reason) -> None:
        """The upstream failed within a body that was being passed on. A fetch counts its own failures."""
        if not isinstance(reply.rest, Fill):
            self.cache.failed(self.cache.routes.state(ask.place.route), reason)

    def quick_find(self, ask: Ask) -> Held | None:
        """The copy for a request that wants nothing but a whole fresh response."""
        if ask.bypass or ask.conditional or ask.wishes is not NO_WISHES or ask.settings.mode is Mode.SHADOW:
            return None
        held = self._store.find(ask)
        if held is None or (ask.guarded and not held.entry.terms.public):
            return None
        self._adopt(held, self.cache.routes.state(ask.place.route))
        return held

    def quick_hit(self, held: Held, now: float) -> Action | None:
        """Count a hit and have `held.wire` ready for it; None if it is for `respond` to decide."""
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

    def refresh(self, ask: Ask, address: bytes, held: Held, action: Action) -> None:
        """Fetch a successor in the background, with this request's headers and no others."""
        cache, now = self.cache, self._now()
        state = cache.routes.state(ask.place.route)
        if (
            state.backoff.holds(now)
            or cache.pause.holds(now)
            or ask.wishes.only_if_cached
            or self._flight(ask)
        ):
            return
        fetch = Fetch(cache, ask, Client(address), state, now, held, action)
        fetch.open(self.flights, self._flight_key(ask))
        fetch.start(shared=True, lock=True)

    def _flight_key(self, ask: Ask) -> Hashable:
        resource = self._store.memory.resources.get(ask.place.resource)
        return resource and (ask.key(resource.selector), ask.guarded)

    def _flight(self, ask: Ask) -> Flight | None:
        flight = cast(Fetch | None, self.flights.get(self._flight_key(ask)))
        return None if flight is None or flight.is_overtaken() else flight

    async def _lead(
        self,
        ask: Ask,
        client: Client,
        state: RouteState,
        held: Held | None,
        arrived: float,
        alone: bool,
        marked: bool,
    ) -> Reply:
        lookup_only = _lookup_only(ask, held)
        why = self._why_forwarded(ask, held, arrived)
        resynced = held is not None and held.ttl <= 0 and held.resource.resync_at > arrived
        fetch = Fetch(self.cache, ask, client, state, arrived)
        if not alone:
            fetch.open(self.flights, self._flight_key(ask))
        if held is not None and held.ttl <= 0 and not resynced:
            held.resource.resync_at = arrived + _RESYNC
        task = fetch.start(shared=not marked and not resynced, lock=not alone, lookup_only=lookup_only)
        try:
            outcome = await fetch.lead()
        except asyncio.CancelledError:
            if marked:  # nobody else has a use for it
                task.cancel()
            raise

        if outcome.failure and (reply := self._stand_in(ask, state, outcome.failure)):
            if outcome.live is not None:
                outcome.live.close()
            return reply
        if outcome.held is not None and not outcome.status:
            return self._serve(ask, client, state, outcome.held, arrived, outcome.waited)
        if lookup_only and not ask.wishes.only_if_cached:
            return await self.passing.forward(ask, client, state, Reason.RANGE)
        return _counted(state, *self._from_upstream(ask, outcome, why))

    def _why_forwarded(self, ask: Ask, held: Held | None, arrived: float) -> str:
        if held is not None and not held.purged:
            return "request" if arrived < held.until else "stale"
        resource = self._store.memory.resources.get(ask.place.resource)
        return "vary-miss" if held is None and resource and ask.group in resource.groups else "uri-miss"

    def _from_upstream(self, ask: Ask, outcome: Outcome, why: str) -> tuple[Reply, Result]:
        note, result = f"fwd={why}", Result.MISS
        if outcome.status == 304:
            note, result = f"{note}; fwd-status=304", Result.REVALIDATED
        if (held := outcome.held) is not None:
            note = replies.detailed(note, outcome.reason) if outcome.reason else f"{note}; stored"
            reply = replies.stored(ask, held.entry, self._now() - held.sent, note)
        elif outcome.live is not None:
            if ask.guarded and outcome.reason:
                note, result = "fwd=bypass", Result.BYPASS
            reply = replies.fetched(
                ask, outcome.live, replies.detailed(note, outcome.reason or outcome.failure)
            )
        else:
            reply = replies.error(outcome.failure or Reason.ONLY_IF_CACHED, ask.method)
        reply.reason = reply.reason or outcome.reason or outcome.failure
        return reply, result

    def _from_flight(
        self, ask: Ask, client: Client, state: RouteState, outcome: Outcome, arrived: float
    ) -> Reply | None:
        """What a waiter may take of another request's fetch."""
        if (held := outcome.held) is not None:
            selected = ask.key(held.entry.terms.selector) == held.key
            waited = outcome.waited or bool(outcome.status)
            return self._reuse(ask, client, state, held, arrived, waited) if selected else None
        if outcome.failure is None:
            return None
        if (reply := self._stand_in(ask, state, outcome.failure)) or outcome.overdue:
            return reply
        reply = replies.error(outcome.failure, ask.method, outcome.status, outcome.retry_after)
        return _counted(state, reply, Result.COALESCED)

    def _from_memory(
        self, ask: Ask, client: Client, state: RouteState, held: Held, arrived: float, waited: bool
    ) -> Reply | None:
        reply = self._reuse(ask, client, state, held, arrived, waited)
        if reply is None and arrived < held.retry_at:
            return self._stand_in(ask, state, Reason.UPSTREAM_ERROR)
        return reply

    def _reuse(
        self, ask: Ask, client: Client, state: RouteState, held: Held, arrived: float, waited: bool
    ) -> Reply | None:
        if self.cache.use(ask, held, arrived) is Use.NONE:
            return None
        return self._serve(ask, client, state, held, arrived, waited)

    def _serve(
        self, ask: Ask, client: Client, state: RouteState, held: Held, arrived: float, waited: bool
    ) -> Reply:
        now = self._now() if waited else arrived
        expired = self.cache.use(ask, held, arrived) is Use.EXPIRED
        action = self._tally(held, state, arrived)
        if expired or (action is not Action.NONE and not waited):
            self.refresh(ask, client.address, held, Action.NONE if expired else action)
        age = max(0.0, now - held.sent)
        note = "fwd=uri-miss; collapsed" if waited else replies.hit_note(held, age)
        result = Result.EXPIRED if expired else Result.COALESCED if waited else Result.HIT
        return _counted(state, replies.stored(ask, held.entry, age, note), result)

    def _stand_in(self, ask: Ask, state: RouteState, failure: Reason) -> Reply | None:
        if (held := self.cache.fallback(ask)) is None:
            return None
        self._tally(held, state, now := self._now())
        note = replies.detailed(replies.hit_note(held, now - held.sent), failure)
        reply = replies.stored(ask, held.entry, now - held.sent, note)
        reply.reason = failure
        return _counted(state, reply, Result.EXPIRED)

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
            self.cache.keeper.rehome(held, state)

    def _in_use(self, held: Held, now: float) -> None:
        if now >= held.renew_at:
            self._store.shared.renew(held)


def _not_worth_reshaping(ask: Ask, held: Held | None, marked: Reason | None) -> Reason | None:
    """A HEAD or a conditional request is fetched as a plain GET, unless that is unlikely to be stored."""
    if (ask.method != "HEAD" and not ask.conditional) or ask.wishes.only_if_cached:
        return None
    return marked or (Reason.CREDENTIALS if ask.guarded and not (held and held.entry.terms.public) else None)


def _lookup_only(ask: Ask, held: Held | None) -> bool:
    """A range of a body whose size is unknown is never turned into a fetch of the whole."""
    return ask.wishes.only_if_cached or (b"range" in ask.fields and (held is None or held.purged))


def _worth_sharing(ask: Ask, held: Held | None) -> bool:
    never_fresh = held is not None and held.ttl <= 0 and not held.entry.terms.while_revalidating
    return not (never_fresh or ask.wishes.no_cache or _lookup_only(ask, held))


def _counted(state: RouteState, reply: Reply, result: Result) -> Reply:
    state.stats.requests[result] += 1
    reply.result = result
    return reply

"""The life of a request. `respond` is all of it."""

import asyncio
from collections.abc import Hashable
from typing import cast

from proxy.config import Mode
from proxy.engine import replies
from proxy.engine.cache import Cache
from proxy.engine.fetch import Fetch
from proxy.engine.fill import Fill
from proxy.engine.flights import Flight, Outcome
from proxy.engine.hits import Hits
from proxy.engine.passing import Passing
from proxy.engine.replies import Reply
from proxy.engine.upstream import Client
from proxy.engine.visit import Visit
from proxy.freshness import Action
from proxy.metrics import Result
from proxy.rules.fields import Headers
from proxy.rules.reasons import Reason
from proxy.rules.request import Ask
from proxy.store.memory import Held

_MOST_WAITS = 2  # answers that were of no use to a request, before it fetches for itself
_RESYNC = 1.0  # how often a key that is never fresh passes what it has learned to Redis


class Engine:
    def __init__(self, cache: Cache) -> None:
        self.cache = cache
        self.hits = Hits(cache, self.refresh)
        self.passing = Passing(cache)
        self.flights: dict[Hashable, Flight] = {}
        self._store, self._now = cache.store, cache.clock.now

    async def respond(self, ask: Ask, client: Client) -> Reply:
        visit, store, waits = self._visit(ask, client), self._store, 0
        if ask.bypass is not None or ask.settings.mode is Mode.SHADOW:
            return await self.passing.forward(visit, ask.bypass or Reason.SHADOW)
        if visit.arrived > store.link.heard_until:
            await store.link.catch_up()

        while True:
            held = store.find(ask)
            if held is not None and (reply := self.hits.reuse(visit, held, waited=waits > 0)):
                return reply

            refused = self.cache.marks.reason(ask, self._now())  # lately, and so probably again
            unlikely = refused or _unconsented(ask, held)
            if unlikely and (ask.conditional or ask.method == "HEAD") and not ask.wishes.only_if_cached:
                return await self.passing.forward(visit, unlikely)  # not worth fetching as a plain GET

            alone = bool(unlikely) or waits >= _MOST_WAITS or not _worth_sharing(ask, held)
            flight = None if alone else self._flight(ask)
            if flight is None:
                return await self._lead(visit, held, alone, refused is not None)

            outcome = await flight.join()
            if reply := self._from_flight(visit, outcome):
                return reply
            if not outcome.overdue:  # after an overdue fetch, one waiter takes over and the rest wait on
                waits = _MOST_WAITS if outcome.reason and outcome.held is None else waits + 1

    async def upgrade(self, ask: Ask, client: Client, lines: Headers) -> Reply:
        return await self.passing.forward(self._visit(ask, client), Reason.UPGRADE, lines)

    def refresh(self, ask: Ask, address: bytes, held: Held, action: Action) -> None:
        """Fetch a successor in the background, with this request's headers and no others."""
        visit = self._visit(ask, Client(address))
        paused = visit.state.backoff.holds(visit.arrived) or self.cache.pause.holds(visit.arrived)
        if not (paused or ask.wishes.only_if_cached or self._flight(ask)):
            fetch = Fetch(self.cache, visit, held, action)
            fetch.open(self.flights, self._flight_key(ask))
            fetch.start(shared=True, lock=True)

    def cut_off(self, ask: Ask, reply: Reply, reason: Reason) -> None:
        """The upstream failed within a body that was being passed on. A fetch counts its own failures."""
        if not isinstance(reply.rest, Fill):
            self.cache.failed(self.cache.routes.state(ask.place.route), reason)

    def _visit(self, ask: Ask, client: Client) -> Visit:
        return Visit(ask, client, self.cache.routes.state(ask.place.route), self._now())

    def _flight_key(self, ask: Ask) -> Hashable:
        resource = self._store.memory.resources.get(ask.place.resource)
        return resource and (ask.key(resource.selector), ask.guarded)

    def _flight(self, ask: Ask) -> Flight | None:
        flight = cast(Fetch | None, self.flights.get(self._flight_key(ask)))
        return None if flight is None or flight.is_overtaken() else flight

    async def _lead(self, visit: Visit, held: Held | None, alone: bool, refused: bool) -> Reply:
        ask, lookup_only = visit.ask, _lookup_only(visit.ask, held)
        why = self._why_forwarded(visit, held)
        fetch = Fetch(self.cache, visit)
        if not alone:
            fetch.open(self.flights, self._flight_key(ask))
        shared = not refused and _worth_asking_redis(held, visit.arrived)
        task = fetch.start(shared=shared, lock=not alone, lookup_only=lookup_only)
        try:
            outcome = await fetch.lead()
        except asyncio.CancelledError:
            if refused:  # nobody else has a use for it
                task.cancel()
            raise

        if outcome.failure and (reply := self.hits.stand_in(visit, outcome.failure)):
            if outcome.live is not None:
                outcome.live.close()
            return reply
        if outcome.held is not None and not outcome.status:
            return self.hits.serve(visit, outcome.held, outcome.waited)
        if lookup_only and not ask.wishes.only_if_cached:
            return await self.passing.forward(visit, Reason.RANGE)
        return self._from_upstream(visit, outcome, why)

    def _why_forwarded(self, visit: Visit, held: Held | None) -> str:
        if held is not None and not held.purged:
            return "request" if visit.arrived < held.until else "stale"
        resource = self._store.memory.resources.get(visit.ask.place.resource)
        return "vary-miss" if held is None and resource and visit.ask.group in resource.groups else "uri-miss"

    def _from_upstream(self, visit: Visit, outcome: Outcome, why: str) -> Reply:
        ask, reason = visit.ask, outcome.reason or outcome.failure
        note, result = f"fwd={why}", Result.MISS
        if outcome.status == 304:
            note, result = f"{note}; fwd-status=304", Result.REVALIDATED
        if (held := outcome.held) is not None:
            note = replies.detailed(note, reason) if reason else f"{note}; stored"
            reply = replies.stored(ask, held.entry, self._now() - held.sent, note)
        elif outcome.live is not None:
            if ask.guarded and reason:
                note, result = "fwd=bypass", Result.BYPASS
            reply = replies.fetched(ask, outcome.live, replies.detailed(note, reason))
        else:
            reply = replies.error(outcome.failure or Reason.ONLY_IF_CACHED, ask.method)
        reply.reason = reply.reason or reason
        return visit.answered(reply, result)

    def _from_flight(self, visit: Visit, outcome: Outcome) -> Reply | None:
        """What a waiter may take of another request's fetch."""
        if (held := outcome.held) is not None:
            selected = visit.ask.key(held.entry.terms.selector) == held.key
            return self.hits.reuse(visit, held, outcome.waited or bool(outcome.status)) if selected else None
        if outcome.failure is None:
            return None
        patient = self._now() - visit.arrived < self.cache.settings.upstream_timeout
        if (reply := self.hits.stand_in(visit, outcome.failure)) or (outcome.overdue and patient):
            return reply
        reply = replies.error(outcome.failure, visit.ask.method, outcome.status, outcome.retry_after)
        return visit.answered(reply, Result.COALESCED)


def _unconsented(ask: Ask, held: Held | None) -> Reason | None:
    """A guarded request is expected to be cacheable only once the upstream has called its answer public."""
    return Reason.CREDENTIALS if ask.guarded and not (held and held.entry.terms.public) else None


def _lookup_only(ask: Ask, held: Held | None) -> bool:
    """A range of a body whose size is unknown is never turned into a fetch of the whole."""
    return ask.wishes.only_if_cached or (b"range" in ask.fields and (held is None or held.purged))


def _worth_sharing(ask: Ask, held: Held | None) -> bool:
    never_fresh = held is not None and held.ttl <= 0 and not held.entry.terms.while_revalidating
    return not (never_fresh or ask.wishes.no_cache or _lookup_only(ask, held))


def _worth_asking_redis(held: Held | None, now: float) -> bool:
    if held is None or held.ttl > 0:
        return True
    if now < held.resource.resync_at:
        return False
    held.resource.resync_at = now + _RESYNC
    return True

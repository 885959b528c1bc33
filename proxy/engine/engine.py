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
from proxy.rules.request import Request
from proxy.store.memory import CachedEntry

_MOST_WAITS = 2  # answers that were of no use to a request, before it fetches for itself
_RESYNC = 1.0  # how often a key that is never fresh passes what it has learned to Redis


class Engine:
    def __init__(self, cache: Cache) -> None:
        self.cache = cache
        self.hits = Hits(cache, self.refresh)
        self.passing = Passing(cache)
        self.flights: dict[Hashable, Flight] = {}
        self._store, self._now = cache.store, cache.clock.now

    async def respond(self, request: Request, client: Client) -> Reply:
        visit, store, waits = self._visit(request, client), self._store, 0
        if request.bypass is not None or request.settings.mode is Mode.SHADOW:
            return await self.passing.forward(visit, request.bypass or Reason.SHADOW)
        if visit.arrived > store.link.heard_until:
            await store.link.catch_up()

        while True:
            cached = store.find(request)
            if cached is not None and (reply := self.hits.reuse(visit, cached, waited=waits > 0)):
                return reply

            refused = self.cache.marks.reason(request, self._now())  # lately, and so probably again
            unlikely = refused or _unconsented(request, cached)
            if (
                unlikely
                and (request.conditional or request.method == "HEAD")
                and not request.directives.only_if_cached
            ):
                return await self.passing.forward(visit, unlikely)  # not worth fetching as a plain GET

            alone = bool(unlikely) or waits >= _MOST_WAITS or not _worth_sharing(request, cached)
            flight = None if alone else self._flight(request)
            if flight is None:
                return await self._lead(visit, cached, alone, refused is not None)

            outcome = await flight.join()
            if reply := self._from_flight(visit, outcome):
                return reply
            if not outcome.overdue:  # after an overdue fetch, one waiter takes over and the rest wait on
                waits = _MOST_WAITS if outcome.reason and outcome.cached is None else waits + 1

    async def upgrade(self, request: Request, client: Client, lines: Headers) -> Reply:
        return await self.passing.forward(self._visit(request, client), Reason.UPGRADE, lines)

    def refresh(self, request: Request, address: bytes, cached: CachedEntry, action: Action) -> None:
        """Fetch a successor in the background, with this request's headers and no others."""
        visit = self._visit(request, Client(address))
        paused = visit.state.backoff.holds(visit.arrived) or self.cache.pause.holds(visit.arrived)
        if not (paused or request.directives.only_if_cached or self._flight(request)):
            fetch = Fetch(self.cache, visit, cached, action)
            fetch.open(self.flights, self._flight_key(request))
            fetch.start(shared=True, lock=True)

    def cut_off(self, request: Request, reply: Reply, reason: Reason) -> None:
        """The upstream failed within a body that was being passed on. A fetch counts its own failures."""
        if not isinstance(reply.rest, Fill):
            self.cache.failed(self.cache.routes.state(request.url.route), reason)

    def _visit(self, request: Request, client: Client) -> Visit:
        return Visit(request, client, self.cache.routes.state(request.url.route), self._now())

    def _flight_key(self, request: Request) -> Hashable:
        resource = self._store.memory.resources.get(request.url.resource)
        return resource and (request.key(resource.selector), request.guarded)

    def _flight(self, request: Request) -> Flight | None:
        flight = cast(Fetch | None, self.flights.get(self._flight_key(request)))
        return None if flight is None or flight.is_overtaken() else flight

    async def _lead(self, visit: Visit, cached: CachedEntry | None, alone: bool, refused: bool) -> Reply:
        request, lookup_only = visit.request, _lookup_only(visit.request, cached)
        why = self._why_forwarded(visit, cached)
        fetch = Fetch(self.cache, visit)
        if not alone:
            fetch.open(self.flights, self._flight_key(request))
        shared = not refused and _worth_asking_redis(cached, visit.arrived)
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
        if outcome.cached is not None and not outcome.status:
            return self.hits.serve(visit, outcome.cached, outcome.waited)
        if lookup_only and not request.directives.only_if_cached:
            return await self.passing.forward(visit, Reason.RANGE)
        return self._from_upstream(visit, outcome, why)

    def _why_forwarded(self, visit: Visit, cached: CachedEntry | None) -> str:
        if cached is not None and not cached.purged:
            return "request" if visit.arrived < cached.until else "stale"
        resource = self._store.memory.resources.get(visit.request.url.resource)
        return (
            "vary-miss"
            if cached is None and resource and visit.request.group in resource.groups
            else "uri-miss"
        )

    def _from_upstream(self, visit: Visit, outcome: Outcome, why: str) -> Reply:
        request, reason = visit.request, outcome.reason or outcome.failure
        note, result = f"fwd={why}", Result.MISS
        if outcome.status == 304:
            note, result = f"{note}; fwd-status=304", Result.REVALIDATED
        if (cached := outcome.cached) is not None:
            note = replies.detailed(note, reason) if reason else f"{note}; stored"
            reply = replies.stored(request, cached.entry, self._now() - cached.sent, note)
        elif outcome.live is not None:
            if request.guarded and reason:
                note, result = "fwd=bypass", Result.BYPASS
            reply = replies.fetched(request, outcome.live, replies.detailed(note, reason))
        else:
            reply = replies.error(outcome.failure or Reason.ONLY_IF_CACHED, request.method)
        reply.reason = reply.reason or reason
        return visit.answered(reply, result)

    def _from_flight(self, visit: Visit, outcome: Outcome) -> Reply | None:
        """What a waiter may take of another request's fetch."""
        if (cached := outcome.cached) is not None:
            selected = visit.request.key(cached.entry.terms.selector) == cached.key
            return (
                self.hits.reuse(visit, cached, outcome.waited or bool(outcome.status)) if selected else None
            )
        if outcome.failure is None:
            return None
        patient = self._now() - visit.arrived < self.cache.settings.upstream_timeout
        if (reply := self.hits.stand_in(visit, outcome.failure)) or (outcome.overdue and patient):
            return reply
        reply = replies.error(outcome.failure, visit.request.method, outcome.status, outcome.retry_after)
        return visit.answered(reply, Result.COALESCED)


def _unconsented(request: Request, cached: CachedEntry | None) -> Reason | None:
    """A guarded request is expected to be cacheable only once the upstream has called its answer public."""
    return Reason.CREDENTIALS if request.guarded and not (cached and cached.entry.terms.public) else None


def _lookup_only(request: Request, cached: CachedEntry | None) -> bool:
    """A range of a body whose size is unknown is never turned into a fetch of the whole."""
    return request.directives.only_if_cached or (
        b"range" in request.fields and (cached is None or cached.purged)
    )


def _worth_sharing(request: Request, cached: CachedEntry | None) -> bool:
    never_fresh = cached is not None and cached.ttl <= 0 and not cached.entry.terms.while_revalidating
    return not (never_fresh or request.directives.no_cache or _lookup_only(request, cached))


def _worth_asking_redis(cached: CachedEntry | None, now: float) -> bool:
    if cached is None or cached.ttl > 0:
        return True
    if now < cached.resource.resync_at:
        return False
    cached.resource.resync_at = now + _RESYNC
    return True

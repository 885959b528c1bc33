"""One flight's work: ask Redis, ask the upstream, and store what may be stored."""

import asyncio

from proxy.engine.cache import Cache
from proxy.engine.fill import Fill
from proxy.engine.flights import Flight, Outcome
from proxy.engine.keeper import content_of, grace, let_go, widened
from proxy.engine.lookup import Lookup
from proxy.engine.replies import Live
from proxy.engine.threads import sized
from proxy.engine.visit import Visit
from proxy.engine.wire import Response, UpstreamError
from proxy.freshness import Action
from proxy.metrics import Cause
from proxy.rules import conditional
from proxy.rules.fields import index, parse
from proxy.rules.reasons import Reason
from proxy.rules.request import CONDITIONALS
from proxy.rules.storing import FAILURES, Terms, is_stream, judge
from proxy.store.entry import encode
from proxy.store.memory import CachedEntry
from proxy.store.shared import LOCK_SECONDS, Event, State

_IGNORED = CONDITIONALS | {b"cache-control", b"pragma"}
_CAUSES = {Action.EARLY: Cause.EARLY, Action.AUDIT: Cause.AUDIT}
_RETRIED = (Reason.UPSTREAM_ERROR, Reason.UPSTREAM_BROKEN, Reason.UPSTREAM_UNREACHABLE)
_LEADER_PATIENCE = 0.05  # with a body that is still arriving, before the leader gets it as a stream
_WAITER_PATIENCE = 2.0  # with a body of no stated length, which may be endless


def live_of(response: Response) -> Live:
    if response.status == 101 or is_stream(response.fields):
        response.timeout = None  # silence between events is no fault
    body, rest = response.take(), None if response.done else response
    return Live(response.status, response.phrase, response.headers, response.fields, body, rest)


class Fetch(Flight):
    def __init__(
        self, cache: Cache, visit: Visit, replacing: CachedEntry | None = None, action: Action = Action.NONE
    ) -> None:
        """With `replacing`, it refreshes that entry in the background and has no leader."""
        super().__init__(led=replacing is None)
        request, state = visit.request, visit.state
        self._cache, self._request, self._client, self._state = cache, request, visit.client, state
        self._arrived, self._replacing, self._action = visit.arrived, replacing, action
        self._watch = cache.store.memory.watch(request.url.resource)
        cache.store.arm(self._watch, request.key(self._watch.resource.selector))
        self._lookup = Lookup(cache, request, state, self._watch)
        self._loop = asyncio.get_running_loop()
        self._deadline = self._loop.time() + cache.settings.flight_timeout
        self._timer = self._loop.call_later(min(LOCK_SECONDS / 4, cache.settings.flight_timeout), self._tick)
        self._sent = 0.0

    def start(self, *, shared: bool, lock: bool, lookup_only: bool = False) -> "asyncio.Task[None]":
        task = self._cache.tasks.spawn(self._run(shared, lock, lookup_only))
        task.add_done_callback(self._clean_up)
        return task

    def is_overtaken(self) -> bool:
        return self._cache.store.overtaken(self._watch, self._request, None)

    async def _run(self, shared: bool, lock: bool, lookup_only: bool) -> None:
        cache, cached = self._cache, None
        if shared and cache.store.link.usable:
            loading = cache.routes.load(self._state)
            cached = await self._lookup.find(self._arrived, lock, self._replacing)
            if not loading.done():
                await asyncio.shield(loading)
        if cached is not None or lookup_only:
            outcome = Outcome(cached, waited=self._lookup.waited)
        else:
            outcome = await self._attempt()
            unserved = self.waiters and self.led and not cache.fallback(self._request)
            if outcome.failure in _RETRIED and unserved and outcome.status != 429 and not outcome.retry_after:
                if outcome.live is not None:
                    outcome.live.close()
                outcome = await self._attempt()
        self.release(outcome)
        self.answer(outcome)

    def _clean_up(self, _: object) -> None:
        self._timer.cancel()
        self._unlock(Event.RELEASED)
        self._cache.store.memory.unwatch(self._watch)
        self.release(Outcome())
        if self.led:
            self.answer(Outcome(failure=Reason.INTERNAL))

    def _tick(self) -> None:
        """Keep the lock while the flight is young. Past its deadline, let another take over."""
        claim, left = self._lookup.claim, self._deadline - self._loop.time()
        if left > 0.001:
            self._timer = self._loop.call_later(min(LOCK_SECONDS / 4, left), self._tick)
            if claim is not None and claim.state is State.LOCKED:
                self._cache.store.shared.extend(claim)
            return
        self._unlock(Event.RELEASED)
        self.release(overdue := Outcome(failure=Reason.UPSTREAM_TIMEOUT, overdue=True))
        if self._cache.fallback(self._request):
            self.answer(overdue)

    def _unlock(self, event: Event, void: CachedEntry | None = None) -> None:
        claim = self._lookup.claim
        if claim is not None and (claim.state is State.LOCKED or void is not None):
            self._cache.store.shared.release(claim, event, void)
            claim.state = State.FREE

    async def _attempt(self) -> Outcome:
        try:
            return await self._fetch()
        except UpstreamError as error:
            self._cache.failed(self._state, error.reason)
            return Outcome(failure=error.reason)

    async def _fetch(self, revalidate: bool = True) -> Outcome:
        cache, request = self._cache, self._request
        previous = self._previous()
        basis = previous.entry if previous and not previous.purged and revalidate else None
        stored = parse(basis.head) if basis and basis.status == 200 and request.method != "POST" else []
        validators = conditional.validators(index(stored)) if stored else []

        self._count(previous)
        omit = _IGNORED if request.settings.client_cache_control == "ignore" else CONDITIONALS
        self._sent = cache.clock.now()
        method = "GET" if request.method == "HEAD" else request.method
        response = await cache.upstream.send(request, self._client, method, omit, validators)
        cache.answered(request, self._state, response.status, response.fields, self._sent)

        if response.status == 304 and basis and validators:
            if not conditional.confirms(index(stored), response.fields):
                return await self._fetch(revalidate=False)
            headers = conditional.updated(stored, response.headers)
            live = Live(basis.status, basis.phrase, headers, index(headers), basis.body, None)
            outcome = await self._take(live, None)
        else:
            live = Live(response.status, response.phrase, response.headers, response.fields, b"", None)
            outcome = await self._take(live, response)
        outcome.status = response.status
        return outcome

    def _previous(self) -> CachedEntry | None:
        cached = self._cache.store.find(self._request)
        return cached if cached and (cached.entry.terms.public or not self._request.guarded) else None

    def _count(self, previous: CachedEntry | None) -> None:
        cause = Cause.BYPASS if self._request.guarded else Cause.MISS
        if self._replacing is not None and self._action is not Action.NONE:
            self._replacing.learner.began(self._replacing.copy, self._action)
        if previous is not None and not previous.purged:
            cause = _CAUSES.get(self._action, Cause.EXPIRY)
        self._state.stats.upstream[cause] += 1

    async def _take(self, live: Live, response: Response | None) -> Outcome:
        """`live` has its body already if there is no `response` to read it from."""
        cache, request = self._cache, self._request
        terms = judge(request, live.status, live.fields, cache.clock.wall())
        if response is not None:
            if live.status == 101:
                response.close()
                raise UpstreamError(Reason.UPSTREAM_BROKEN)
            if live.status in FAILURES and (isinstance(terms, Reason) or cache.fallback(request)):
                retry_after = live.fields.get(b"retry-after", b"")
                return Outcome(live=live_of(response), failure=Reason.UPSTREAM_ERROR, retry_after=retry_after)
            if isinstance(terms, Terms) and not response.framed:
                terms = Reason.NO_LENGTH
            elif isinstance(terms, Terms) and int(live.fields.get(b"content-length", 0)) > cache.room.each:
                terms = Reason.TOO_LARGE
            if isinstance(terms, Reason) or response.done:
                live = live_of(response)
            elif not await self._collect(live, response):
                terms = Reason.TOO_LARGE
        if isinstance(terms, Terms) and len(live.body) > cache.room.each:
            terms = Reason.TOO_LARGE
        if isinstance(terms, Terms):
            if content := await content_of(request, live, self._previous()):
                return await self._keep(live, content, terms)
            terms = Reason.GRAPHQL_ERRORS
        return self._refuse(live, terms)

    async def _collect(self, live: Live, response: Response) -> bool:
        """Read the whole body into `live`; or, if there is no room, leave it there as a stream."""
        fill = Fill(response, self._cache.room)

        def stream_to_leader() -> None:
            if self.led:
                fill.has_reader = True
                flowing = Live(live.status, live.phrase, live.headers, live.fields, b"", fill)
                self.answer(Outcome(live=flowing, status=live.status))

        def give_up_waiting() -> None:
            self._unlock(Event.NOT_CACHEABLE)
            self._cache.marks.set(self._request, Reason.STREAM, self._cache.clock.now())
            self.release(Outcome(reason=Reason.STREAM))

        timers = [self._loop.call_later(_LEADER_PATIENCE, stream_to_leader)]
        if b"content-length" not in live.fields:
            fill.drop_if_unread(after=self._cache.settings.flight_timeout)
            timers.append(self._loop.call_later(_WAITER_PATIENCE, give_up_waiting))
        try:
            body = await fill.collect()
        finally:
            for timer in timers:
                timer.cancel()
        if body is None and not fill.has_reader:
            live.rest = fill
        live.body = body or b""
        return body is not None

    def _refuse(self, live: Live, reason: Reason) -> Outcome:
        """The upstream no longer lets this be cached, so what is stored for it goes too."""
        cache, previous = self._cache, None
        self._state.stats.uncached[reason] += 1
        if live.status < 500 and reason is not Reason.GRAPHQL_ERRORS:
            cache.marks.set(self._request, reason, cache.clock.now())
            if (previous := self._previous()) and not previous.purged:
                previous.purge()
            else:
                previous = None
        self._unlock(Event.NOT_CACHEABLE, previous)
        return Outcome(live=live, reason=reason)

    async def _keep(self, live: Live, content: bytes, terms: Terms) -> Outcome:
        cache, request, state, watch = self._cache, self._request, self._state, self._watch
        store, keeper = cache.store, cache.keeper
        cache.marks.clear(request)
        own = self._previous()
        terms = widened(terms, watch.resource, own)
        previous = store.memory.entries.get(request.key(terms.selector))
        if previous is not None:
            store.review(previous, request)
        if own is not None and own is not previous:
            own.purge()  # it was selected by other headers, and is superseded all the same
        entry = keeper.entry(
            request, state, live, content, terms, previous=previous, sent=self._sent, stamp=watch.stamp
        )
        cached = keeper.wrap(request, state, entry, self._sent, watch)
        overtaken = store.overtaken(watch, request, entry.tags)
        if overtaken or (previous is not None and previous.sent > cached.sent):
            let_go(cached, cache.clock.wall())
            return Outcome(cached, reason=Reason.PURGED if overtaken else None)

        if previous is None and terms.selector.strict and request.group in watch.resource.groups:
            state.advisor.new_variant(request, entry)
        keeper.hold(cached, previous, self._action)
        if (claim := self._lookup.claim) is not None:
            cached.began = claim.now + int(1e6 * (self._sent - self._lookup.claimed_at))
            data = await sized(len(entry.body), encode, entry, cached.key)
            store.shared.store(claim, cached, data, max(entry.ttl, grace(entry)))
            self._lookup.claim = None
        return Outcome(cached)

"""Turns responses into held entries, and tells each route's learner what became of them."""

from dataclasses import replace

from proxy.clock import Clock
from proxy.engine.replies import Live
from proxy.engine.routes import RouteState
from proxy.engine.threads import sized
from proxy.freshness import Action
from proxy.rules import fingerprint, graphql
from proxy.rules.dates import format_date
from proxy.rules.fields import serialise, without
from proxy.rules.keys import selector
from proxy.rules.request import Request
from proxy.rules.storing import Terms, is_error, tags_of
from proxy.store.bans import tag_digest
from proxy.store.entry import Entry
from proxy.store.memory import CachedEntry, Resource, Watch
from proxy.store.store import Store

_NOT_KEPT = (b"age", b"content-length")
_INFLATION = 64


def _content(request: Request, live: Live) -> bytes | None:
    if request.graphql and not graphql.is_clean_result(
        fingerprint.document(fingerprint.decoded(live.body, live.fields))
    ):
        return None
    return fingerprint.fingerprint(live.status, live.fields, live.body, request.settings.ignore)


async def content_of(request: Request, live: Live, previous: CachedEntry | None = None) -> bytes | None:
    """The fingerprint of a whole response; None for a GraphQL answer that is not to be cached."""
    if previous and live.status == previous.entry.status == 200 and live.body == previous.entry.body:
        return previous.entry.fingerprint
    size = len(live.body) * (_INFLATION if b"content-encoding" in live.fields else 1)
    return await sized(size, _content, request, live)


def grace(entry: Entry) -> float:
    """A key's first response serves all who waited for it, even if its cautious TTL ran out meanwhile."""
    terms = entry.terms
    shareable = (terms.remaining is None or terms.remaining > 0) and (entry.budget > 0 or not terms.learned)
    return entry.fetch_time if entry.first and shareable else float("-inf")


def widened(terms: Terms, resource: Resource, own: CachedEntry | None) -> Terms:
    """Select by whatever selects the URL's other entries too.

    A URL is looked up by one Selector. Many upstreams send Vary on only some of its responses, and
    without this each kind of request would hide the other kind's entry.
    """
    known, new = resource.selector, terms.selector
    if known == new or not (known.vary or resource.groups):
        return terms
    has_others = any(cached is not own and not cached.purged for cached in resource)
    if own is not None and not has_others:
        return terms
    strict = new.strict or (known.strict and has_others)
    return replace(terms, selector=selector(strict, b",".join(known.vary + new.vary)))


def let_go(cached: CachedEntry, wall: float) -> None:
    cached.learner.close(cached.copy, changed=None, interval=0, now=wall)


class Keeper:
    def __init__(self, store: Store, clock: Clock) -> None:
        self._store, self._clock = store, clock

    def entry(
        self,
        request: Request,
        state: RouteState,
        live: Live,
        content: bytes,
        terms: Terms,
        *,
        previous: CachedEntry | None,
        sent: float,
        stamp: int,
    ) -> Entry:
        """Learn from a response, and give it its TTL."""
        now, wall, learner = self._clock.now(), self._clock.wall(), state.learner
        observed = previous is not None and _comparable(previous, live.status, sent)
        if previous is None:
            history = learner.observe(None, changed=False, interval=0, now=wall)
        elif observed:
            changed = content != previous.entry.fingerprint
            copy = previous.copy if previous.learner is learner else None
            history = learner.observe(
                previous.entry.history, changed=changed, interval=sent - previous.sent, now=wall, copy=copy
            )
            state.stats.observations[changed] += 1
        else:
            history = previous.entry.history

        ttl = learner.plan(history, wall).ttl if terms.learned else float("inf")
        if terms.remaining is not None:
            ttl = min(ttl, terms.remaining)
            state.advisor.never_fresh += terms.remaining <= 0
            state.advisor.trusted += terms.remaining > 0 and not terms.learned
        state.stats.ttls.observe(max(ttl, 0))

        lines = without(live.headers, _NOT_KEPT)
        if b"date" not in live.fields:
            lines.append((b"Date", format_date(int(wall))))
        entry = Entry(
            *(
                live.status,
                live.phrase,
                serialise(lines),
                live.body,
                content,
                terms,
                ttl,
                request.settings.budget,
            ),
            fetch_time=now - sent,
            first=previous is None,
            stamp=stamp,
            tags=tuple(map(tag_digest, tags_of(live.fields))),
            history=history,
        )
        if previous is not None and observed:
            state.advisor.compared(previous.entry, entry, request.settings, now)
        return entry

    def wrap(
        self, request: Request, state: RouteState, entry: Entry, sent: float, watch: Watch
    ) -> CachedEntry:
        cached = CachedEntry(entry, request.key(entry.terms.selector), request.group, watch.resource, sent)
        cached.epoch = -1 if watch.superseded else watch.epoch
        self._store.review(cached, request)
        self._open(cached, state)
        return cached

    def hold(self, cached: CachedEntry, previous: CachedEntry | None, action: Action = Action.NONE) -> None:
        """Put an entry in memory in place of its predecessor, whose hits can now be judged."""
        memory = self._store.memory
        if previous is not None:
            memory.remove(previous)
            comparable = _comparable(previous, cached.entry.status, cached.sent)
            previous.learner.close(
                previous.copy,
                changed=cached.entry.fingerprint != previous.entry.fingerprint if comparable else None,
                interval=max(0.0, cached.sent - previous.sent),
                now=self._clock.wall(),
                audited=comparable and action is Action.AUDIT,
            )
        memory.put(cached)

    def rehome(self, cached: CachedEntry, state: RouteState) -> None:
        """The entry's path has come to belong to another route."""
        let_go(cached, self._clock.wall())
        self._open(cached, state)

    def _open(self, cached: CachedEntry, state: RouteState) -> None:
        entry = cached.entry
        cached.learner, cached.stats = state.learner, state.stats
        cached.copy = state.learner.open(
            entry.history,
            ttl=max(cached.ttl, 0.0),
            age=self._clock.now() - cached.sent,
            fetch_time=entry.fetch_time,
            now=self._clock.wall(),
            learned=entry.terms.learned,
        )


def _comparable(previous: CachedEntry, status: int, sent: float) -> bool:
    """Errors are not observations. Nor is a change that a purge announced: no client saw it late."""
    errors = is_error(status) or is_error(previous.entry.status)
    return not previous.purged and not errors and sent > previous.sent

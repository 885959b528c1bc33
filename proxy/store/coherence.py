"""When an entry in memory may be served without asking Redis.

Theory of operation
-------------------
A hit costs no round trip, so an instance must hear of all that voids its entries, and must notice
when it may not have. These do that:

    generation  In Redis, for each URL. A write or purge deletes it, and the next lookup makes a new one.
    stamp       The place of a ban (a purge by prefix, route or tag) in their log. It only rises.
    checked     How far an entry has been compared with the scope log, which holds what writes have
                invalidated beyond their own URL. It is a time by this process's clock.
    began       When an entry's request was sent, by Redis's clock. It orders entries, and names them.
    epoch       In each process. It moves whenever messages may have been missed.
    version     In each process. It moves with anything that could change an entry's standing.

1. An entry in Redis counts only within the generation in which its fetch began.
   Race: a fetch reads the old content, a write commits and invalidates, and then the fetch stores.
   The store names the generation that it saw, and is refused. A lost generation is as good as a purge.

2. An entry is void if a ban that is newer than its stamp matches it; it carries the newest stamp that
   was known when its request was sent. So it is if one of its scopes was invalidated after it was sent.
   Race: the same, with a ban or a scope. The late store succeeds, but is void for every reader.

3. Whatever is heard of a URL during a lookup or fetch is held against its result, by a `Watch`.
   Race: Redis answers "valid", the message that invalidates it arrives on the subscription, and only
   then is the answer read. With no entry in memory yet, the message would have found nothing to purge.

4. Of two responses for one key, the one that began later wins, in Redis and in memory.
   Race: a slow fetch ends after a quicker one that was sent later.

5. An entry in memory is trusted only in the epoch in which it was fetched, or confirmed by Redis.
   Race: the subscription drops, a purge is published, and the subscription returns.

6. Nothing is served from memory later than `Link.heard_until`, which is a second past the latest proof
   that every message has arrived. While Redis is away, `offline_ttl` is the bound instead.
   Race: the subscription is silently dead, or this process was stopped, while a purge is published.
   A Cluster's bus may lose or delay messages, so each primary is heard directly, and proves its own.

7. Before an instance reads Redis again, it hands in the purges that Redis may lack (purges.py).
   Race: a write during an outage or a stall.

8. Redis's data counts only on the servers that took it. It lists their incarnations, which a restart or
   a promotion changes, and a session that finds one of them gone begins with a ban on everything.
   Race: a server returns from a snapshot, or a replica takes over, without a purge that it acknowledged,
   and no instance is left that remembers it. The list is rolled back too, and so names the old server.

9. While a member of the fleet is silent, `offline_ttl` is the bound, for entries in Redis as well. If it
   does not return, everything is banned (redis/members.py).
   Race: an instance is killed between forwarding a write and invalidating, or with purges in its journal;
   or it is cut off from Redis, and goes on taking writes.

`version` guards against no race. `review` works out what these rules and today's settings leave of an
entry, and a hit need only see that the version has not moved since. If only the scope log has moved it,
`review_quickly` catches up without the request.
"""

import math
from collections.abc import Iterable

from proxy.clock import Clock
from proxy.config import Mode, RouteSettings
from proxy.metrics import ProcessStats
from proxy.rules.groups import groups_in
from proxy.rules.request import Request
from proxy.store.bans import SOFT, Bans, group_digest
from proxy.store.cached import CachedEntry
from proxy.store.entry import Entry
from proxy.store.memory import MemoryTier
from proxy.store.redis.events import HEADER_SIZE, Event, Kind
from proxy.store.redis.link import Link
from proxy.store.scope_log import ITEM_SIZE, ScopeLog
from proxy.store.scopes import scopes_of
from proxy.store.watch import Wake, Watch


def _ttl_today(entry: Entry, settings: RouteSettings) -> float:
    """A learned TTL shrinks with settings that were tightened after it was planned."""
    if not entry.terms.learned:
        return entry.ttl
    if settings.mode is not Mode.LEARN:
        return min(entry.ttl, 0.0)
    scale = settings.budget / entry.budget if settings.budget < entry.budget else 1
    return min(entry.ttl * scale, settings.max_ttl)


def _tags_and_groups(entry: Entry) -> tuple[bytes, ...]:
    return (*entry.tags, *map(group_digest, groups_in(entry.head)))


class Coherence:
    def __init__(
        self, memory: MemoryTier, link: Link, offline_ttl: float, clock: Clock, stats: ProcessStats
    ) -> None:
        self.epoch = self.version = 0
        self._reviews_since = 0  # the version before which more than the scope log has changed
        self._bans, self._soft_bans, self._scope_log = Bans(), Bans(), ScopeLog()
        self._now = clock.now
        # These took effect here before they were sent.
        self._own_purges = tuple(
            Event(kind, link.instance).pack() for kind in (Kind.INVALIDATED, Kind.SCOPES)
        )
        self._memory, self._link, self._offline_ttl, self._stats = memory, link, offline_ttl, stats

    # Entries.

    def review(self, cached: CachedEntry, request: Request) -> None:
        """Bring an entry's standing up to date with the bans, the scope log, the settings and the link."""
        entry = cached.entry
        if cached.stamp < self._bans.stamp:
            tags = _tags_and_groups(entry)
            if self._bans.cover(cached.stamp, request.url, tags):
                cached.purge()
            elif self._soft_bans.cover(cached.stamp, request.url, tags):
                cached.expire(self._now())
        scopes = () if cached.purged else self._scopes(request, entry.head)
        if self._scope_log.voids(scopes, cached.checked, entry):
            cached.purge()
        cached.reviewed(
            self._bans.stamp, scopes, _ttl_today(entry, request.settings), self.trusted_until(cached)
        )
        cached.up_to_date(self.version, self._scope_log.latest)

    def review_quickly(self, cached: CachedEntry) -> bool:
        """As `review`, without the request. That does if only writes have happened, and not to this entry."""
        log = self._scope_log
        if cached.version < self._reviews_since or log.voids(cached.scopes, cached.checked, cached.entry):
            return False
        cached.up_to_date(self.version, log.latest)
        return True

    def _scopes(self, request: Request, head: bytes) -> tuple[bytes, ...]:
        shapes = self._scope_log.shapes
        return scopes_of(request, head, shapes) if shapes else ()

    def written_since(self, request: Request, since: float) -> bool:
        """Whether a write has made or touched the request's path since then."""
        log = self._scope_log
        return log.latest >= since and log.written(self._scopes(request, b""), since)

    def review_all(self) -> None:
        """Each entry is reviewed when it is next asked for."""
        self.version = self._reviews_since = self.version + 1

    def trusted_until(self, cached: CachedEntry) -> float:
        if cached.voided or cached.epoch != self.epoch:
            return -math.inf
        if self._link.away or self._link.members.any_silent:  # some purges cannot be heard
            return cached.sent + cached.entry.fetch_time + self._offline_ttl
        return math.inf

    def vouch(self, cached: CachedEntry, watch: Watch) -> None:
        """The upstream or Redis has given this entry as the key's latest, since the watch was armed."""
        if not watch.superseded:
            cached.trust(watch.epoch)

    def not_in_redis(self, cached: CachedEntry) -> None:
        """An entry that may have missed a purge, and that Redis cannot confirm, is gone for good."""
        if cached.epoch != self.epoch:
            cached.purge()

    # Lookups and fetches.

    def arm(self, watch: Watch, key: bytes) -> None:
        """From here on, whatever happens to the key is held against this lookup or fetch."""
        watch.restart(key, self._bans.stamp, self.epoch, self._now())

    def overtaken(self, watch: Watch, request: Request, entry: Entry | None) -> bool:
        """Whether a purge or write has voided what was asked for; with no `entry` yet, if it may have."""
        if watch.overtaken:
            return True
        if watch.stamp < self._bans.stamp:
            tags = None if entry is None else _tags_and_groups(entry)
            if self._bans.cover(watch.stamp, request.url, tags):
                return True
        log = self._scope_log
        if log.latest < watch.since:
            return False
        if entry is None:
            return log.latest_group >= watch.since or log.voids(self._scopes(request, b""), watch.since, None)
        return log.voids(self._scopes(request, entry.head), watch.since, entry)

    # Purges, from here or from elsewhere.

    def invalidate(self, resource_id: bytes) -> None:
        if (resource := self._memory.resources.get(resource_id)) is not None:
            for cached in resource:
                cached.purge()
            for watch in resource.watches:
                watch.overtake()

    def newest_ban(self) -> int:
        return self._bans.stamp

    def on_bans(self, bans: list[tuple[bytes, int]]) -> None:
        for ban, stamp in bans:
            self._bans.add(ban, stamp)  # a soft one matches nothing here, but takes its place in the log
            if ban.startswith(SOFT):
                self._soft_bans.add(ban.removeprefix(SOFT), stamp)
        self.review_all()

    def invalidate_scopes(self, items: Iterable[bytes]) -> None:
        # Later than all that is logged, so that no entry can have been checked against it.
        now = max(self._now(), math.nextafter(self._scope_log.latest, math.inf))
        self.on_scopes([(item, now) for item in items])

    def on_scopes(self, items: list[tuple[bytes, float]]) -> None:
        log, shapes = self._scope_log, len(self._scope_log.shapes)
        for item, time in items:
            log.add(item, time)
        if len(log.shapes) == shapes:
            self.version += 1
        else:  # entries are in scopes that they have not worked out yet
            self.review_all()

    # What else the link reports.

    def on_event(self, message: bytes) -> None:
        if message.startswith(self._own_purges):
            return
        event = Event.unpack(message)
        if event.kind == Kind.BANNED:
            self._link.hurry()  # the heartbeat reads the log
        elif event.kind == Kind.SCOPES:
            starts = range(HEADER_SIZE, len(message), ITEM_SIZE)
            self.invalidate_scopes(message[at : at + ITEM_SIZE] for at in starts)
        elif event.kind == Kind.INVALIDATED:
            self.invalidate(event.resource)
        else:
            self._on_fetch_ended(event, foreign=event.sender != self._link.instance)

    def on_relayed(self, message: bytes) -> None:
        """A Cluster's repeat of a message, unless its URL has just moved to the node that sent it."""
        event = Event.unpack(message)
        if event.kind != Kind.INVALIDATED or event.sender == self._link.instance:
            return
        if (resource := self._memory.resources.get(event.resource)) is not None:
            for cached in resource:
                cached.doubt()
            for watch in resource.watches:
                watch.supersede()

    def _on_fetch_ended(self, event: Event, foreign: bool) -> None:
        resource = self._memory.resources.get(event.resource)
        if resource is None:
            return
        if foreign and (cached := self._memory.entries.get(event.changed_key)):
            cached.doubt()
        for watch in resource.watches:
            if foreign and watch.key == event.changed_key:
                watch.supersede()
            if watch.key in (event.locked_key, event.changed_key):
                watch.wake(Wake.NOT_CACHEABLE if event.kind == Kind.NOT_CACHEABLE else Wake.ASK_AGAIN)

    def on_link(self) -> None:
        self.epoch += 1
        self.review_all()
        if not self._link.up:
            self._stats.redis_outages += 1
            self._wake_all()

    def on_stall(self) -> None:
        self._stats.redis_stalls += 1
        self._wake_all()

    def _wake_all(self) -> None:
        for resource in self._memory.resources.values():
            for watch in resource.watches:
                watch.wake()

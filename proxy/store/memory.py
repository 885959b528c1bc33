"""The memory tier: entries by key, bounded in bytes, least recently used first out."""

import asyncio
import math
from collections import OrderedDict
from collections.abc import Callable, Iterator

from proxy.freshness import HitRecord, Learner
from proxy.metrics import ProcessStats, RouteStats
from proxy.rules.keys import STRICT, Selector
from proxy.store.entry import Entry
from proxy.tasks import settle

# What the interpreter spends beside an entry's own bytes; benchmarks/ checks the sum against the RSS.
_ENTRY_OVERHEAD = 2900
_TAG_OVERHEAD = 72
_ALIAS_SIZE = 150
_MOST_ALIASES = 8


class Resource:
    """One URL's entries, and the lookups and fetches that are under way for it."""

    __slots__ = ("groups", "id", "resync_at", "selector", "watches")

    def __init__(self, resource: bytes) -> None:
        self.id = resource
        self.selector: Selector = STRICT  # of the latest response: the best guess at the next one's
        self.resync_at = -math.inf  # until then, an entry that is never fresh is refetched without Redis
        self.groups: dict[bytes, list[CachedEntry]] = {}
        self.watches: list[Watch] = []

    def __iter__(self) -> Iterator["CachedEntry"]:
        return (cached for variants in self.groups.values() for cached in variants)


class CachedEntry:
    """This process's copy of an entry."""

    __slots__ = (
        "aliases",
        "began",
        "checked",
        "copy",
        "entry",
        "epoch",
        "group",
        "key",
        "learner",
        "purged",
        "renew_at",
        "resource",
        "retry_at",
        "sent",
        "size",
        "stats",
        "ttl",
        "until",
        "version",
        "wire",
        "wire_until",
    )

    # Set by whoever holds the entry for a route.
    copy: HitRecord
    learner: Learner
    stats: RouteStats

    def __init__(self, entry: Entry, key: bytes, group: bytes, resource: Resource, sent: float) -> None:
        self.entry, self.key, self.group, self.resource = entry, key, group, resource
        self.sent = sent  # when its request was sent, by this process's clock
        self.began = 0  # the same by Redis's clock, which also identifies it there; 0 if it is not there
        self.ttl = entry.ttl  # under today's settings
        self.purged = False  # only its history is of any use
        self.epoch = -1  # trusted while this is the store's epoch
        self.checked = entry.stamp  # no ban up to this stamp matches it
        self.version = -1  # while this is the store's version, it is fresh and trusted up to `until`
        self.until = -math.inf
        self.renew_at = math.inf  # when its lease in Redis is next renewed, if it is in use
        self.retry_at = -math.inf  # the upstream has asked not to be tried before then
        self.wire, self.wire_until = b"", -math.inf  # the head of a plain hit, and when that dates
        self.aliases: tuple[bytes, ...] = ()
        self.size = _ENTRY_OVERHEAD + 2 * len(entry.head) + len(entry.body) + _TAG_OVERHEAD * len(entry.tags)

    def doubt(self) -> None:
        self.epoch = self.version = -1

    def purge(self) -> None:
        self.purged, self.version = True, -1


class Watch:
    """Tells one lookup or fetch what happened to its URL meanwhile."""

    __slots__ = ("epoch", "key", "overtaken", "resource", "stamp", "superseded", "waker")

    def __init__(self, resource: Resource) -> None:
        self.resource = resource
        self.key = b""
        self.stamp = self.epoch = 0
        self.overtaken = False  # by a purge or a write
        self.superseded = False  # another instance stored this key
        self.waker: asyncio.Future[bool] | None = None  # True: the answer was not worth waiting for

    def wake(self, pointless: bool = False) -> None:
        settle(self.waker, pointless)


class MemoryTier:
    def __init__(
        self, capacity: int, most_variants: int, stats: ProcessStats, on_evict: Callable[[CachedEntry], None]
    ) -> None:
        self._held_bytes = 0
        self.entries: OrderedDict[bytes, CachedEntry] = OrderedDict()
        self.resources: dict[bytes, Resource] = {}
        self.aliases: dict[bytes, CachedEntry] = {}  # see rules/aliases.py
        self._capacity, self._most_variants = capacity, most_variants
        self._stats, self._on_evict = stats, on_evict

    def watch(self, resource_id: bytes) -> Watch:
        resource = self.resources.get(resource_id)
        if resource is None:
            resource = self.resources[resource_id] = Resource(resource_id)
        resource.watches.append(watch := Watch(resource))
        return watch

    def unwatch(self, watch: Watch) -> None:
        watch.resource.watches.remove(watch)
        self._forget_if_empty(watch.resource)

    def put(self, cached: CachedEntry) -> None:
        """The caller watches the resource, and has removed any entry under the same key."""
        variants = cached.resource.groups.setdefault(cached.group, [])
        variants.append(cached)
        cached.resource.selector = cached.entry.terms.selector
        self.entries[cached.key] = cached
        self._held_bytes += cached.size
        if len(variants) > self._most_variants:
            self._evict(variants[0], "variants")
        self.trim(keep=1)

    def alias(self, cached: CachedEntry, alias: bytes) -> None:
        """An entry's oldest alias makes way for a new one."""
        if alias not in self.aliases:
            if len(cached.aliases) == _MOST_ALIASES:
                del self.aliases[cached.aliases[0]]
            self.aliases[alias] = cached
            cached.aliases = (*cached.aliases[1 - _MOST_ALIASES :], alias)

    def forget_aliases(self) -> None:
        for cached in self.aliases.values():
            cached.aliases = ()
        self.aliases.clear()

    @property
    def size(self) -> int:
        return self._held_bytes + _ALIAS_SIZE * len(self.aliases)

    def remove(self, cached: CachedEntry) -> None:
        del self.entries[cached.key]
        for alias in cached.aliases:
            del self.aliases[alias]
        self._held_bytes -= cached.size
        groups = cached.resource.groups
        groups[cached.group].remove(cached)
        if not groups[cached.group]:
            del groups[cached.group]
            self._forget_if_empty(cached.resource)

    def trim(self, keep: int = 0) -> None:
        while self.size > self._capacity and len(self.entries) > keep:
            self._evict(next(iter(self.entries.values())), "memory")

    def _evict(self, cached: CachedEntry, limit: str) -> None:
        self.remove(cached)
        self._stats.evictions[limit] += 1
        self._on_evict(cached)

    def _forget_if_empty(self, resource: Resource) -> None:
        if not resource.groups and not resource.watches:
            del self.resources[resource.id]

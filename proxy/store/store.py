"""The two tiers as one store: what is stored for a request, and what it is good for."""

from collections.abc import Callable

from proxy.buffers import BufferBudget
from proxy.clock import Clock
from proxy.config import Settings
from proxy.metrics import ProcessStats
from proxy.rules.rationing import saves_a_call
from proxy.rules.request import Request
from proxy.rules.reuse import Use, covers_failure, use_of
from proxy.rules.storing import FAILURES
from proxy.store.cached import CachedEntry
from proxy.store.capacity import Capacity
from proxy.store.coherence import Coherence
from proxy.store.entry import Entry
from proxy.store.memory import MemoryTier
from proxy.store.purges import Purges
from proxy.store.redis.link import Link
from proxy.store.route_states import RouteStates
from proxy.store.shared import SharedTier
from proxy.store.watch import Watch


class Store:
    def __init__(
        self,
        settings: Settings,
        clock: Clock,
        stats: ProcessStats,
        buffers: BufferBudget,
        on_evict: Callable[[CachedEntry], None],
    ) -> None:
        self.memory = MemoryTier(settings.memory, settings.max_variants, stats, on_evict)
        self.link = Link(settings, clock)
        self.capacity = Capacity(self.link, settings, clock)
        self.shared = SharedTier(self.link, self.capacity, buffers, settings, clock)
        self.route_states = RouteStates(self.link)
        self.coherence = Coherence(self.memory, self.link, settings.offline_ttl, clock, stats)
        self.purges = Purges(self.coherence, self.link, self.shared, clock, stats)
        self._clock = clock

    async def start(self) -> None:
        if self.link.configured:
            await self.link.start(self.coherence, self.purges)

    async def close(self) -> None:
        await self.purges.flushed()
        await self.link.close()

    def find(self, request: Request) -> CachedEntry | None:
        """The entry in memory that a request selects, fit to serve or not, with its standing up to date."""
        resource = self.memory.resources.get(request.url.resource)
        if resource is None:
            return None
        cached = self.memory.entries.get(request.key(resource.selector))
        coherence = self.coherence
        if (
            cached is not None
            and cached.version != coherence.version
            and not coherence.review_quickly(cached)
        ):
            coherence.review(cached, request)
        return cached

    def find_own(self, request: Request) -> CachedEntry | None:
        """As `find`, less an entry that the request's credentials bar it from."""
        cached = self.find(request)
        return cached if cached is not None and cached.entry.terms.admit(request) else None

    def use(self, request: Request, cached: CachedEntry, arrived: float) -> Use:
        """What an entry, whose standing is up to date, is good for."""
        if cached.entry.unproven or arrived >= self.coherence.trusted_until(cached):
            return Use.NONE
        age = arrived - cached.sent
        if age > 0 and self.memory.holds(cached) and cached.record.withdrawn(age):
            return Use.NONE
        return use_of(request, cached.entry.terms, max(cached.ttl, cached.entry.grace), age)

    def fallback(self, request: Request) -> CachedEntry | None:
        """The entry that may stand in while the upstream fails."""
        cached = self.find(request)
        if cached is None or cached.purged or cached.entry.unproven or cached.entry.status in FAILURES:
            return None
        age = self._clock.now() - cached.sent
        return cached if covers_failure(request, cached.entry.terms, cached.ttl, age) else None

    def substitute(self, request: Request) -> CachedEntry | None:
        """The entry that may be served so as to save a call. Nothing has failed, so none in doubt will do."""
        cached = self.find(request)
        if cached is None or cached.voided or cached.entry.unproven or cached.entry.status in FAILURES:
            return None
        now = self._clock.now()
        if now >= self.coherence.trusted_until(cached):
            return None
        return cached if saves_a_call(request, cached.entry.terms, cached.ttl, now - cached.sent) else None

    def admit(self, entry: Entry, request: Request, sent: float, watch: Watch) -> CachedEntry:
        """Give a standing to an entry that has just arrived. It is not in the memory tier yet."""
        key = request.key(entry.terms.selector)
        cached = CachedEntry(entry, key, request.group, request.url.resource, sent)
        self.coherence.vouch(cached, watch)
        self.coherence.review(cached, request)
        return cached

    def lend(self, entry: Entry, request: Request, sent: float) -> CachedEntry:
        """An entry that is not to be stored, for the requests that were waiting before it was overtaken."""
        cached = CachedEntry(
            entry, request.key(entry.terms.selector), request.group, request.url.resource, sent
        )
        cached.trust(self.coherence.epoch)
        return cached

    def routes_changed(self) -> None:
        """Every request finds its entry anew, and every entry is reviewed."""
        self.memory.forget_aliases()
        self.coherence.review_all()

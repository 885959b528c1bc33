"""Shadow mode: every response is the upstream's own, so a virtual cache's staleness is known exactly."""

from collections import OrderedDict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from proxy.engine.advice import LARGEST_COMPARED
from proxy.engine.cache import Cache
from proxy.engine.keeper import content_of
from proxy.engine.replies import Live, Reply, Stream
from proxy.engine.routes import RouteState
from proxy.freshness import VirtualCache
from proxy.rules.fields import serialise
from proxy.rules.reasons import Reason
from proxy.rules.request import Request
from proxy.rules.storing import Terms, is_error, judge

_BYTES_PER_KEY = 2000
_MOST_SAMPLES = 64


@dataclass(slots=True)
class _Sample:
    head: bytes
    body: bytes
    fingerprint: bytes


class _Tee:
    """Hands a whole body to `finish` as its last part passes."""

    def __init__(self, cache: Cache, live: Live, rest: Stream, finish: Callable[[bool], Awaitable[None]]):
        self._room, self._live, self._rest = cache.room, live, rest
        self._finish: Callable[[bool], Awaitable[None]] | None = finish  # it refers to this, so is let go
        self._length = int(live.fields.get(b"content-length", -1))
        self._parts = [live.body]
        self._size = len(live.body)
        self._room.left -= self._size

    async def read(self) -> bytes:
        part = await self._rest.read()
        if (finish := self._finish) is not None:
            self._parts.append(part)
            self._size += len(part)
            self._room.left -= len(part)
            fits = self._size <= self._room.each and self._room.left >= 0
            if not fits or not part or self._size == self._length:
                self._live.body = b"".join(self._parts) if fits else b""
                self._drop()
                await finish(fits)
        return part

    def _drop(self) -> None:
        if self._finish is not None:
            self._parts, self._finish = [], None
            self._room.left += self._size

    def close(self) -> None:
        self._drop()
        self._rest.close()


class Shadow:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._most = max(1, cache.settings.memory // _BYTES_PER_KEY)
        self._virtual = VirtualCache(max_keys=self._most)
        self._resources: OrderedDict[bytes, bytes] = OrderedDict()  # by key, least recently used first
        self._keys: dict[bytes, set[bytes]] = {}  # by resource
        self._samples: dict[bytes, _Sample] = {}  # a few bodies, in which to look for volatile fields

    def invalidate(self, resource: bytes) -> None:
        for key in self._keys.get(resource, ()):
            self._virtual.expire(key)

    async def observe(
        self, request: Request, state: RouteState, live: Live, reply: Reply, framed: bool
    ) -> None:
        if request.bypass is None and (request.method == "HEAD" or live.status in (206, 304)):
            return  # there is no whole body to compare, so it counts neither way
        terms = request.bypass or judge(request, live.status, live.fields, self._cache.clock.wall())
        if isinstance(terms, Reason) or not framed or is_error(live.status):
            reason = terms if isinstance(terms, Reason) else Reason.STATUS if framed else Reason.NO_LENGTH
            self._uncached(state, reason)
            return

        async def finish(fits: bool) -> None:
            if not fits:
                self._uncached(state, Reason.TOO_LARGE)
            elif (content := await content_of(request, live)) is None:
                self._uncached(state, Reason.GRAPHQL_ERRORS)
            else:
                reply.key, reply.version = request.key(terms.selector), content
                self._simulate(request, state, live, terms, reply)

        if live.rest is None:
            await finish(len(live.body) <= self._cache.room.each)
        else:
            reply.rest = _Tee(self._cache, live, live.rest, finish)

    @staticmethod
    def _uncached(state: RouteState, reason: Reason) -> None:
        state.stats.uncached[reason] += 1
        state.stats.shadow.update(("miss", "upstream"))

    def _simulate(self, request: Request, state: RouteState, live: Live, terms: Terms, reply: Reply) -> None:
        self._cache.routes.load(state)
        stated = None if terms.remaining is None else max(0.0, terms.remaining)
        outcome = self._virtual.request(
            state.learner,
            reply.key,
            reply.version,
            self._cache.clock.wall(),
            stated_ttl=None if terms.learned else stated,
            cap=stated if terms.learned else None,
        )
        counts = state.stats.shadow
        counts["hit" if outcome.hit else "miss"] += 1
        counts["upstream"] += outcome.fetched
        counts["stale"] += outcome.stale
        state.advisor.never_fresh += stated == 0
        is_variant = self._file(request.url.resource, reply.key)
        if outcome.fetched:
            state.stats.ttls.observe(self._virtual.ttl(reply.key))
            sample = _Sample(serialise(live.headers), live.body, reply.version)
            if is_variant and terms.selector.strict:
                state.advisor.new_variant(request, sample)
            self._compare(state, reply.key, sample)

    def _file(self, resource: bytes, key: bytes) -> bool:
        """Returns whether the key is a new one beside others of its URL."""
        if key in self._resources:
            self._resources.move_to_end(key)
            return False
        self._resources[key] = resource
        (siblings := self._keys.setdefault(resource, set())).add(key)
        if len(self._resources) > self._most:
            gone, owner = self._resources.popitem(last=False)
            self._keys[owner].remove(gone)
            if not self._keys[owner]:
                del self._keys[owner]
        return len(siblings) > 1

    def _compare(self, state: RouteState, key: bytes, sample: _Sample) -> None:
        if (earlier := self._samples.pop(key, None)) is not None:
            state.advisor.compared(earlier, sample, state.settings, self._cache.clock.now())
        if len(sample.body) <= LARGEST_COMPARED:
            self._samples[key] = sample
            if len(self._samples) > _MOST_SAMPLES:
                del self._samples[next(iter(self._samples))]

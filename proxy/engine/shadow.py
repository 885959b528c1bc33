"""Shadow mode: every response is the upstream's own, so a virtual cache's staleness is known exactly."""

from collections import OrderedDict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from proxy.advice.advisor import LARGEST_COMPARED, Miss
from proxy.clock import Clock
from proxy.engine.bodies import BufferBudget
from proxy.engine.content import fingerprint_of
from proxy.engine.replies import Reply
from proxy.engine.response import Stream, UpstreamResponse
from proxy.engine.routes import Routes, RouteState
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

    def __init__(
        self,
        budget: BufferBudget,
        response: UpstreamResponse,
        rest: Stream,
        finish: Callable[[bool], Awaitable[None]],
    ) -> None:
        self._budget, self._response, self._rest = budget, response, rest
        self._finish: Callable[[bool], Awaitable[None]] | None = finish  # it refers to this, so is let go
        self._length = int(response.fields.get(b"content-length", -1))
        self._parts = [response.body]
        self._size = len(response.body)
        budget.take(self._size, self._size)

    async def read(self) -> bytes:
        part = await self._rest.read()
        if (finish := self._finish) is not None:
            self._parts.append(part)
            self._size += len(part)
            fits = self._budget.take(len(part), self._size)
            if not fits or not part or self._size == self._length:
                self._response.body = b"".join(self._parts) if fits else b""
                self._drop()
                await finish(fits)
        return part

    def _drop(self) -> None:
        if self._finish is not None:
            self._parts, self._finish = [], None
            self._budget.give_back(self._size)

    def close(self) -> None:
        self._drop()
        self._rest.close()


class Shadow:
    def __init__(self, routes: Routes, budget: BufferBudget, clock: Clock, memory: int) -> None:
        self._routes, self._budget, self._clock = routes, budget, clock
        self._most = max(1, memory // _BYTES_PER_KEY)
        self._virtual = VirtualCache(max_keys=self._most)
        self._resources: OrderedDict[bytes, bytes] = OrderedDict()  # by key, least recently used first
        self._keys: dict[bytes, set[bytes]] = {}  # by resource
        self._purged: set[bytes] = set()  # keys, until they are next asked for
        self._samples: dict[bytes, _Sample] = {}  # a few bodies, in which to look for volatile fields

    def invalidate(self, resource: bytes) -> None:
        for key in self._keys.get(resource, ()):
            self._virtual.expire(key)
            self._purged.add(key)

    async def observe(
        self, request: Request, route: RouteState, response: UpstreamResponse, reply: Reply
    ) -> None:
        if request.bypass is None and (request.method == "HEAD" or response.status in (206, 304)):
            return  # there is no whole body to compare, so it counts neither way
        terms = request.bypass or judge(request, response.status, response.fields, self._clock.wall())
        if isinstance(terms, Reason):
            self._uncached(request, route, response, terms)
            reply.rest = response.rest  # the advisor may have tapped it
            return
        if not response.framed or is_error(response.status):
            self._uncached(request, route, response, Reason.STATUS if response.framed else Reason.NO_LENGTH)
            return

        async def finish(fits: bool) -> None:
            if not fits:
                self._uncached(request, route, response, Reason.TOO_LARGE)
            elif (content := await fingerprint_of(request, response)) is None:
                self._uncached(request, route, response, Reason.GRAPHQL_ERRORS)
            else:
                reply.key, reply.version = request.key(terms.selector), content
                self._simulate(request, route, response, terms, reply)

        if response.rest is None:
            await finish(len(response.body) <= self._budget.largest)
        else:
            reply.rest = _Tee(self._budget, response, response.rest, finish)

    def _uncached(
        self, request: Request, route: RouteState, response: UpstreamResponse, reason: Reason
    ) -> None:
        route.advisor.refused(request, response, reason, self._clock.now())
        route.stats.uncached[reason] += 1
        route.stats.shadow.update(("miss", "upstream"))

    def _simulate(
        self, request: Request, route: RouteState, response: UpstreamResponse, terms: Terms, reply: Reply
    ) -> None:
        self._routes.load(route)
        stated = None if terms.remaining is None else max(0.0, terms.remaining)
        was_purged = reply.key in self._purged
        outcome = self._virtual.request(
            route.learner,
            reply.key,
            reply.version,
            self._clock.wall(),
            stated_ttl=None if terms.learned else stated,
            cap=stated if terms.learned else None,
        )
        counts = route.stats.shadow
        counts["hit" if outcome.hit else "miss"] += 1
        counts["upstream"] += outcome.fetched
        counts["stale"] += outcome.stale
        is_new = self._file(request.url.resource, reply.key)
        self._purged.discard(reply.key)
        if not outcome.hit:
            miss = Miss.ABSENT if is_new else Miss.PURGED if was_purged else Miss.EXPIRED
            route.advisor.fetched(request, response, terms, reply.version, miss, self._clock.now())
        if outcome.fetched:
            route.stats.ttls.observe(self._virtual.ttl(reply.key))
            sample = _Sample(serialise(response.headers), response.body, reply.version)
            self._compare(route, reply.key, sample)

    def _file(self, resource: bytes, key: bytes) -> bool:
        """Returns whether the key is a new one."""
        if key in self._resources:
            self._resources.move_to_end(key)
            return False
        self._resources[key] = resource
        self._keys.setdefault(resource, set()).add(key)
        if len(self._resources) > self._most:
            gone, owner = self._resources.popitem(last=False)
            self._keys[owner].remove(gone)
            self._purged.discard(gone)
            if not self._keys[owner]:
                del self._keys[owner]
        return True

    def _compare(self, route: RouteState, key: bytes, sample: _Sample) -> None:
        if (earlier := self._samples.pop(key, None)) is not None:
            route.advisor.compared(earlier, sample, route.settings, self._clock.now())
        if len(sample.body) <= LARGEST_COMPARED:
            self._samples[key] = sample
            if len(self._samples) > _MOST_SAMPLES:
                del self._samples[next(iter(self._samples))]

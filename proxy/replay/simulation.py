"""Routes each row as the proxy would, and plays it through a virtual cache."""

import random
from collections.abc import Iterable
from dataclasses import dataclass

from proxy.config import Mode, RouteSettings, Settings
from proxy.freshness import Learner, VirtualCache
from proxy.replay.log import Row
from proxy.replay.tape import Tape
from proxy.rules.keys import normal_target
from proxy.rules.paths import origin_form
from proxy.rules.routes import Route, Router, goal_of

_COUNT_EVERY = 256  # requests of a route


@dataclass(slots=True)
class RouteScore:
    name: str
    settings: RouteSettings
    learner: Learner | None  # None where nothing is cached: a log holds no headers for `origin` to go by
    requests: int = 0
    calls: int = 0
    stale: int = 0


@dataclass(slots=True)
class KeyScore:
    number: int
    route: RouteScore
    requests: int = 0
    stale: int = 0


class Simulation:
    def __init__(self, settings: Settings, tape: Tape, seed: int = 0) -> None:
        self.tape = tape  # of the rows on cached routes
        self.routes: dict[str, RouteScore] = {}
        self.keys: dict[str, KeyScore] = {}
        self.successors: dict[str, str] = {}  # automatic routes that turned out to be identifiers
        self.seconds = 0.0
        self._router, self._rng = Router(settings), random.Random(seed)
        self._targets: dict[str, KeyScore] = {}

    def run(self, rows: Iterable[Row]) -> None:
        cache, targets, record = VirtualCache(), self._targets, self.tape.add
        first, now = None, 0.0
        for now, target, version in rows:
            if first is None:
                first = now
            key = targets.get(target) or self._place(target)
            route = key.route
            route.requests += 1
            if route.learner is None:
                route.calls += 1
                continue
            _, stale, fetched = cache.request(route.learner, key.number, version, now)
            key.requests += 1
            if stale:
                key.stale += 1
                route.stale += 1
            if fetched:
                route.calls += 1
            if not route.requests % _COUNT_EVERY:
                route.learner.count(_COUNT_EVERY, now)
            record(now, key.number, version)
        cache.clear(now)
        self.seconds = 0.0 if first is None else now - first

    def _place(self, target: str) -> KeyScore:
        local = origin_form(target) or "/" + target
        route = self._score(self._router.match(local.partition("?")[0]))
        if retired := self._router.templates.retired:
            self.successors.update(pair for pair in retired if pair[0] not in self._router.configured)
            retired.clear()
            self._targets.clear()
        if route.learner is None:
            key = KeyScore(-1, route)
        else:
            # Whole URLs keep their host: a log may cover several upstreams.
            name = normal_target(target, route.settings)
            key = self.keys.setdefault(name, KeyScore(len(self.keys), route))
            key.route = route
        self._targets[target] = key
        return key

    def _score(self, route: Route) -> RouteScore:
        if route.name not in self.routes:
            cached = route.settings.mode in (Mode.LEARN, Mode.SHADOW)
            learner = Learner(goal_of(route.settings), self._rng) if cached else None
            self.routes[route.name] = RouteScore(route.name, route.settings, learner)
        return self.routes[route.name]

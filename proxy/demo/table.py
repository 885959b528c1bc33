"""The demo's table: what the clients found to be true, beside what the proxy learned and reported."""

import math
import statistics
import textwrap
from collections.abc import Iterator

from proxy.demo.traffic import Tally, Traffic
from proxy.demo.world import KINDS, METERED, PERSONAL, QUOTA_CALLS, QUOTA_SECONDS, VOLATILE, Kind
from proxy.engine.routes import Routes, RouteState
from proxy.store.store import Store

_WIDTH = 79
_UNITS = (("d", 86400), ("h", 3600), ("m", 60))
_ROW = "{:<16.16}{:>9}{:>10}{:>9}{:>9}{:>7}{:>9}{:>10}"
_HEAD = (
    f"{'changes every':>44}{'hit':>16}{'stale answers':>19}",
    _ROW.format("route", "requests", "true", "learned", "TTL", "ratio", "true", "reported"),
)


def duration(seconds: float) -> str:
    if math.isinf(seconds):
        return "never"
    if seconds < 0.9995:
        return f"{seconds * 1000:.0f}ms"
    unit, size = next(((unit, size) for unit, size in _UNITS if seconds >= 2 * size), ("s", 1))
    return f"{seconds / size:.1f}{unit}"


def share(part: float, whole: float, digits: int = 1) -> str:
    return f"{part / whole:.{digits}%}" if whole else "-"


def _state(routes: Routes, path: str) -> RouteState:
    return routes.state(routes.reader.router.match(path))


def _row(name: str, tally: Tally, learning: tuple[str, str, str], reported: str) -> str:
    true = share(tally.hits, tally.answers, 0), share(tally.stale, tally.answers)
    return _ROW.format(name, f"{tally.answers:,}", *learning, *true, reported)


def _kind_row(kind: Kind, state: RouteState, store: Store, traffic: Traffic) -> str:
    stats = state.account()
    ttls = [max(cached.ttl, 0.0) for cached in store.memory.entries.values() if cached.stats is stats]
    learned = duration(1 / stats.rate if stats.rate else math.inf) if any(stats.observations) else "-"
    ttl = duration(statistics.median(ttls)) if ttls else "-"
    learning = duration(kind.changes_every), learned, "quota" if stats.withheld["refresh"] else ttl
    return _row(
        f"/{kind.name}/{{id}}", traffic.tallies[kind], learning, share(stats.stale, sum(stats.requests))
    )


def _rows(routes: Routes, store: Store, traffic: Traffic) -> Iterator[str]:
    states = {kind: _state(routes, kind.path(1)) for kind in KINDS}
    for kind, state in states.items():
        yield _kind_row(kind, state, store, traffic)

    every = [state.stats for state in set(states.values())]  # a configured route may cover several kinds
    requests, calls = sum(sum(s.requests) for s in every), sum(sum(s.upstream) for s in every)
    yield _row("all", traffic.total, ("", "", ""), share(sum(s.stale for s in every), requests))
    yield ""
    saved = share(max(0, requests - calls), requests, 0)
    yield f"These took {calls:,} calls to the API, refreshes and audits included: {saved} saved."

    metered = _state(routes, METERED.path(1))
    calls, refused = sum(metered.stats.upstream), metered.stats.failures.total()
    yield ""
    yield _kind_row(METERED, metered, store, traffic)
    quota = f"{QUOTA_CALLS} calls in {QUOTA_SECONDS}s"
    yield f"Its quota, {quota}, is too small for the budget. Refused: {refused} of {calls:,}."


def _notes(routes: Routes, store: Store, traffic: Traffic) -> Iterator[str]:
    if traffic.failures:
        yield f"{traffic.failures:,} requests failed."
    if store.link.away:
        yield "Redis is away: memory carries on alone, and offline_ttl bounds every TTL."
    for path in (VOLATILE, PERSONAL):
        state = _state(routes, path)
        for advice in routes.report().of(state)[:1]:
            yield ""
            yield from textwrap.wrap(f"Advice for {path}: {advice.text}", _WIDTH)
            yield from (f"  {line}" for line in advice.config.splitlines())
            return


def frame(routes: Routes, store: Store, traffic: Traffic, seconds: float) -> list[str]:
    clock = f"after {seconds:.0f}s"
    return [
        clock + _HEAD[0][len(clock) :],
        _HEAD[1],
        *_rows(routes, store, traffic),
        *_notes(routes, store, traffic),
    ]

"""Requests a second. A scenario's contenders all run at once, and take turns under load."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median

from benchmarks.bench.load import CONNECTIONS, Load, Round
from benchmarks.bench.rig import DEFAULT_ROOM, PROXIES, Options, new_rig
from benchmarks.bench.workloads import ZIPF_EXPONENT, Workload
from benchmarks.support.command import progress
from benchmarks.support.processes import ROOT
from benchmarks.support.report import MIB, Report, table

_CACHES = ("bestby", "nginx", "varnish")
_KEYS = 10_000


@dataclass(frozen=True)
class Contender:
    label: str
    proxy: str
    workload: Workload
    settings: Mapping[str, object] = field(default_factory=dict)
    checkout: Path = ROOT


@dataclass(frozen=True)
class Scenario:
    contenders: list[Contender]
    yardstick: str  # the label that the others are divided by
    room: int = DEFAULT_ROOM
    # A contender, another, and the least ratio of their rates.
    targets: tuple[tuple[str, str, float], ...] = ()


def _hits(workload: Workload, **variants: Mapping[str, object]) -> Scenario:
    contenders = [Contender(name, name, workload) for name in _CACHES]
    for name, settings in variants.items():
        contenders.append(Contender(f"bestby, {name.replace('_', ' ')}", "bestby", workload, settings))
    room = 1536 * MIB if workload.size == "large" and workload.keys > 1 else DEFAULT_ROOM
    targets = (("bestby", "nginx", 0.7), ("bestby", "varnish", 1.0)) if workload.size == "small" else ()
    return Scenario(contenders, "nginx", room, targets)


def _forwarding(workload: Workload, least: float) -> Scenario:
    contenders = [Contender(name, name, workload) for name in PROXIES]
    return Scenario(contenders, "aiohttp", targets=(("bestby", "aiohttp", least),))


def _tenfold(workload: Workload, what: str, few: int, room: int = DEFAULT_ROOM) -> Scenario:
    contenders = []
    for number in (few, 10 * few):
        scaled = replace(workload, **{what: number})
        settings = {"routes": [{"path": scaled.route(n) + "/{id}"} for n in range(scaled.routes)]}
        contenders.append(Contender(f"bestby, {number:,} {what}", "bestby", scaled, settings))
    small, large = (each.label for each in contenders)
    return Scenario(contenders, small, room, ((large, small, 0.8),))


SCENARIOS = {
    "hit-1k-one-stated": _hits(Workload(), no_hit_lane={"hit_lane": False}),
    "hit-1k-one-learned": _hits(Workload("learned")),
    "hit-1k-zipf-stated": _hits(Workload(keys=_KEYS), from_Redis={"memory": "1KiB"}),
    "hit-1k-zipf-learned": _hits(Workload("learned", keys=_KEYS)),
    "hit-1k-traced-learned": _hits(Workload("learned", traced=True)),
    "hit-100k-one-stated": _hits(Workload(size="large")),
    "hit-100k-one-learned": _hits(Workload("learned", "large")),
    "hit-100k-zipf-stated": _hits(Workload(size="large", keys=_KEYS)),
    "hit-100k-zipf-learned": _hits(Workload("learned", "large", _KEYS)),
    "miss": _forwarding(Workload(keys=0), 0.5),
    "pass-get": _forwarding(Workload("bypass"), 0.8),
    "pass-post": _forwarding(Workload("learned", keys=_KEYS, method="POST"), 0.8),
    "scale-keys": _tenfold(Workload(), "keys", 5000, 512 * MIB),
    "scale-routes": _tenfold(Workload(keys=2000), "routes", 100),
    "scale-routes-traced": _tenfold(Workload(keys=2000, traced=True), "routes", 100),
}

_COLUMNS = ["Proxy", "Requests/s", "Range", "Ratio", "CPU µs", "Redis µs", "Proxy core", "Load core"]
_COLUMNS += ["Upstream calls", "Hits"]
LEGEND = (
    f"wrk keeps {CONNECTIONS} connections busy. Figures are medians of the rounds. CPU and Redis are "
    "processor time per request; where the load core is busier than the proxy's, the rate is the load's "
    f"limit and CPU is the fairer figure. Hits are by bestby's metrics. Zipf is over {_KEYS:,} keys, with "
    f"exponent {ZIPF_EXPONENT:g}. Where the upstream states no lifetime, nginx and Varnish cache for "
    "an hour. Upstream calls are per request, and can pass 100% by those under way when wrk stops."
)


def _middle(rounds: list[Round], figure: str) -> float:
    return float(median(getattr(each, figure) for each in rounds))


def _row(label: str, rounds: list[Round], yardstick: list[Round] | None) -> list[str]:
    rate, rates = _middle(rounds, "rate"), [each.rate for each in rounds]
    is_bestby = rounds[0].hit_ratio is not None
    return [
        label,
        f"{rate:,.0f}",
        f"{min(rates):,.0f}–{max(rates):,.0f}",
        f"{rate / _middle(yardstick, 'rate'):.2f}" if yardstick else "",
        f"{1e6 * _middle(rounds, 'proxy_cpu'):.1f}",
        f"{1e6 * _middle(rounds, 'redis_cpu'):.1f}" if is_bestby else "",
        f"{_middle(rounds, 'proxy_busy'):.0%}",
        f"{_middle(rounds, 'load_busy'):.0%}",
        f"{_middle(rounds, 'upstream_calls'):.2%}",
        f"{_middle(rounds, 'hit_ratio'):.2%}" if is_bestby else "",
    ]


async def _race(scenario: Scenario, options: Options) -> dict[str, list[Round]]:
    async with new_rig(options) as rig:
        loads = {}
        contenders = list(scenario.contenders)
        if options.against is not None:
            contenders.append(replace(contenders[0], label="bestby, other commit", checkout=options.against))
        for each in contenders:
            if each.proxy in options.proxies:
                proxy = await rig.proxy(each.proxy, scenario.room, each.settings, each.checkout)
                loads[each.label] = Load(rig, proxy, each.workload)
        for load in reversed(loads.values()):  # bestby last, so that its learned TTLs are warm
            await load.warm_up(options.warm_up)
        results: dict[str, list[Round]] = {label: [] for label in loads}
        turns = list(loads)
        for _ in range(options.rounds):
            for label in turns:
                results[label].append(await loads[label].measure(options.seconds))
            turns = turns[1:] + turns[:1]
        return results


async def run(name: str, options: Options, report: Report) -> None:
    scenario = SCENARIOS[name]
    if not any(each.proxy in options.proxies for each in scenario.contenders):
        progress(f"{name} has none of the chosen proxies")
        return
    report.figures[name] = results = await _race(scenario, options)
    rows = [_row(label, rounds, results.get(scenario.yardstick)) for label, rounds in results.items()]
    table(name, _COLUMNS, rows, f"Each cache has {scenario.room // MIB:,} MiB of room.")
    for label, other, least in scenario.targets:
        if label in results and other in results:
            ratio = _middle(results[label], "rate") / _middle(results[other], "rate")
            report.target(f"{name}: {label} ≥ {least:g} × {other}", f"{ratio:.2f}", ratio >= least)

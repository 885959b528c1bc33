"""Requests a second. A scenario's contenders all run at once, and take turns under load."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median

from benchmarks.bench.load import CONNECTIONS, Load, Round
from benchmarks.bench.rig import DEFAULT_ROOM, PROXIES, Options, Rig, new_rig
from benchmarks.bench.workloads import ZIPF_EXPONENT, Mix, Workload
from benchmarks.support.command import progress
from benchmarks.support.processes import ROOT
from benchmarks.support.report import MIB, Report, table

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
    cold_seconds: int = 0  # if set, each round is the first seconds of a new proxy


def _beside_peers(workload: Workload, of_nginx: float | None, of_varnish: float | None = None) -> Scenario:
    """The numbers are the least that bestby's rate is to be of theirs."""
    room = 1536 * MIB if workload.size == "large" and workload.keys > 1 else DEFAULT_ROOM
    wanted = {"nginx": of_nginx, "varnish": of_varnish}
    targets = tuple(("bestby", peer, least) for peer, least in wanted.items() if least)
    return Scenario([Contender(name, name, workload) for name in PROXIES], "nginx", room, targets)


def _beside_nginx(workload: Workload, least: float | None, **settings: object) -> Scenario:
    contenders = [Contender(name, name, workload, settings) for name in ("bestby", "nginx")]
    return Scenario(contenders, "nginx", targets=(("bestby", "nginx", least),) if least else ())


def _tenfold(workload: Workload, what: str, few: int, room: int = DEFAULT_ROOM) -> Scenario:
    contenders = []
    for number in (few, 10 * few):
        scaled = replace(workload, **{what: number})
        settings = {"routes": [{"path": scaled.route(n) + "/{id}"} for n in range(scaled.routes)]}
        contenders.append(Contender(f"bestby, {number:,} {what}", "bestby", scaled, settings))
    small, large = (each.label for each in contenders)
    return Scenario(contenders, small, room, ((large, small, 0.8),))


SCENARIOS = {
    "hit-1k-one-stated": _beside_peers(Workload(), 1, 1),
    "hit-1k-one-learned": _beside_peers(Workload("learned"), 1, 1),
    "hit-1k-zipf-stated": _beside_peers(Workload(keys=_KEYS), 1, 1),
    "hit-1k-zipf-learned": _beside_peers(Workload("learned", keys=_KEYS), 1, 1),
    "hit-1k-traced-learned": _beside_peers(Workload("learned", traced=True), 1, 1),
    "hit-1k-logged": _beside_nginx(Workload(keys=_KEYS, traced=True), 0.5, access_log=True),
    "hit-1k-no-lane": _beside_nginx(Workload(), None, hit_lane=False),
    "hit-1k-redis": _beside_nginx(Workload(keys=_KEYS), 0.15, memory="1KiB"),
    "hit-100k-one-stated": _beside_peers(Workload(size="large"), None),
    "hit-100k-zipf-learned": _beside_peers(Workload("learned", "large", _KEYS), None),
    "cold-start": replace(_beside_peers(Workload("learned", keys=_KEYS), 0.6), cold_seconds=15),
    "mix": _beside_peers(Mix("tagged", keys=_KEYS, traced=True), 0.5, 1),
    "miss": _beside_peers(Workload(keys=0), 0.5),
    "pass-get": _beside_peers(Workload("bypass"), None),
    "pass-post": _beside_peers(Workload("learned", keys=_KEYS, method="POST"), 0.3),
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


def _in_turns(contenders: list[Contender], rounds: int) -> Iterator[Contender]:
    """Each round is begun by another."""
    for number in range(rounds):
        first = number % len(contenders)
        yield from contenders[first:] + contenders[:first]


async def _load(rig: Rig, scenario: Scenario, contender: Contender) -> Load:
    proxy = await rig.proxy(contender.proxy, scenario.room, contender.settings, contender.checkout)
    return Load(rig, proxy, contender.workload)


async def _race(scenario: Scenario, options: Options) -> dict[str, list[Round]]:
    contenders = [each for each in scenario.contenders if each.proxy in options.proxies]
    if options.against is not None:
        contenders.append(
            replace(scenario.contenders[0], label="bestby, other commit", checkout=options.against)
        )
    results: dict[str, list[Round]] = {each.label: [] for each in contenders}
    if scenario.cold_seconds:
        for each in _in_turns(contenders, options.rounds):
            async with new_rig(options) as rig:
                load = await _load(rig, scenario, each)
                results[each.label].append(await load.measure(scenario.cold_seconds))
        return results

    async with new_rig(options) as rig:
        loads = {each.label: await _load(rig, scenario, each) for each in contenders}
        for load in reversed(loads.values()):  # bestby last, so that its learned TTLs are warm
            await load.warm_up(options.warm_up)
        for each in _in_turns(contenders, options.rounds):
            results[each.label].append(await loads[each.label].measure(options.seconds))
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

"""The result of a replay, as data and as text."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from proxy.replay import baselines
from proxy.replay.baselines import Score
from proxy.replay.simulation import RouteScore, Simulation

PASSES = 2 * baselines.STEPS + 1  # over the tape
BUSY = 200  # requests, from which a key's own stale share means something
_ROUTES_SHOWN = 12


@dataclass(frozen=True)
class RouteReport:
    route: str
    policy: str | None
    budget: float
    requests: int
    upstream_calls: int
    stale_share: float
    reported_stale_share: float


@dataclass(frozen=True)
class FixedTtl:
    ttl: float
    upstream_calls: int
    stale_share: float


@dataclass(frozen=True)
class AgeFraction:
    fraction: float
    upstream_calls: int
    stale_share: float


@dataclass(frozen=True)
class Report:
    requests: int
    upstream_calls: int
    stale_share: float
    reported_stale_share: float
    budget: float  # the routes' budgets, weighted by their cacheable requests
    skipped_rows: int
    seconds: float
    keys: int
    busy_keys: int
    busy_keys_within_twice_budget: int
    best_fixed_ttl: FixedTtl
    age_fraction: AgeFraction
    best_age_fraction: AgeFraction
    routes: list[RouteReport]


def report_of(simulation: Simulation, skipped: int, max_ttl: float, passed: Callable[[], object]) -> Report:
    """Sum up a finished simulation, and run the baselines. `passed` is called after each of their passes."""
    routes, tape = _route_reports(simulation), simulation.tape
    requests = sum(route.requests for route in routes)
    allowed = sum(route.budget * route.requests for route in routes if route.policy)

    def watched(run: Callable[[float], Score], setting: float) -> Score:
        score = run(setting)
        passed()
        return score

    def figures(score: Score) -> tuple[float, int, float]:
        return score.setting, score.calls + requests - tape.rows, score.stale / requests

    fixed = partial(watched, partial(baselines.fixed_ttl, tape))
    by_age = partial(watched, partial(baselines.age_fraction, tape, max_ttl=max_ttl))
    busy = [key for key in simulation.keys.values() if key.requests >= BUSY]
    return Report(
        requests=requests,
        upstream_calls=sum(route.upstream_calls for route in routes),
        stale_share=sum(route.stale for route in simulation.routes.values()) / requests,
        reported_stale_share=sum(route.reported_stale_share * route.requests for route in routes) / requests,
        budget=round(allowed / requests, 12),
        skipped_rows=skipped,
        seconds=round(simulation.seconds, 3),
        keys=len(simulation.keys),
        busy_keys=len(busy),
        busy_keys_within_twice_budget=sum(k.stale <= 2 * k.route.settings.budget * k.requests for k in busy),
        best_fixed_ttl=FixedTtl(*figures(baselines.best(fixed, 0.01, 1e7, allowed))),
        age_fraction=AgeFraction(*figures(by_age(baselines.SQUID_FRACTION))),
        best_age_fraction=AgeFraction(*figures(baselines.best(by_age, 1e-4, 100, allowed))),
        routes=routes,
    )


def _route_reports(simulation: Simulation) -> list[RouteReport]:
    heirs: dict[str, list[RouteScore]] = {}
    for name, score in simulation.routes.items():
        while name in simulation.successors:
            name = simulation.successors[name]
        heirs.setdefault(name, []).append(score)
    reports = []
    for name, scores in heirs.items():
        requests, settings = sum(score.requests for score in scores), scores[0].settings
        reports.append(
            RouteReport(
                route=name,
                policy=settings.policy.value if scores[0].learner else None,
                budget=settings.budget,
                requests=requests,
                upstream_calls=sum(score.calls for score in scores),
                stale_share=sum(score.stale for score in scores) / requests,
                reported_stale_share=sum(s.learner.stale_total for s in scores if s.learner) / requests,
            )
        )
    return sorted(reports, key=lambda report: -report.requests)


def duration(seconds: float) -> str:
    units = ((86400, "d"), (3600, "h"), (60, "min"))
    size, unit = next((each for each in units if seconds >= 2 * each[0]), (1, "s"))
    return f"{seconds / size:.3g} {unit}"


def text_of(report: Report) -> str:
    def row(name: str, result: Report | FixedTtl | AgeFraction) -> str:
        calls = result.upstream_calls
        shares = f"{calls / report.requests:>13.1%}{calls / fixed.upstream_calls:>10.2f}×"
        return f"{name:<34}{calls:>14,}{shares}{result.stale_share:>9.2%}"

    fixed = report.best_fixed_ttl
    lines = [
        f"{report.requests:,} requests for {report.keys:,} keys over {duration(report.seconds)}, "
        f"with a budget of {100 * report.budget:.3g}%",
        "",
        f"{'':<34}{'upstream calls':>14}{'of requests':>13}{'vs fixed':>11}{'stale':>9}",
        row("bestby", report),
        row(f"best fixed TTL* ({duration(fixed.ttl)})", fixed),
        row(f"Squid's age fraction ({report.age_fraction.fraction:.0%})", report.age_fraction),
        row(f"best age fraction* ({report.best_age_fraction.fraction:.1%})", report.best_age_fraction),
        "* chosen with hindsight, to just meet the budget",
        "",
        f"bestby's metrics would have reported {report.reported_stale_share:.2%} stale.",
    ]
    if report.busy_keys:
        lines.append(
            f"{report.busy_keys_within_twice_budget:,} of the {report.busy_keys:,} keys with {BUSY} or more "
            "requests stayed within twice the budget."
        )
    if report.skipped_rows:
        lines.append(f"Rows skipped for having no version: {report.skipped_rows:,}.")
    if len(report.routes) > 1:
        lines += ["", f"{'route':<34}{'requests':>14}{'calls':>13}{'budget':>11}{'stale':>9}"]
        for route in report.routes[:_ROUTES_SHOWN]:
            budget = f"{100 * route.budget:.3g}%" if route.policy else "uncached"
            counts = f"{route.requests:>14,}{route.upstream_calls:>13,}"
            lines.append(f"{route.route:<34}{counts}{budget:>11}{route.stale_share:>9.2%}")
        if len(report.routes) > _ROUTES_SHOWN:
            lines.append(f"and {len(report.routes) - _ROUTES_SHOWN} more, which --json lists")
    return "\n".join(lines)

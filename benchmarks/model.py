"""Both policies against the best fixed TTL, on generated workloads or on logs.

python -m benchmarks.model [--budgets 0.01 0.05 0.2] [--plot docs/img/model.png] [WORKLOAD | LOG ...]
"""

import argparse
import math
import random
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.model_workloads import DAY, WORKLOADS
from proxy.config import Policy, RouteSettings, Settings
from proxy.replay.log import Log
from proxy.replay.plot import draw_baselines
from proxy.replay.recorder import record
from proxy.replay.report import Report, report_of
from proxy.replay.rows import Row

MAX_TTL = 30 * DAY


def rows_of(source: str, count: int, seed: int) -> Iterator[Row]:
    if source in WORKLOADS:
        yield from (
            Row(at, key, str(version)) for at, key, version in WORKLOADS[source](random.Random(seed), count)
        )
    else:
        yield from Log([source])


def replay(rows: Iterator[Row], policy: Policy, budget: float, axes: Axes | None) -> Report:
    """With `axes`, it draws the baselines' curves too."""
    settings = Settings(defaults=RouteSettings(budget=budget, policy=policy, max_ttl=MAX_TTL))
    with record(rows, settings) as tape:
        report = report_of(tape)
        if axes is not None:
            draw_baselines(axes, report, tape)
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "sources", nargs="*", default=list(WORKLOADS), help=f"logs, or {', '.join(WORKLOADS)}"
    )
    parser.add_argument("--budgets", nargs="+", type=float, default=[0.05])
    parser.add_argument("--requests", type=int, default=300_000, help="of each generated workload")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--plot", metavar="FILE")
    args = parser.parse_args()

    columns = math.ceil(math.sqrt(len(args.sources)))
    lines = math.ceil(len(args.sources) / columns)
    figure = Figure(figsize=(4.5 * columns, 3.3 * lines), layout="constrained")
    ratios: dict[tuple[Policy, float], list[float]] = {}
    print(
        "| Log | Policy | Budget | Calls ÷ fixed | Age rule ÷ fixed | Stale | Reported | Keys ≤ 2β | Time |"
    )
    print("|---" * 9 + "|")
    for place, source in enumerate(args.sources, 1):
        axes = figure.add_subplot(lines, columns, place, title=Path(source).stem)
        for policy in Policy:
            points = []
            for budget in args.budgets:
                draws = (
                    args.plot and policy is Policy.PER_KEY and budget == statistics.median_low(args.budgets)
                )
                started = time.process_time()
                report = replay(
                    rows_of(source, args.requests, args.seed), policy, budget, axes if draws else None
                )
                calls, fixed = report.upstream_calls, report.best_fixed_ttl.upstream_calls
                ratios.setdefault((policy, budget), []).append(calls / fixed)
                points.append((100 * calls / report.requests, 100 * report.stale_share))
                print(
                    f"| {Path(source).stem} | {policy} | {budget:.0%} | {calls / fixed:.2f}"
                    f" | {report.best_age_fraction.upstream_calls / fixed:.2f}"
                    f" | {report.stale_share:.2%} | {report.reported_stale_share:.2%}"
                    f" | {report.busy_keys_within_twice_budget}/{report.busy_keys}"
                    f" | {time.process_time() - started:.0f} s |",
                    flush=True,
                )
            axes.plot(*zip(*points, strict=True), "o-", label=policy.value)
        axes.set_ylim(0, 125 * max(args.budgets))
    for (policy, budget), each in ratios.items():
        print(f"{policy} at {budget:.0%}: {statistics.geometric_mean(each):.2f} × fixed, as a geometric mean")
    if args.plot:
        figure.axes[0].legend()
        figure.savefig(args.plot, dpi=80)


if __name__ == "__main__":
    main()

"""Each policy against the best fixed TTL that keeps its promise, on generated workloads or on logs.

python -m benchmarks.model [--budgets 0.01 0.05 0.2] [--without [MECHANISM ...]] [--quota] [SOURCE ...]
"""

import argparse
import random
import statistics
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.model_switches import SWITCHES, without
from benchmarks.model_workloads import DAY, WORKLOADS
from benchmarks.support.report import table
from proxy.config import Policy, Rate, RouteSettings, Settings
from proxy.replay.baselines import BUSY_SHARE, Baselines
from proxy.replay.log import Log
from proxy.replay.recorder import record
from proxy.replay.rows import Row
from proxy.replay.simulation import simulate
from proxy.replay.tape import Tape

_MAX_TTL = 30 * DAY
_POLICIES = (Policy.POOLED, Policy.PER_KEY)
_OVERSPENT, _MISREPORTED = 1.1, 0.15
_QUOTA_WINDOWS = 100  # in the length of the log


class Result(NamedTuple):
    calls: int
    ratio: float  # to the calls of the best fixed TTL
    stale: float
    reported: float
    keys_kept: float  # the share of the busy keys that are within twice the budget


def rows_of(source: str, count: int, seed: int) -> Iterator[Row]:
    if source in WORKLOADS:
        yield from (
            Row(at, key, str(version)) for at, key, version in WORKLOADS[source](random.Random(seed), count)
        )
    else:
        yield from Log([source])


def result_of(tape: Tape, policy: Policy, fixed_calls: int) -> Result:
    run = simulate(tape, policy)
    calls, stale, kept = run.score
    shares = stale / tape.requests, run.reported_stale / tape.requests
    return Result(calls, calls / fixed_calls, *shares, kept / len(tape.busy) if tape.busy else 1.0)


def under_quota(tape: Tape, baselines: Baselines, policy: Policy, needed: int) -> list[str]:
    """With half the calls that the budget needs, beside the fixed TTL that makes as many as were made."""
    run = simulate(tape, policy, Rate(max(1, needed // (2 * _QUOTA_WINDOWS)), tape.seconds / _QUOTA_WINDOWS))
    fixed = baselines.fixed_ttl_within(run.score.calls)
    rival = f"{fixed[1].stale / tape.requests:.2%}" if fixed else "none makes so few"
    return [f"{run.score.calls:,}", f"{run.refused:,}", f"{run.score.stale / tape.requests:.2%}", rival]


def summary(results: list[Result], policy: Policy, budget: float) -> list[str]:
    broken = sum(
        each.stale > _OVERSPENT * budget or (policy is Policy.PER_KEY and each.keys_kept < BUSY_SHARE)
        for each in results
    )
    return [
        f"{statistics.geometric_mean(each.ratio for each in results):.2f}",
        f"{max(each.stale for each in results):.1%}",
        str(broken),
        str(sum(abs(each.reported - each.stale) > _MISREPORTED * each.stale for each in results)),
    ]


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("sources", nargs="*", default=list(WORKLOADS), help=f"logs, or {', '.join(WORKLOADS)}")
    add("--budgets", nargs="+", type=float, default=[0.05])
    add("--requests", type=int, default=300_000, help="of each generated workload")
    add("--seed", type=int, default=1)
    add("--without", nargs="*", choices=SWITCHES, help="also run without each of these, or each of all")
    add("--quota", action="store_true", help="also run on half the calls")
    return parser.parse_args()


def main() -> None:
    args = _arguments()
    mechanisms = [] if args.without is None else args.without or list(SWITCHES)
    results: dict[tuple[float, str | None, Policy], list[Result]] = defaultdict(list)
    rationed = []
    print("| Log | Budget | Policy | Calls | ÷ fixed | Stale | Reported | Keys ≤ 2β |\n" + "|---" * 8 + "|")
    for source in args.sources:
        for budget in args.budgets:
            settings = Settings(defaults=RouteSettings(budget=budget, max_ttl=_MAX_TTL))
            with record(rows_of(source, args.requests, args.seed), settings) as tape:
                baselines = Baselines(tape)
                for policy in _POLICIES:
                    case = [Path(source).stem, f"{budget:.0%}", policy.value]
                    fixed_calls = baselines.best_fixed_ttl(policy)[1].calls
                    for mechanism in (None, *mechanisms):
                        with without(mechanism):
                            results[budget, mechanism, policy].append(result_of(tape, policy, fixed_calls))
                    calls, ratio, stale, reported, kept = results[budget, None, policy][-1]
                    cells = f"{calls:,} | {ratio:.2f} | {stale:.2%} | {reported:.2%} | {kept:.1%}"
                    print(f"| {' | '.join(case)} | {cells} |", flush=True)
                    if args.quota:
                        rationed.append(case + under_quota(tape, baselines, policy, calls))

    measures = ("calls ÷ fixed", "stalest", "broken", "misreported")
    rows = []
    for budget in args.budgets:
        for mechanism in (None, *mechanisms):
            halves = (summary(results[budget, mechanism, each], each, budget) for each in _POLICIES)
            rows.append([f"{budget:.0%}", mechanism or "", *(cell for half in halves for cell in half)])
    note = (
        "Calls are a geometric mean. Broken counts the logs that overspend by a tenth, or miss the promise "
        "to keys; misreported, those whose report is over 15% off."
    )
    columns = [f"{policy.value}: {measure}" for policy in _POLICIES for measure in measures]
    table("All logs", ["Budget", "Without", *columns], rows, note)
    if rationed:
        columns = ["Log", "Budget", "Policy", "Calls", "Refused", "Stale", "Fixed TTL's"]
        table("On half the calls", columns, rationed)


if __name__ == "__main__":
    main()

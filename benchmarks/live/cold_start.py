"""From a cold start, is the budget held, is the report true, and is the upstream spared?"""

import math

from benchmarks.live.stage import Options
from benchmarks.live.truth import SCORE_COLUMNS, Workload, cells_of, scored_run
from benchmarks.support.command import together
from benchmarks.support.report import Report, table

_BUDGET = 0.1


async def run(name: str, options: Options, report: Report) -> None:
    workload = Workload(keys=40, exponent=0, rate=400, seconds=options.seconds or 40, seed=options.seed)
    cases = {"with Redis": True, "without Redis": False}
    runs = await together(*(scored_run(workload, {"budget": _BUDGET}, use_redis=r) for r in cases.values()))
    report.figures[name] = scores = {case: score for case, (score, _) in zip(cases, runs, strict=True)}

    note = (
        f"{workload.keys} keys on one route, changing every 2 s to 5 min; {workload.rate} requests a second "
        f"for {workload.seconds:g} s; a budget of {_BUDGET:.0%}. The whole run counts."
    )
    table(name, ["Store", *SCORE_COLUMNS], [[case, *cells_of(each)] for case, each in scores.items()], note)
    for case, score in scores.items():
        stale, forwarded = score.stale_share, score.upstream_calls / score.requests
        error = score.reported_stale_share / stale - 1 if stale else math.inf
        report.target(f"{name}, {case}: stale ≤ 1.2 × the budget", f"{stale:.2%}", stale <= 1.2 * _BUDGET)
        report.target(f"{name}, {case}: reported within 30% of true", f"{error:+.0%}", abs(error) <= 0.3)
        report.target(f"{name}, {case}: under 10% reach the upstream", f"{forwarded:.2%}", forwarded < 0.1)

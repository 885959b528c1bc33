"""Does `bestby replay`, given a live run's log, say what the live run did?"""

import json
import sys
from dataclasses import fields

from benchmarks.live.stage import Options
from benchmarks.live.truth import SCORE_COLUMNS, Score, Workload, cells_of, scored_run
from benchmarks.support.command import together
from benchmarks.support.processes import Lab
from benchmarks.support.report import Report, table

_BUDGET = 0.1
# Both sides draw their own jitter and audits, so they agree only within chance.
_CALLS_TOLERANCE = 0.2
_STALE_TOLERANCE = 0.25 * _BUDGET
_CASES = {"per-key": ("per-key", 1), "pooled": ("pooled", 1), "pooled, three instances": ("pooled", 3)}


async def _replayed(log: str, policy: str) -> Score:
    with Lab() as lab:
        (file := lab.folder() / "log.csv").write_text(log)
        flags = ["--json", "--budget", _BUDGET, "--policy", policy]
        replay = lab.process("bestby replay", [sys.executable, "-m", "proxy", "replay", file, *flags])
        replay.start()
        if await replay.exited(120):
            raise replay.failure("failed")
        result = json.loads(replay.log.read_text())
    return Score(**{field.name: result[field.name] for field in fields(Score)})


async def run(name: str, options: Options, report: Report) -> None:
    workload = Workload(keys=200, exponent=0.8, rate=300, seconds=options.seconds or 60, seed=options.seed)
    runs = await together(
        *(scored_run(workload, {"budget": _BUDGET, "policy": policy}, n) for policy, n in _CASES.values())
    )
    rows, figures = [], {}
    for (case, (policy, _)), (live, log) in zip(_CASES.items(), runs, strict=True):
        replayed = await _replayed(log, policy)
        figures[case] = {"live": live, "replay": replayed}
        rows += [[case, "live", *cells_of(live)], [case, "replay", *cells_of(replayed)]]
        calls, stale = (
            live.upstream_calls / replayed.upstream_calls - 1,
            live.stale_share - replayed.stale_share,
        )
        report.target(
            f"{name}, {case}: live calls within {_CALLS_TOLERANCE:.0%} of replay's",
            f"{calls:+.0%}",
            abs(calls) <= _CALLS_TOLERANCE,
        )
        report.target(
            f"{name}, {case}: stale shares within {100 * _STALE_TOLERANCE:g} points",
            f"{100 * stale:+.1f}",
            abs(stale) <= _STALE_TOLERANCE,
        )
    report.figures[name] = figures
    note = (
        f"{workload.keys} keys with Zipf({workload.exponent}) popularity, changing every 2 s to 5 min; "
        f"{workload.rate} requests a second for {workload.seconds:g} s; a budget of {_BUDGET:.0%}."
    )
    table(name, ["Policy", "Run", *SCORE_COLUMNS], rows, note)

"""Many keys that never change cost few calls. If all then change at once, is that noticed and reported?"""

import asyncio
import json
import random
import time

from benchmarks.live.stage import Options, new_stage
from benchmarks.live.traffic import body_of, drive, require_success
from benchmarks.support.origin import Answer, Question
from benchmarks.support.report import Report, table
from benchmarks.support.zipf import Zipf

_KEYS, _EXPONENT, _RATE = 1500, 0.9, 500
_BUDGET = 0.05  # the default
_LAST_TICK = 1.5  # for the instance's counters to take in the last requests


async def run(name: str, options: Options, report: Report) -> None:
    seconds, version = options.seconds or 40, 0
    zipf = Zipf(_KEYS, _EXPONENT, random.Random(f"{options.seed} keys"))

    def answer(question: Question) -> Answer:
        return Answer(body_of(question.target, version))

    def choose() -> tuple[str, str]:
        return "GET", f"/things/{zipf.draw()}"

    async with new_stage(answer, {}) as stage:
        quiet = await drive(stage.instances, _RATE, seconds, choose, options.seed)
        calls_per_key = stage.origin.calls / len({visit.target for visit in quiet})
        version, changed_at = 1, time.monotonic()
        after = await drive(stage.instances, _RATE, seconds / 2, choose, options.seed + 1)
        await asyncio.sleep(_LAST_TICK)
        reported = (await stage.instances[0].metrics()).total("stale_responses_total")
    require_success(quiet + after)

    old = [visit for visit in after if visit.response and not json.loads(visit.response.body)["version"]]
    lag = max((visit.sent - changed_at for visit in old), default=0.0)
    share = len(old) / len(quiet + after)
    report.figures[name] = {
        "calls_per_key": calls_per_key,
        "last_old_answer": lag,
        "stale": len(old),
        "reported_stale": reported,
    }
    note = (
        f"{_KEYS:,} keys, Zipf({_EXPONENT}), {_RATE} requests a second and default settings, from a cold "
        f"start. After {seconds:g} s every key changes, and the traffic goes on for {seconds / 2:g} s."
    )
    columns = ["Calls a key before", "Last old answer, s", "Truly stale", "Reported stale"]
    table(name, columns, [[f"{calls_per_key:.2f}", f"{lag:.2f}", len(old), f"{reported:.0f}"]], note)
    report.target(f"{name}: at most 2 calls a key", f"{calls_per_key:.2f}", calls_per_key <= 2)
    report.target(f"{name}: no old answer after 6 s", f"{lag:.2f} s", lag <= 6)
    report.target(f"{name}: stale within the budget", f"{share:.2%}", share <= _BUDGET)
    report.target(f"{name}: at least half is reported", f"{reported:.0f}", reported >= len(old) / 2)

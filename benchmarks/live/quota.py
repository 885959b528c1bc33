"""With demand at six times the upstream's quota, how many calls are refused, and how many clients served?"""

import asyncio
import json
import math
import random
import time
from dataclasses import dataclass

from benchmarks.live.stage import Options, new_stage
from benchmarks.live.traffic import Visit, body_of, drive
from benchmarks.support.command import together
from benchmarks.support.origin import Answer, Question
from benchmarks.support.report import Report, table

_CALLS, _WINDOW = 40, 4
_RATE, _KEYS, _CHANGES_EVERY = 60, 30, 2.0
_LATENCY = 0.02
_LAST_TICK = 1.5  # for the instances' counters to take in the last requests


@dataclass(frozen=True)
class Case:
    instances: int
    is_stated: bool  # in the upstream's headers; otherwise `upstream_rate` is set


_CASES = {
    "headers, one instance": Case(1, is_stated=True),
    "headers, two instances": Case(2, is_stated=True),
    "upstream_rate, two instances": Case(2, is_stated=False),
}


class Metered:
    """Counts calls in fixed windows. Each key changes at regular times of its own."""

    def __init__(self, is_stated: bool, seed: int) -> None:
        self.refused = 0
        rng = random.Random(f"{seed} phases")
        self.phases = {f"/things/{key}": rng.uniform(0, _CHANGES_EVERY) for key in range(_KEYS)}
        self._is_stated, self._window, self._used = is_stated, 0, 0

    def version(self, target: str, at: float) -> int:
        return int((at + self.phases[target]) / _CHANGES_EVERY)

    def answer(self, question: Question) -> Answer:
        now = time.monotonic()
        if (window := int(now / _WINDOW)) != self._window:
            self._window, self._used = window, 0
        self._used += 1
        left, reset = max(_CALLS - self._used, 0), math.ceil(_WINDOW - now % _WINDOW)
        stated = f"RateLimit-Limit: {_CALLS}\r\nRateLimit-Remaining: {left}\r\nRateLimit-Reset: {reset}\r\n"
        headers = stated if self._is_stated else ""
        if self._used > _CALLS:
            self.refused += 1
            return Answer(b"{}", headers, status=429)
        return Answer(body_of(question.target, self.version(question.target, now)), headers, delay=_LATENCY)

    def is_stale(self, visit: Visit) -> bool:
        assert visit.response is not None
        return bool(json.loads(visit.response.body)["version"] < self.version(visit.target, visit.sent))


async def _measure(case: Case, seconds: float, seed: int) -> dict[str, float]:
    upstream, rng = Metered(case.is_stated, seed), random.Random(f"{seed} keys")
    settings, targets = (
        {} if case.is_stated else {"upstream_rate": f"{_CALLS}/{_WINDOW}s"},
        list(upstream.phases),
    )
    async with new_stage(upstream.answer, settings, case.instances, use_redis=case.instances > 1) as stage:
        visits = await drive(stage.instances, _RATE, seconds, lambda: ("GET", rng.choice(targets)), seed)
        await asyncio.sleep(_LAST_TICK)
        reported = sum([(await each.metrics()).total("stale_responses_total") for each in stage.instances])
    served = [visit for visit in visits if visit.succeeded]
    return {
        "quota_used": (stage.origin.calls - upstream.refused) / (seconds * _CALLS / _WINDOW),
        "calls_refused": upstream.refused / stage.origin.calls,
        "clients_served": len(served) / len(visits),
        "stale_share": sum(map(upstream.is_stale, served)) / len(visits),
        "reported_stale_share": reported / len(visits),
    }


async def run(name: str, options: Options, report: Report) -> None:
    seconds = options.seconds or 40
    runs = await together(*(_measure(case, seconds, options.seed) for case in _CASES.values()))
    report.figures[name] = results = dict(zip(_CASES, runs, strict=True))

    for case, each in results.items():
        refused, served = each["calls_refused"], each["clients_served"]
        report.target(f"{name}, {case}: at most 5% of calls refused", f"{refused:.1%}", refused <= 0.05)
        report.target(f"{name}, {case}: at least 97% of clients served", f"{served:.1%}", served >= 0.97)
    note = (
        f"{_CALLS} calls in each {_WINDOW} s; {_RATE} requests a second for {seconds:g} s from a cold start, "
        f"over {_KEYS} keys that change every {_CHANGES_EVERY:g} s."
    )
    columns = ["Limit from", "Quota used", "Calls refused", "Clients served", "Truly stale", "Reported stale"]
    rows = [[case, *(f"{share:.1%}" for share in each.values())] for case, each in results.items()]
    table(name, columns, rows, note)

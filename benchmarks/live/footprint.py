"""Does the lease settle bestby's share of Redis near its capacity?"""

import asyncio
import random
import time
from dataclasses import dataclass
from statistics import mean

from benchmarks.live.stage import Options, new_stage
from benchmarks.live.traffic import body_of, drive, require_success
from benchmarks.support.command import alongside, together
from benchmarks.support.origin import Answer, Question
from benchmarks.support.report import KIB, MIB, Report, table
from benchmarks.support.zipf import Zipf

_CAPACITY, _KEYS, _EXPONENT, _RATE = 4 * MIB, 10**6, 1.2, 800
_TOLERANCE = 0.25
_ROWS = 9
_HIGHEST = 2.0
_HOUR = "Cache-Control: max-age=3600\r\n"
_CASES = {  # the upstream's lifetime, and how many keys another application has in the database
    "learned TTLs": ("", 0),
    "max-age=3600": (_HOUR, 0),
    "among 300,000 other keys": (_HOUR, 300_000),
}
_FILL = "for n = ARGV[1], ARGV[2] - 1 do redis.call('SET', 'other:' .. n, '') end"
_FILL_STEP = 5000  # so that Redis never keeps bestby waiting


@dataclass(frozen=True)
class Sample:
    at: float
    growth: int  # of Redis's used_memory
    footprint: float  # as bestby estimates it
    lease: float


async def _measure(lifetime: str, other_keys: int, seconds: float, seed: int) -> list[Sample]:
    def answer(question: Question) -> Answer:
        return Answer(body_of(question.target, padding=KIB), lifetime)

    zipf, samples = Zipf(_KEYS, _EXPONENT, random.Random(f"{seed} keys")), []
    async with new_stage(answer, {"redis_capacity": _CAPACITY}) as stage:
        # Twice, by when Redis has grown its hash table and freed the old one.
        for first in 2 * [*range(0, other_keys, _FILL_STEP)]:
            await asyncio.to_thread(stage.redis.call, "EVAL", _FILL, 0, first, first + _FILL_STEP)
        began, empty = time.monotonic(), stage.redis.used_memory()

        async def watch() -> None:
            while True:
                metrics = await stage.instances[0].metrics()
                levels = metrics.total("redis_footprint_bytes"), metrics.total("lease_seconds")
                samples.append(Sample(time.monotonic() - began, stage.redis.used_memory() - empty, *levels))
                await asyncio.sleep(1)

        traffic = drive(stage.instances, _RATE, seconds, lambda: ("GET", f"/things/{zipf.draw()}"), seed)
        require_success(await alongside(traffic, watch()))
    return samples


async def run(name: str, options: Options, report: Report) -> None:
    seconds = options.seconds or 90
    runs = await together(*(_measure(*case, seconds, options.seed) for case in _CASES.values()))
    report.figures[name] = results = dict(zip(_CASES, runs, strict=True))

    for case, samples in results.items():
        peak = max(each.growth for each in samples) / _CAPACITY
        shown = samples[:: -max(1, len(samples) // _ROWS)][::-1]
        rows = [
            [
                f"{s.at:.0f}",
                f"{s.growth / _CAPACITY:.2f}",
                f"{s.footprint / _CAPACITY:.2f}",
                f"{s.lease:,.1f}",
            ]
            for s in shown
        ]
        note = (
            f"Zipf({_EXPONENT}) over {_KEYS:,} keys of 1 KiB, {_RATE} requests a second. Sizes are shares of "
            f"the capacity, {_CAPACITY // MIB} MiB. The peak was {peak:.2f}."
        )
        table(f"{name}, {case}", ["Time, s", "used_memory growth", "Estimated", "Lease, s"], rows, note)
        settled = mean(each.growth for each in samples[2 * len(samples) // 3 :]) / _CAPACITY
        target = f"{name}, {case}: the last third within {_TOLERANCE:.0%} of the capacity"
        report.target(target, f"{settled:.2f}", abs(settled - 1) <= _TOLERANCE)
        report.target(
            f"{name}, {case}: under {_HIGHEST:g} times the capacity", f"{peak:.2f}", peak < _HIGHEST
        )

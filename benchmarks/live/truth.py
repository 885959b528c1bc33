"""Keys that change at known times, and a run of bestby in front of them scored against those times."""

import asyncio
import json
import random
import time
from bisect import bisect
from collections.abc import Mapping
from dataclasses import dataclass

from benchmarks.live.stage import new_stage
from benchmarks.live.traffic import Visit, body_of, drive, require_success
from benchmarks.support.origin import Answer, Question
from benchmarks.support.zipf import Zipf

_FASTEST, _SLOWEST = 2.0, 300.0  # mean seconds between a key's changes
_LAST_TICK = 1.5  # for the instances' counters to take in the last requests


@dataclass(frozen=True)
class Workload:
    keys: int
    exponent: float  # of their Zipf popularity; 0 is uniform
    rate: float
    seconds: float
    seed: int


@dataclass(frozen=True)
class Score:
    requests: int
    upstream_calls: int
    stale_share: float
    reported_stale_share: float


class Changing:
    """Poisson changes, at rates that are spread evenly on a log scale and unrelated to popularity."""

    def __init__(self, workload: Workload) -> None:
        rng, keys = random.Random(f"{workload.seed} changes"), workload.keys
        self.began = time.monotonic()
        self._changes: dict[str, list[float]] = {}
        for key, rank in enumerate(rng.sample(range(keys), keys)):
            mean, times = _FASTEST * (_SLOWEST / _FASTEST) ** (rank / (keys - 1)), [0.0]
            while times[-1] < workload.seconds + 60:
                times.append(times[-1] + rng.expovariate(1 / mean))
            self._changes[f"/things/{key}"] = times

    def version(self, target: str, at: float) -> int:
        return bisect(self._changes[target], at - self.began)

    def answer(self, question: Question) -> Answer:
        return Answer(body_of(question.target, self.version(question.target, time.monotonic())))

    def is_stale(self, visit: Visit) -> bool:
        """Older than what the upstream had when the request was sent."""
        assert visit.response is not None
        return bool(json.loads(visit.response.body)["version"] < self.version(visit.target, visit.sent))


async def scored_run(
    workload: Workload, settings: Mapping[str, object], instances: int = 1, use_redis: bool = True
) -> tuple[Score, str]:
    """From a cold start. Also returns the run's log as CSV: time, key and true version."""
    world = Changing(workload)
    zipf = Zipf(workload.keys, workload.exponent, random.Random(f"{workload.seed} keys"))
    async with new_stage(world.answer, settings, instances, use_redis) as stage:
        world.began = time.monotonic()
        visits = await drive(
            stage.instances,
            workload.rate,
            workload.seconds,
            lambda: ("GET", f"/things/{zipf.draw()}"),
            workload.seed,
        )
        await asyncio.sleep(_LAST_TICK)
        reported = sum([(await each.metrics()).total("stale_responses_total") for each in stage.instances])
    require_success(visits)
    stale, epoch = sum(map(world.is_stale, visits)), time.time() - time.monotonic()
    rows = (f"{v.sent + epoch:.6f},{v.target},{world.version(v.target, v.sent)}\n" for v in visits)
    score = Score(len(visits), stage.origin.calls, stale / len(visits), reported / len(visits))
    return score, "time,key,version\n" + "".join(rows)


SCORE_COLUMNS = ["Requests", "Upstream calls", "Of requests", "Truly stale", "Reported stale"]


def cells_of(score: Score) -> list[str]:
    shares = (score.upstream_calls / score.requests, score.stale_share, score.reported_stale_share)
    return [f"{score.requests:,}", f"{score.upstream_calls:,}", *(f"{share:.2%}" for share in shares)]

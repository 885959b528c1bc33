"""Does a Redis fault reach a client, as an error or as a delay?"""

import asyncio
import itertools
import random
import signal
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass

from benchmarks.live.stage import Options, Stage, new_stage
from benchmarks.live.traffic import body_of, drive
from benchmarks.support.client import request, send_once
from benchmarks.support.command import together
from benchmarks.support.origin import Answer, Question
from benchmarks.support.processes import HOST
from benchmarks.support.redis_server import RedisServer
from benchmarks.support.report import Report, table

_RATE = 300
_BEFORE, _AFTER = 1.5, 3.0  # seconds of traffic around the fault
_LONGEST_DELAY = 0.25


@asynccontextmanager
async def _down_at_start(stage: Stage) -> AsyncIterator[None]:
    yield
    await stage.redis.start()


@asynccontextmanager
async def _frozen(stage: Stage) -> AsyncIterator[None]:
    stage.redis.process.signal(signal.SIGSTOP)
    yield
    stage.redis.process.signal(signal.SIGCONT)


@asynccontextmanager
async def _killed(stage: Stage) -> AsyncIterator[None]:
    stage.redis.process.kill()
    yield
    await stage.redis.start()


@asynccontextmanager
async def _full(stage: Stage) -> AsyncIterator[None]:
    stage.redis.call("CONFIG", "SET", "maxmemory", 1)  # the default policy evicts nothing
    yield
    stage.redis.call("CONFIG", "SET", "maxmemory", 0)


@asynccontextmanager
async def _flushed(stage: Stage) -> AsyncIterator[None]:
    stage.redis.call("FLUSHALL")
    stage.redis.call("SCRIPT", "FLUSH")
    yield


@asynccontextmanager
async def _read_only(stage: Stage) -> AsyncIterator[None]:
    primary = RedisServer(stage.lab)
    await primary.start()
    stage.redis.call("REPLICAOF", HOST, primary.port)
    yield
    stage.redis.call("REPLICAOF", "NO", "ONE")


_FAULTS: dict[str, Callable[[Stage], AbstractAsyncContextManager[None]]] = {
    "down at start": _down_at_start,
    "frozen": _frozen,
    "killed": _killed,
    "full": _full,
    "flushed": _flushed,
    "read-only": _read_only,
}


@dataclass(frozen=True)
class Outcome:
    requests: int
    errors: int
    longest_before: float
    longest: float
    recovered: bool


def _answer(question: Question) -> Answer:
    lifetime = "Cache-Control: max-age=60\r\n" if question.target.startswith("/stated") else ""
    return Answer(body_of(question.target), lifetime)


def _mix(seed: int) -> Callable[[], tuple[str, str]]:
    rng, new_keys = random.Random(f"{seed} keys"), itertools.count(100)

    def choose() -> tuple[str, str]:
        route, draw = rng.choice(("stated", "learned")), rng.random()
        key = next(new_keys) if draw < 0.3 else rng.randrange(20)
        return "PUT" if draw > 0.95 else "GET", f"/{route}/{key}"

    return choose


async def _stores_again(stage: Stage) -> bool:
    [instance], before = stage.instances, set(stage.redis.call("KEYS", "*"))
    await send_once(instance.port, request("/stated/afterwards"))
    await asyncio.sleep(0.2)
    stored = set(stage.redis.call("KEYS", "*")) - before
    return bool(stored and (await instance.metrics()).total("redis_up"))


async def _measure(fault: str, seconds: float, seed: int) -> Outcome:
    async with new_stage(_answer, {}, start_redis=fault != "down at start") as stage:

        async def disturb() -> float:
            await asyncio.sleep(_BEFORE)
            began = time.monotonic()
            async with _FAULTS[fault](stage):
                await asyncio.sleep(seconds)
            return began

        traffic = drive(stage.instances, _RATE, _BEFORE + seconds + _AFTER, _mix(seed), seed)
        visits, began = await together(traffic, disturb())
        return Outcome(
            requests=len(visits),
            errors=sum(not visit.succeeded for visit in visits),
            longest_before=max((each.delay for each in visits if each.due + each.delay < began), default=0),
            longest=max(visit.delay for visit in visits),
            recovered=await _stores_again(stage),
        )


async def run(name: str, options: Options, report: Report) -> None:
    seconds = options.seconds or 6  # longer than offline_ttl
    report.figures[name] = results = {
        fault: await _measure(fault, seconds, options.seed) for fault in _FAULTS
    }

    rows = []
    for fault, each in results.items():
        before, longest = f"{1e3 * each.longest_before:.0f}", f"{1e3 * each.longest:.0f}"
        rows.append(
            [fault, f"{each.requests:,}", each.errors, before, longest, "yes" if each.recovered else "no"]
        )
        report.target(
            f"Redis {fault}: no error, no delay over {1e3 * _LONGEST_DELAY:.0f} ms, and recovery",
            f"{each.errors} errors, {longest} ms",
            not each.errors and each.longest <= _LONGEST_DELAY and each.recovered,
        )
    note = (
        f"{_RATE} requests a second: hits, misses and writes. Each fault lasts {seconds:g} s. "
        f"Recovered means that bestby stores in Redis again {_AFTER:g} s later."
    )
    columns = ["Redis is", "Requests", "Errors", "Longest before, ms", "Longest, ms", "Recovered"]
    table(name, columns, rows, note)

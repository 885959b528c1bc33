"""An upstream, some instances and their Redis, for the length of one experiment."""

from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass

from benchmarks.support.bestby import Bestby
from benchmarks.support.origin import Answer, Origin, Question
from benchmarks.support.processes import Lab
from benchmarks.support.redis_server import RedisServer


@dataclass(frozen=True)
class Options:
    seconds: float | None  # None: each experiment's own
    seed: int


@dataclass(frozen=True)
class Stage:
    lab: Lab
    origin: Origin
    redis: RedisServer
    instances: list[Bestby]


@asynccontextmanager
async def new_stage(
    answer: Callable[[Question], Answer],
    settings: Mapping[str, object],
    instances: int = 1,
    use_redis: bool = True,
    start_redis: bool = True,
) -> AsyncIterator[Stage]:
    with Lab() as lab:
        async with Origin(answer) as origin:
            redis = RedisServer(lab)
            if use_redis:
                settings = {**settings, "redis": redis.url}
                if start_redis:
                    await redis.start()
            fleet = [Bestby(lab, origin.port, settings) for _ in range(instances)]
            for instance in fleet:
                await instance.start()
            yield Stage(lab, origin, redis, fleet)

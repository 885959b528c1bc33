"""Seeded faults. Instances, Redis and the upstream each have their own sequence, so faults overlap."""

import asyncio
import math
import random
import signal
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import redis

from benchmarks.soak.api import Api
from benchmarks.soak.fleet import Fleet
from benchmarks.soak.judge import Judge
from benchmarks.soak.traffic import Traffic
from benchmarks.support.command import together

Fault = Callable[[random.Random], Awaitable[str | None]]


class Event(NamedTuple):
    start: float
    end: float
    fault: str
    instance: str | None


class Faults:
    def __init__(self, fleet: Fleet, api: Api, judge: Judge, traffic: Traffic) -> None:
        self.events: list[Event] = []
        self.redis_memory: list[int] = []
        self._fleet, self._api, self._judge, self._traffic = fleet, api, judge, traffic
        self._redis_frozen = False

    async def run(self, seed: int) -> None:
        """Until the traffic is over. Every fault is healed before this returns."""
        of_instances = [self.kill, self.terminate, self.freeze, self.reload]
        of_redis = [self.redis_kill, self.redis_freeze, self.redis_flush]
        await together(
            self._sequence(of_instances, 4, random.Random(f"{seed} instances")),
            self._sequence(of_redis, 12, random.Random(f"{seed} redis")),
            self._sequence([self.upstream_errors, self.upstream_cuts], 10, random.Random(f"{seed} upstream")),
            self._watch_redis(),
        )

    async def _sequence(self, faults: Sequence[Fault], mean_gap: float, rng: random.Random) -> None:
        while True:
            for fault in rng.sample(faults, len(faults)):
                due = time.monotonic() + mean_gap * rng.uniform(0.1, 1.9)
                while (start := time.monotonic()) < due:
                    if self._traffic.over:
                        return
                    await asyncio.sleep(0.05)
                instance = await fault(rng)
                self.events.append(Event(start, time.monotonic(), fault.__name__.replace("_", " "), instance))

    async def _watch_redis(self) -> None:
        while not self._traffic.over:
            if not self._redis_frozen:
                with suppress(redis.ConnectionError):
                    self.redis_memory.append(self._fleet.redis.used_memory())
            await asyncio.sleep(1)

    async def kill(self, rng: random.Random) -> str:
        instance = rng.choice(self._fleet.mortals)
        instance.serving, instance.life.killed = False, time.monotonic()
        instance.bestby.process.kill()
        await asyncio.sleep(rng.uniform(0.1, 2))
        await instance.start()
        return instance.bestby.name

    async def terminate(self, rng: random.Random) -> str:
        """Requests under way get no excuse."""
        instance = rng.choice(self._fleet.mortals)
        instance.serving = False
        await asyncio.sleep(0.005)  # for connections that are being opened
        instance.bestby.process.signal(signal.SIGTERM)
        if code := await instance.bestby.process.exited(30):
            self._judge.violation("unclean exit", f"{instance.life.name} ended with {code} on SIGTERM")
        await instance.start()
        return instance.bestby.name

    async def freeze(self, rng: random.Random) -> str:
        """Ends with requests waiting for URLs that were purged while the instance could not hear."""
        instance, start = rng.choice(self._fleet.instances), time.monotonic()

        async def thaw() -> None:
            await asyncio.sleep(0.05)
            instance.bestby.process.signal(signal.SIGCONT)
            instance.life.freezes[-1] = (start, time.monotonic())

        instance.life.freezes.append((start, math.inf))
        instance.bestby.process.signal(signal.SIGSTOP)
        await asyncio.sleep(rng.uniform(0.2, 4))
        await together(self._traffic.revisit(instance), thaw())
        return instance.bestby.name

    async def reload(self, rng: random.Random) -> str:
        instance = rng.choice(self._fleet.instances)
        instance.bestby.configure({**instance.settings, "budget": rng.choice(("2%", "5%", "10%"))})
        instance.bestby.process.signal(signal.SIGHUP)
        return instance.bestby.name

    async def redis_kill(self, rng: random.Random) -> None:
        self._fleet.redis.process.kill()
        await asyncio.sleep(rng.uniform(0, 8))
        await self._fleet.redis.start()

    async def redis_freeze(self, rng: random.Random) -> None:
        self._redis_frozen = True
        self._fleet.redis.process.signal(signal.SIGSTOP)
        await asyncio.sleep(rng.choice((rng.uniform(0.05, 0.5), rng.uniform(0.5, 8))))
        self._fleet.redis.process.signal(signal.SIGCONT)
        self._redis_frozen = False

    async def redis_flush(self, _: random.Random) -> None:
        self._fleet.redis.call("FLUSHALL", "ASYNC")

    async def upstream_errors(self, rng: random.Random) -> None:
        await self._fail_upstream("errors", rng.uniform(0.5, 4))

    async def upstream_cuts(self, rng: random.Random) -> None:
        await self._fail_upstream("cuts", rng.uniform(0.5, 4))

    async def _fail_upstream(self, fault: str, seconds: float) -> None:
        self._api.fault = fault
        await asyncio.sleep(seconds)
        self._api.fault = None

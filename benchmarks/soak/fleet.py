"""The instances and their Redis, and a watch on their metrics."""

import asyncio
import time
from contextlib import suppress
from typing import Any, NamedTuple

from benchmarks.soak.api import ROUTES, template
from benchmarks.soak.judge import OFFLINE_TTL
from benchmarks.soak.lives import Life, Reading
from benchmarks.soak.servers import Servers
from benchmarks.support.bestby import Bestby
from benchmarks.support.client import Client
from benchmarks.support.command import Failure
from benchmarks.support.processes import Lab
from benchmarks.support.report import MIB

MEMORY = 16 * MIB
REDIS_CAPACITY = 32 * MIB
_SCRAPE_GAP = 0.4
_NAMES = ("a", "b", "c")


class Level(NamedTuple):
    at: float
    rss: int
    tasks: int
    sockets: int
    series: int
    memory_bytes: int


class Instance:
    def __init__(self, bestby: Bestby, settings: dict[str, Any], lives: list[Life]) -> None:
        self.bestby, self.settings = bestby, settings
        self.client = Client(bestby.port)
        self.serving = False  # whether a load balancer would send it requests
        self.levels: list[Level] = []
        self._lives = lives

    async def start(self) -> None:
        self.client.close()
        await self.bestby.start()
        self.life = Life(f"{self.bestby.name} (pid {self.bestby.process.pid})")
        self._lives.append(self.life)
        await self.scrape()
        self.serving = True

    async def scrape(self) -> Level:
        life, process, asked = self.life, self.bestby.process, time.monotonic()
        metrics = await self.bestby.metrics()
        up, outages, pending, tasks, size = (
            int(metrics.total(name))
            for name in ("redis_up", "redis_outages_total", "pending_purges", "tasks", "memory_bytes")
        )
        life.readings.append(Reading(asked, time.monotonic(), bool(up), outages, pending))
        self.levels.append(Level(asked, process.rss(), tasks, process.sockets(), len(metrics.series), size))
        return self.levels[-1]

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(_SCRAPE_GAP)
            if self.serving and not self.bestby.process.running:
                raise self.bestby.process.failure("exited by itself")
            if self.serving:
                with suppress(Failure, OSError):  # it may be killed meanwhile
                    await self.scrape()


def _settings(redis: Servers, name: str, sabotage: bool) -> dict[str, Any]:
    credentials = {"me": "share" if sabotage else "partition"}
    routes = [{"path": template(each), "credentials": credentials.get(each, "bypass")} for each in ROUTES]
    settings = {
        "redis": redis.url(name),
        "memory": MEMORY,
        "redis_capacity": REDIS_CAPACITY,
        "routes": routes,
    }
    wrong = {"redis_prefix": name, "harmless_headers": ["x-tenant"], "offline_ttl": 3600}
    return {**settings, "offline_ttl": OFFLINE_TTL, **(wrong if sabotage else {})}


class Fleet:
    def __init__(self, lab: Lab, upstream_port: int, sabotage: bool, is_cluster: bool) -> None:
        self.redis = Servers(lab, _NAMES, is_cluster)
        self.lives: list[Life] = []
        self.instances: list[Instance] = []
        for name in _NAMES:
            settings = _settings(self.redis, name, sabotage)
            bestby = Bestby(lab, upstream_port, settings, name=name)
            self.instances.append(Instance(bestby, settings, self.lives))
        self.survivor, *self.mortals = self.instances

    async def start(self) -> None:
        await self.redis.start()
        for instance in self.instances:
            await instance.start()

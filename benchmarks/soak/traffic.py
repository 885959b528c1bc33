"""Reads, writes and purges, each handed to the judge."""

import asyncio
import random
import time
from collections import deque
from collections.abc import Awaitable

from benchmarks.soak.api import ROUTES, Api, Read
from benchmarks.soak.fleet import Fleet, Instance
from benchmarks.soak.judge import Exchange, Judge, Purge
from benchmarks.support.client import Response, request
from benchmarks.support.command import together
from benchmarks.support.zipf import Zipf

WORKERS = 32  # for each instance, so that a frozen one holds up no other
_COLD_SHARE = 0.6
_PURGED_SHARE = 0.1  # of all reads: those that go back to something just purged
_HOT_KEYS = 300  # on each route
_USERS = 5
_CHANGES = {"write": 15, "url": 8, "prefix": 1, "tag": 1, "route": 0.1}  # a second
_LETTERS = str.maketrans("0123456789", "ghijklmnop")


async def _outcome(response: Awaitable[Response]) -> Response | OSError:
    try:
        return await response
    except OSError as error:
        return error


class Traffic:
    def __init__(self, fleet: Fleet, api: Api, judge: Judge, rng: random.Random) -> None:
        self.distinct = 0  # URLs that were asked for once, and answered
        self.over = False
        self._fleet, self._api, self._judge, self._rng = fleet, api, judge, rng
        self._zipf, self._routes = Zipf(_HOT_KEYS, 1.0, rng), list(ROUTES)
        self._purged: deque[Read] = deque([self._hot()], maxlen=100)
        self._sent = 0

    async def run(self, seconds: float, urls: int) -> None:
        """Paced to reach `urls` just within `seconds`. A slow machine gets up to twice as long."""
        began, rate = time.monotonic(), 1.05 * urls / _COLD_SHARE / seconds

        async def timer() -> None:
            await asyncio.sleep(seconds)
            while self.distinct < urls and time.monotonic() < began + 2 * seconds:
                await asyncio.sleep(0.1)
            self.over = True

        readers = [self._reader(each, began, rate) for each in self._fleet.instances for _ in range(WORKERS)]
        changers = [self._changer(each) for each in self._fleet.instances for _ in range(2)]
        await together(timer(), *readers, *changers)

    async def revisit(self, instance: Instance) -> None:
        """Asks for what was purged lately, all at once."""
        await together(*(self._read(instance, read) for read in list(self._purged)[::4]))

    def _hot(self) -> Read:
        route, key = self._rng.choice(self._routes), self._zipf.draw()
        user = f"user-{self._rng.randrange(_USERS)}" if ROUTES[route].header else ""
        return Read(f"/{route}/{key % 10}/{key}", user)

    def _cold(self) -> Read:
        number = self._sent
        if number % 2:
            return Read(f"/archive/{number % 97}/{number}?page={number % 7}")
        return Read(f"/pages/all/{str(number).translate(_LETTERS)}")

    async def _reader(self, instance: Instance, began: float, rate: float) -> None:
        while not self.over:
            if not instance.serving or self._sent >= rate * (time.monotonic() - began):
                await asyncio.sleep(self._rng.uniform(0.01, 0.09))
                continue
            self._sent += 1
            draw = self._rng.random()
            if draw < _COLD_SHARE:
                answered = await self._read(instance, self._cold())
                self.distinct += answered
            elif draw < _COLD_SHARE + _PURGED_SHARE:
                await self._read(instance, self._rng.choice(self._purged))
            else:
                await self._read(instance, self._hot())

    async def _read(self, instance: Instance, read: Read) -> bool:
        life, sent = instance.life, time.monotonic()
        response = await _outcome(instance.client.send(read.message()))
        self._judge.check(Exchange(life, read, sent, time.monotonic(), response))
        return isinstance(response, Response) and response.status == 200

    async def _changer(self, instance: Instance) -> None:
        rate = sum(_CHANGES.values()) / (2 * len(self._fleet.instances))
        while not self.over:
            await asyncio.sleep(self._rng.expovariate(rate))
            if instance.serving:
                [kind] = self._rng.choices(list(_CHANGES), list(_CHANGES.values()))
                read = self._hot()
                await (self._write(instance, read) if kind == "write" else self._purge(instance, read, kind))
                self._purged.append(read)
                if instance.serving:
                    await self._read(instance, read)

    async def _write(self, instance: Instance, read: Read) -> None:
        life, sent = instance.life, time.monotonic()
        response = await _outcome(instance.client.send(request(read.target, "", "PUT", b"{}")))
        done = time.monotonic()
        if isinstance(response, Response) and response.status == 200:
            shared = "detail=invalidation-pending" not in response.cache_status
            serial = int(response.headers[b"x-serial"])
            self._judge.purged(Purge("write", read.target, life, serial, done, shared))
        else:
            self._judge.failed(Exchange(life, read, sent, done, response))
            serial = self._api.last_writes.get(read.target)
            if life.killed <= done and serial is not None and self._api.made[serial] >= sent:
                self._judge.purged(Purge("unanswered write", read.target, life, serial, done, False))

    async def _purge(self, instance: Instance, read: Read, kind: str) -> None:
        life, sent, serial = instance.life, time.monotonic(), len(self._api.made)
        subject = read.subjects()[kind]
        response = await _outcome(instance.bestby.purge(kind, subject))
        done = time.monotonic()
        if isinstance(response, Response) and response.status in (200, 503):
            self._judge.purged(Purge(kind, subject, life, serial, done, response.status == 200))
        else:
            self._judge.failed(Exchange(life, Read(f"/purge {subject}"), sent, done, response), False)

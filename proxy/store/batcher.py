"""Sends the commands of concurrent requests to Redis as one pipeline, under a deadline."""

import asyncio
from collections.abc import Callable
from typing import Any

from hiredis import pack_command
from redis.asyncio import RedisCluster
from redis.asyncio.connection import AbstractConnection
from redis.exceptions import NoScriptError

from proxy.store.clients import Client
from proxy.store.lua.script import ALL
from proxy.tasks import settle

Command = tuple[bytes | int, ...]
_Call = tuple[Command, "asyncio.Future[Any]"]
_Report = Callable[[BaseException], None]
_TICK = 0.025


async def load_scripts(client: Client) -> None:
    for script in ALL:
        await client.script_load(script.source)


class Batcher:
    """A call's future gets the reply, or None if that is late or anything has gone wrong. It never raises.

    The deadline is counted in ticks of the event loop, and a tick that comes late counts for little:
    time that this process spent busy or stopped says nothing about Redis.
    """

    def __init__(self, client: Client, patience: float, on_late: _Report, on_failure: _Report) -> None:
        self.refusing = False  # new calls get None at once
        self._client, self._patience, self._on_late, self._on_failure = client, patience, on_late, on_failure
        self._loop = asyncio.get_running_loop()
        self._connection: AbstractConnection | None = None  # closed with the client's pool
        self._queued: list[_Call] = []
        self._sent: list[_Call] = []
        self._waited = self._queued_at = self._sent_at = 0.0
        self._task: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None

    def call(self, command: Command) -> "asyncio.Future[Any]":
        future = self._loop.create_future()
        if self.refusing:
            future.set_result(None)
            return future
        if not self._queued:
            self._queued_at = self._waited
        self._queued.append((command, future))
        if self._task is None:
            self._sent_at = self._waited
            self._task = self._loop.create_task(self._run())
            if self._timer is None:
                self._wind()
        return future

    async def flushed(self) -> None:
        if self._task is not None:
            await asyncio.wait([self._task])

    def close(self) -> None:
        self.refusing = True
        self.give_up()
        for each in (self._task, self._timer):
            if each is not None:
                each.cancel()

    def give_up(self) -> None:
        """What has been sent may yet be carried out, and is still read."""
        for _, future in (*self._sent, *self._queued):
            settle(future, None)
        self._queued = []

    def _wind(self) -> None:
        self._timer = self._loop.call_later(_TICK, self._tick, self._loop.time() + _TICK)

    def _tick(self, due: float) -> None:
        self._timer = None
        if self._task is not None:
            self._waited += _TICK if self._loop.time() - due < _TICK / 2 else _TICK / 5
            if self._waited - self._sent_at < self._patience - 1e-9:
                self._wind()
            else:
                self._on_late(TimeoutError(f"no answer within {self._patience:g}s"))

    async def _run(self) -> None:
        try:
            while self._queued:
                self._sent, self._queued, self._sent_at = self._queued, [], self._queued_at
                if unknown := await self._send(self._sent):
                    await load_scripts(self._client)
                    if await self._send(unknown):
                        raise NoScriptError("the server does not keep scripts")
            self._sent = []
        except Exception as error:  # redis-py raises many types, and none may reach a client
            self._on_failure(error)
        finally:
            self._task = None

    async def _send(self, calls: list[_Call]) -> list[_Call]:
        """Returns the calls whose script the server does not have."""
        unknown = []
        for call, reply in zip(calls, await self._exchange([command for command, _ in calls]), strict=True):
            if isinstance(reply, NoScriptError):
                unknown.append(call)
            elif isinstance(reply, Exception):
                raise reply
            else:
                settle(call[1], reply)
        return unknown

    async def _exchange(self, commands: list[Command]) -> list[Any]:
        if isinstance(self._client, RedisCluster):
            pipeline = self._client.pipeline()
            for command in commands:
                pipeline.execute_command("EVALSHA", *command)
            return list(await pipeline.execute(raise_on_error=False))

        # With one server, a connection of its own does the same with less work than a pipeline.
        if self._connection is None:
            self._connection = await self._client.connection_pool.get_connection()  # type: ignore[no-untyped-call]
        packed = b"".join([pack_command((b"EVALSHA", *command)) for command in commands])  # type: ignore[arg-type]
        await self._connection.send_packed_command(packed, check_health=False)
        replies = []
        for _ in commands:
            try:
                replies.append(await self._connection.read_response())
            except NoScriptError as error:
                replies.append(error)
        return replies

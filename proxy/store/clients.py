"""Opens redis-py clients for a standalone server, a Sentinel set or a Cluster.

No client retries or times out by itself. A retry would repeat a write, and with a socket timeout
Python 3.11 can swallow the cancellation that enforces our own deadline.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any, NamedTuple

from redis.asyncio import Redis, RedisCluster, Sentinel
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

from proxy.config import Settings
from proxy.config.addresses import RedisUrl
from proxy.config.text import read_secret

Client = Redis | RedisCluster
_SENTINEL_POLL = 0.5


def _options(url: RedisUrl, settings: Settings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "socket_timeout": None,
        "socket_connect_timeout": 1,
        "retry": Retry(NoBackoff(), 0),
        "protocol": 2,
    }
    if url.tls:
        options |= {
            "ssl": True,
            "ssl_ca_certs": settings.redis_ca,
            "ssl_certfile": settings.redis_cert,
            "ssl_keyfile": settings.redis_key,
        }
    return options


class Primary:
    """The server that the Sentinels name."""

    def __init__(self, url: RedisUrl, settings: Settings, stack: AsyncExitStack) -> None:
        secret = settings.sentinel_password_file
        options = _options(url, settings) | {
            "socket_timeout": 0.3,
            "password": secret and read_secret(secret),
        }
        self._name = url.name
        self._sentinel = Sentinel([(node.host, node.port) for node in url.nodes], sentinel_kwargs=options)
        for each in self._sentinel.sentinels:
            stack.push_async_callback(each.aclose)

    async def find(self) -> tuple[str, int]:
        host, port = await self._sentinel.discover_master(self._name)
        return str(host), int(port)

    async def watch(self, address: tuple[str, int]) -> None:
        """Raises once another is named. A demoted server goes on taking writes for some seconds."""
        task = asyncio.current_task()
        while task is not None and not task.cancelling():  # a socket timeout can swallow a cancellation
            await asyncio.sleep(_SENTINEL_POLL)
            with suppress(RedisError, OSError):  # Sentinels that are away are no reason to leave
                if await self.find() != address:
                    raise RuntimeError("the Sentinels name another primary")


class Clients(NamedTuple):
    commands: Client
    subscription: Redis
    watch: Callable[[], Awaitable[None]] | None = None  # runs beside them, and raises if they must go


async def connect(url: RedisUrl, settings: Settings, meta_key: bytes, stack: AsyncExitStack) -> Clients:
    """Secrets are read anew, so they can rotate."""
    secret = settings.redis_password_file
    login = {"username": url.username, "password": read_secret(secret) if secret else url.password}
    options: dict[str, Any] = _options(url, settings) | login
    if url.topology == "cluster":
        nodes = [ClusterNode(node.host, node.port) for node in url.nodes]
        # Until it is connected no request waits on it, and a frozen seed must not hold up the next.
        impatient: dict[str, Any] = options | {"socket_timeout": 0.3}
        async with RedisCluster(startup_nodes=nodes, **impatient) as scout:
            home = scout.get_node_from_key(meta_key.decode())
        assert home is not None
        cluster = RedisCluster(host=home.host, port=home.port, **options)
        stack.push_async_callback(cluster.aclose)
        await cluster.initialize()
        listener = Redis(host=home.host, port=int(home.port), **options)
        stack.push_async_callback(listener.aclose)
        return Clients(cluster, listener)

    watch = None
    if url.topology == "unix":
        client = Redis(unix_socket_path=url.name, **options)
    else:
        host, port = url.nodes[0].host, url.nodes[0].port
        if url.topology == "sentinel":
            primary = Primary(url, settings, stack)
            host, port = await primary.find()
            watch = partial(primary.watch, (host, port))
        client = Redis(host=host, port=port, db=url.database, **options)
    stack.push_async_callback(client.aclose)
    return Clients(client, client, watch)

"""Opens redis-py clients for a standalone server, a Sentinel set or a Cluster.

No client retries or times out by itself. A retry would repeat a write, and with a socket timeout
Python 3.11 can swallow the cancellation that enforces our own deadline.
"""

import asyncio
from contextlib import AsyncExitStack
from typing import Any

from redis.asyncio import Redis, RedisCluster, Sentinel
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from proxy.config import Settings
from proxy.config.addresses import RedisUrl
from proxy.config.text import read_secret

Client = Redis | RedisCluster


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


async def _primary(url: RedisUrl, settings: Settings) -> tuple[str, int]:
    secret = settings.sentinel_password_file
    options = _options(url, settings) | {"socket_timeout": 0.3, "password": secret and read_secret(secret)}
    sentinel = Sentinel([(node.host, node.port) for node in url.nodes], sentinel_kwargs=options)
    try:
        host, port = await sentinel.discover_master(url.name)
        return str(host), int(port)
    finally:
        await asyncio.gather(*(each.aclose() for each in sentinel.sentinels))


async def connect(
    url: RedisUrl, settings: Settings, meta_key: bytes, stack: AsyncExitStack
) -> tuple[Client, Redis]:
    """A client for commands and one for the subscription. Secrets are read anew, so they can rotate."""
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
        return cluster, listener

    if url.topology == "unix":
        client = Redis(unix_socket_path=url.name, **options)
    else:
        first = url.nodes[0].host, url.nodes[0].port
        host, port = await _primary(url, settings) if url.topology == "sentinel" else first
        client = Redis(host=host, port=port, db=url.database, **options)
    stack.push_async_callback(client.aclose)
    return client, client

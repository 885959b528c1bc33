"""Standalone, Sentinel and Cluster servers, with TLS and logins."""

import asyncio
import logging

import pytest
import trustme

from tests.support.origin import answer
from tests.support.proxies import until
from tests.support.redis_server import free_port
from tests.support.tools import tool

# The rule that docs/operations.md gives.
ACL = "~bestby:* &bestby:* +@all -@dangerous +info"


async def assert_one_cache(first, second, origin, name="a", urls=1):
    await until(lambda: first.store.link.up and second.store.link.up, 30)
    origin.handler = lambda seen: answer(f"{seen.number}", cache_control="max-age=600", surrogate_key=name)
    for target in (f"/{name}/{n}" for n in range(urls)):
        text = (await first.get(target)).text
        await first.settled()
        assert (await second.get(target)).text == text
    for what in ({"url": target}, {"tag": name}):
        assert (await first.purge(**what)).status == 200
        await second.heard()
        assert not (await second.get(target)).hit
        await second.settled()
    await first.app.tick()
    await first.app.share()
    assert first.store.link.up


async def served_until(proxy, origin, condition):
    """Keeps requests coming, each of which must succeed."""
    origin.handler = lambda seen: answer(seen.target, cache_control="max-age=600")
    async with asyncio.timeout(40):
        for n in range(10**6):
            assert (await proxy.get(f"/during/{n}")).text == f"/during/{n}"
            if condition():
                return
            await asyncio.sleep(0.02)


@pytest.fixture
def two(start):
    async def both(**values):
        return [await start(redis_timeout="1s", **values) for _ in range(2)]

    return both


@pytest.fixture
def tls(tmp_path):
    """A server's config lines for TLS on a port, and the settings that match them."""
    authority, files = (
        trustme.CA(),
        {name: str(tmp_path / f"{name}.pem") for name in ("ca", "server", "client")},
    )
    authority.cert_pem.write_to_path(files["ca"])
    for name in ("server", "client"):
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(files[name])

    def lines(port):
        own = [f"tls-{part}-file {files['server']}" for part in ("cert", "key")]
        return [f"tls-port {port}", f"tls-ca-cert-file {files['ca']}", *own]

    return lines, {"redis_ca": files["ca"], "redis_cert": files["client"]}


async def test_an_acl_user_with_a_password_from_a_file(two, start, server, origin, tmp_path, caplog):
    redis = server("user default off", f"user cache on >s3cret {ACL}")
    (secret := tmp_path / "password").write_text("s3cret\r\n")
    url = f"redis://cache@127.0.0.1:{redis.port}/3"
    await assert_one_cache(*await two(redis=url, redis_password_file=str(secret)), origin)

    caplog.set_level(logging.INFO)
    refused = await start(redis=f"redis://cache:wr0ng@127.0.0.1:{redis.port}", connected=False)
    assert ((await refused.get()).status, refused.store.link.up) == (200, False)
    assert "wr0ng" not in repr([vars(record) for record in caplog.records])


async def test_a_unix_socket(two, server, origin, tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "s"
    server(f"unixsocket {path}")
    await assert_one_cache(*await two(redis=f"unix://{path}"), origin)


async def test_tls_with_a_client_certificate(two, start, server, origin, tls):
    (lines, files), port = tls, free_port()
    server(*lines(port), binary=tool("redis-server"))  # the bundled Valkey has no TLS
    await assert_one_cache(*await two(redis=f"rediss://127.0.0.1:{port}", **files), origin)
    unverified = await start(
        redis=f"rediss://127.0.0.1:{port}", redis_cert=files["redis_cert"], connected=False
    )
    assert ((await unverified.get()).status, unverified.store.link.up) == (200, False)


@pytest.mark.parametrize("how", ["killed", "demoted"])
async def test_a_sentinel_failover(two, server, origin, tmp_path, how):
    (secret := tmp_path / "password").write_text("w4tch")
    primary = server("repl-diskless-sync-delay 0")
    replica = server(f"replicaof 127.0.0.1 {primary.port}")
    await until(lambda: replica.client.info("replication")["master_link_status"] == "up")
    watch = [f"sentinel monitor main 127.0.0.1 {primary.port} 1", "sentinel down-after-milliseconds main 500"]
    sentinel = server(
        *watch, "sentinel failover-timeout main 2000", "requirepass w4tch", sentinel=True, password="w4tch"
    )
    await until(
        lambda: any(each["master-link-status"] == "ok" for each in sentinel.client.sentinel_slaves("main"))
    )

    url = f"redis+sentinel://127.0.0.1:{free_port()},127.0.0.1:{sentinel.port}/main"
    first, second = await two(redis=url, sentinel_password_file=str(secret))
    await assert_one_cache(first, second, origin, "before")
    if how == "killed":
        primary.kill()
    else:
        sentinel.client.sentinel_failover("main")

    def followed():
        subscribed = len(replica.client.client_list("pubsub")) >= 3  # the Sentinel and both instances
        return subscribed and first.store.link.up and second.store.link.up

    await served_until(first, origin, followed)
    await assert_one_cache(first, second, origin, "after")


async def test_a_cluster_loses_a_primary(two, server, origin):
    buses = [free_port() for _ in range(4)]
    lines = ["cluster-enabled yes", "cluster-node-timeout 700", "repl-diskless-sync-delay 0"]
    *primaries, replica = nodes = [server(*lines, f"cluster-port {bus}") for bus in buses]
    for n, node in enumerate(primaries):
        node.client.execute_command("CLUSTER SET-CONFIG-EPOCH", n + 1)
        node.client.execute_command("CLUSTER ADDSLOTSRANGE", n * 16384 // 3, (n + 1) * 16384 // 3 - 1)
    for node in nodes:
        for other, bus in zip(nodes, buses, strict=True):
            node.client.execute_command("CLUSTER MEET", "127.0.0.1", other.port, bus)
    await until(lambda: all(node.client.cluster("info")["cluster_state"] == "ok" for node in nodes), 20)
    replica.client.execute_command("CLUSTER REPLICATE", primaries[0].client.execute_command("CLUSTER MYID"))
    await until(lambda: replica.client.info("replication")["master_link_status"] == "up")
    await until(lambda: all("slave" in str(node.client.cluster("nodes")) for node in nodes))

    first, second = await two(
        redis="redis+cluster://" + ",".join(f"127.0.0.1:{n.port}" for n in primaries[:2])
    )
    await assert_one_cache(first, second, origin, "before", urls=30)
    assert all(node.client.keys("*:e:*") for node in primaries)
    primaries[0].kill()

    def recovered():
        promoted = replica.client.info("replication")["role"] == "master"
        whole = all(node.client.cluster("info")["cluster_state"] == "ok" for node in nodes[1:])
        return promoted and whole and first.cache.stats.redis_outages and first.store.link.up

    await served_until(first, origin, recovered)
    await served_until(second, origin, lambda: second.cache.stats.redis_outages and second.store.link.up)
    await assert_one_cache(first, second, origin, "after", urls=30)

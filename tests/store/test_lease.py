"""The idle lease in a real Redis."""

import os

import pytest


async def test_the_footprint_matches_what_redis_spends_and_shortens_the_lease(start, redis, origin, clock):
    proxy = await start(redis=redis.url, redis_timeout="5s", redis_capacity="100KiB")
    origin.says(os.urandom(1500), cache_control="max-age=60")
    client = await proxy.connect()
    for n in [*range(300), *range(100)]:
        await client.get(f"/{n}", cache_control="no-cache")
    await proxy.settled()
    for _ in range(5):
        await proxy.app.share()
        clock.advance(1)
    spent = sum(redis.client.memory_usage(key) for key in redis.client.scan_iter(count=1000))
    assert await proxy.metric("redis_footprint_bytes") == pytest.approx(spent, rel=0.25)
    assert await proxy.metric("lease_seconds") < 86400


async def test_an_entry_in_use_has_its_lease_renewed(start, redis, origin, clock):
    proxy = await start(redis=redis.url, redis_timeout="5s", max_lease="100s")
    origin.says("x", cache_control="max-age=100000")
    await proxy.get()
    await proxy.settled()
    [key] = redis.client.keys("*:e:*")
    assert 100 < redis.client.ttl(key) <= 200
    redis.client.expire(key, 50)
    clock.advance(60)
    assert (await proxy.get()).hit
    await proxy.settled()
    assert redis.client.ttl(key) > 100

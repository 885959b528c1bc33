"""A random value under a header name that bestby does not know may be one client's token."""

import secrets

import pytest

from tests.support.origin import answer


def with_token(**headers):
    return answer("page", x_visitor="a1" + secrets.token_hex(16), **headers)


@pytest.mark.parametrize("directive", ["max-stale", "max-stale=2147483647", "stale-if-error=2147483647"])
async def test_no_directive_gets_another_clients_unproven_response(start, origin, directive):
    origin.handler = lambda seen: with_token()
    proxy = await start()
    first = await proxy.get()
    if "error" in directive:
        origin.says("down", status=503)
    second = await proxy.get(cache_control=directive)
    assert second.headers["x-visitor"] != first.headers["x-visitor"]


async def test_a_304_does_not_hand_on_an_unproven_header(start, origin, clock):
    origin.handler = lambda seen: (
        answer(status=304, etag='"1"') if seen.headers["if-none-match"] else with_token(etag='"1"')
    )
    proxy = await start()
    got = [await proxy.get() for _ in range(6)]
    tokens = [each.headers["x-visitor"] for each in got if each.headers["x-visitor"]]
    assert len(tokens) == len(set(tokens)), [each.note for each in got]


async def test_a_304_on_one_url_does_not_clear_a_token_for_its_whole_route(start, origin):
    origin.handler = lambda seen: (
        answer(status=304, etag='"1"') if seen.headers["if-none-match"] else with_token(etag='"1"')
    )
    proxy = await start()
    await proxy.get("/items/1"), await proxy.get("/items/1")
    first, second = await proxy.get("/items/2"), await proxy.get("/items/2")
    assert second.headers["x-visitor"] != first.headers["x-visitor"], second.note


async def test_a_spent_quota_does_not_hand_on_an_unproven_response(start, origin):
    origin.handler = lambda seen: with_token(ratelimit_limit=10, ratelimit_remaining=0, ratelimit_reset=60)
    proxy = await start()
    first, second = await proxy.get(), await proxy.get()
    assert second.headers["x-visitor"] != first.headers["x-visitor"], second.note


async def test_a_429_does_not_hand_on_an_unproven_response(start, origin):
    origin.handler = lambda seen: with_token()
    proxy = await start()
    first = await proxy.get()
    origin.says("slow down", status=429, retry_after=60)
    second = await proxy.get()
    assert second.headers["x-visitor"] != first.headers["x-visitor"], second.note


async def test_a_client_that_sends_its_token_back_does_not_clear_it_for_others(start, origin, clock):
    origin.handler = lambda seen: (
        answer("page", x_visitor=own) if (own := seen.headers["x-visitor"]) else with_token()
    )
    proxy = await start()
    token = (await proxy.get()).headers["x-visitor"]
    for _ in range(2):
        clock.advance(7200)
        await proxy.get(x_visitor=token)
    assert (await proxy.get(x_visitor=token)).hit
    assert len({(await proxy.get()).headers["x-visitor"] for _ in range(3)}) == 3


@pytest.mark.parametrize("stated", ["no-cache", "max-age=0"])
async def test_nor_does_a_304_hand_on_the_token_of_a_response_that_was_never_fresh(proxy, origin, stated):
    origin.handler = lambda seen: (
        answer(status=304) if seen.headers["if-none-match"] else with_token(etag='"1"', cache_control=stated)
    )
    got = [await proxy.get() for _ in range(6)]
    tokens = [each.headers["x-visitor"] for each in got if each.headers["x-visitor"]]
    assert len(tokens) == len(set(tokens))


async def test_a_304_under_a_stated_lifetime_clears_no_token_for_its_route(start, origin, clock):
    proxy = await start(routes=[{"path": "/items/{id}"}])
    origin.handler = lambda seen: with_token(etag='"1"', cache_control="max-age=1")
    await proxy.get("/items/1")
    clock.advance(2)
    origin.says(status=304)
    await proxy.get("/items/1")
    origin.handler = lambda seen: with_token()
    assert len({(await proxy.get("/items/2")).headers["x-visitor"] for _ in range(2)}) == 2

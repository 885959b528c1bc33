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

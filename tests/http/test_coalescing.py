"""Many requests for one key: who waits, and who may be given the shared answer."""

import asyncio

import pytest

from tests.support.client import request_bytes
from tests.support.origin import answer
from tests.support.proxies import until


async def crowd(proxy, origin, count, headers=lambda n: {}):
    """One request reaches a held upstream and the others wait on it; then it answers."""
    gate, before = origin.hold(), origin.calls
    first = proxy.later("/", headers(0))
    await origin.reached(before + 1)
    others = [proxy.later("/", headers(n)) for n in range(1, count)]
    await proxy.waiting(count - 1)
    gate.open()
    return await asyncio.gather(first, *others)


async def test_a_crowd_makes_one_call(proxy, origin):
    got = await crowd(proxy, origin, 50)
    assert {each.text for each in got} == {"answer 1"}
    assert origin.calls == 1
    assert (got[0].note, got[1].note) == ("fwd=uri-miss; stored", "fwd=uri-miss; collapsed")
    assert await proxy.metric("requests_total", result="coalesced") == 49


async def test_a_slow_first_answer_serves_its_crowd_though_its_ttl_ran_out(proxy, origin, clock):
    gate = origin.hold()
    first = proxy.later()
    await origin.reached(1)
    clock.advance(3)
    others = [proxy.later() for _ in range(10)]
    await proxy.waiting(10)
    gate.open()
    assert {each.text for each in await asyncio.gather(first, *others)} == {"answer 1"}


async def test_waiters_on_an_uncacheable_answer_are_released_together(proxy, origin, clock):
    origin.counts(cache_control="no-store")
    first_gate = origin.hold()
    requests = [proxy.later() for _ in range(50)]
    await origin.reached(1)
    await proxy.waiting(49)
    origin.counts(cache_control="no-store")
    second_gate = origin.hold()
    first_gate.open()
    await origin.reached(50)  # all are at the upstream at once: none queues behind another
    second_gate.open()
    assert len({each.text for each in await asyncio.gather(*requests)}) == 50

    origin.counts(cache_control="no-store")
    gate = origin.hold()
    requests = [proxy.later() for _ in range(5)]
    await origin.reached(55)  # remembered as not worth waiting for
    gate.open()
    await asyncio.gather(*requests)

    clock.advance(60)  # but only briefly
    origin.counts(cache_control="max-age=60")
    assert {each.text for each in await crowd(proxy, origin, 5)} == {"56"}


async def test_a_failure_does_not_turn_coalescing_off(proxy, origin):
    origin.says("down", status=503)
    assert (await proxy.get()).status == 503
    origin.counts()
    assert {each.text for each in await crowd(proxy, origin, 10)} == {"2"}


@pytest.mark.parametrize(
    "headers",
    [
        {"Cache-Control": "private, max-age=60"},
        {"Set-Cookie": "s=1", "Cache-Control": "max-age=60"},
        {"Vary": "*"},
    ],
    ids=["private", "cookie", "vary-star"],
)
async def test_no_waiter_gets_a_personal_answer(proxy, origin, headers):
    origin.counts(headers)
    assert sorted(int(each.text) for each in await crowd(proxy, origin, 10)) == list(range(1, 11))


async def test_no_waiter_gets_an_answer_that_varies_on_its_header(proxy, origin):
    origin.handler = lambda seen: answer(
        seen.headers["user-agent"], vary="User-Agent", cache_control="max-age=60"
    )
    got = await crowd(proxy, origin, 12, lambda n: {"User-Agent": f"agent {n % 3}"})
    assert [each.text for each in got] == [f"agent {n % 3}" for n in range(12)]
    assert origin.calls == 3


async def test_requests_that_differ_in_an_unknown_header_share_no_flight(proxy, origin):
    origin.handler = lambda seen: answer(seen.headers["x-tenant"])
    gate = origin.hold()
    requests = [proxy.later(x_tenant=name) for name in "abc"]
    await origin.reached(3)
    gate.open()
    assert [each.text for each in await asyncio.gather(*requests)] == list("abc")


async def test_the_fetch_outlives_its_first_client(proxy, origin):
    gate, first = origin.hold(), await proxy.connect()
    first.send(request_bytes("GET", "/"))
    await origin.reached(1)
    other = proxy.later()
    await proxy.waiting(1)
    first.close()
    await until(lambda: len(proxy.app.listener.connections) == 1)
    gate.open()
    assert ((await other).text, origin.calls) == ("answer 1", 1)


async def test_one_waiter_takes_over_from_a_hung_fetch(start, stored_in, origin):
    proxy = await start(flight_timeout="400ms", **stored_in)
    hung = origin.hold()
    first = proxy.later()
    await origin.reached(1)
    origin.counts()
    got = await asyncio.gather(*(proxy.later() for _ in range(10)))
    assert ({each.text for each in got}, origin.calls) == ({"2"}, 2)
    hung.open()
    assert (await first).text == "answer 1"
    assert (await proxy.get()).text == "2"  # the late answer does not displace the newer one


async def test_a_crowd_gets_expired_content_when_the_fetch_fails(proxy, origin, clock):
    origin.says("old", cache_control="max-age=10")
    await proxy.get()
    clock.advance(20)
    origin.says("down", status=500)
    assert {each.text for each in await crowd(proxy, origin, 10)} == {"old"}
    assert origin.calls == 2


async def test_a_failed_fetch_is_retried_once_for_the_whole_crowd(proxy, origin):
    origin.handler = lambda seen: answer("down", status=503) if seen.number == 1 else answer("up")
    assert {each.text for each in await crowd(proxy, origin, 10)} == {"up"}
    assert origin.calls == 2


async def test_a_second_failure_is_shared_without_its_content(proxy, origin):
    origin.says("alice's stack trace", status=503, set_cookie="s=alice")
    first, *others = await crowd(proxy, origin, 10)
    assert origin.calls == 2
    assert (first.status, first.text) == (503, "alice's stack trace")
    assert all(each.status == 503 and "alice" not in repr(each) for each in others)


async def test_a_waiter_is_answered_on_its_own_terms(proxy, origin):
    origin.says("0123456789", etag='"a"', cache_control="max-age=60")
    terms = [{"If-None-Match": '"a"'}, {}, {"If-None-Match": '"b"'}]
    got = await crowd(proxy, origin, 3, terms.__getitem__)
    assert [(each.status, each.text) for each in got] == [(304, ""), (200, "0123456789"), (200, "0123456789")]
    assert "if-none-match" not in origin.seen[0].headers


async def test_on_a_hung_upstream_waiters_take_over_one_at_a_time_and_then_give_up(start, origin, clock):
    proxy = await start(flight_timeout="100ms")
    origin.hold()
    requests = [proxy.later() for _ in range(30)]
    await origin.reached(4)
    clock.advance(61)
    await until(lambda: sum(request.done() for request in requests) + origin.calls == 30)
    assert origin.calls < 10
    assert {request.result().status for request in requests if request.done()} == {504}
    for request in requests:
        request.cancel()


async def test_requests_with_credentials_wait_on_nothing(proxy, origin):
    gate = origin.hold()
    requests = [proxy.later(cookie="same") for _ in range(3)]
    await origin.reached(3)
    gate.open()
    assert len({got.text for got in await asyncio.gather(*requests)}) == 3

"""The upstream refuses, stalls, fails or asks for a pause."""

import pytest


async def make_it(origin, fault):
    if fault == "refuse":
        await origin.stop()
    elif fault == "stall":
        origin.hold()
    elif fault == "hang-up":
        origin.handler = lambda _: None
    else:
        origin.says("sorry", status=fault)


FAULTS = {"refuse": 502, "stall": 504, "hang-up": 502, 500: 500, 503: 503, 429: 429}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("stated", [{}, {"cache_control": "max-age=1"}], ids=["learned", "stated"])
async def test_expired_content_covers_a_failure_for_five_minutes(start, origin, clock, fault, stated):
    proxy = await start(upstream_timeout="300ms" if fault == "stall" else "60s")
    origin.says("old", **stated)
    await proxy.get()
    await make_it(origin, fault)
    clock.advance(290)
    got = await proxy.get()
    assert (got.text, got.headers["age"]) == ("old", "290")
    assert got.note.startswith("hit; ttl=-2") and "; detail=upstream-" in got.note
    clock.advance(20)
    assert (await proxy.get()).status == FAULTS[fault]
    assert await proxy.metric("requests_total", result="expired") == 1
    assert await proxy.metric("upstream_failures_total") == 2
    assert await proxy.metric("observations_total") == 0


@pytest.mark.parametrize(
    ("directives", "late", "covered"),
    [
        ("max-age=10, must-revalidate", 1, False),
        ("max-age=10, proxy-revalidate", 1, False),
        ("s-maxage=10", 1, False),
        ("no-cache", 1, False),
        ("max-age=10, stale-if-error=5", 6, False),
        ("max-age=10, stale-if-error=1000", 900, True),
        ("s-maxage=10, stale-if-error=1000", 900, True),
    ],
)
async def test_directives_decide_over_expired_content(start, origin, clock, directives, late, covered):
    proxy = await start()
    origin.says("old", cache_control=directives, etag='"a"')
    await proxy.get()
    await origin.stop()
    clock.advance(10 + late)
    assert (await proxy.get()).status == (200 if covered else 502)


async def test_past_a_fetchs_deadline_waiters_get_expired_content_and_its_sender_waits_on(
    start, origin, clock
):
    proxy = await start(flight_timeout="100ms")
    origin.counts(cache_control="max-age=10")
    await proxy.get()
    clock.advance(11)
    gate = origin.hold()
    long_poll = proxy.later()
    await origin.reached(2)
    assert (await proxy.get()).text == "1"
    gate.open()
    assert (await long_poll).text == "2"
    assert ((await proxy.get()).text, origin.calls) == ("2", 2)


async def test_a_404_is_an_answer_and_no_failure(proxy, origin, clock):
    await proxy.get()
    clock.advance(10)
    origin.says(status=404)
    assert (await proxy.get()).status == 404


async def calls_in(proxy, origin, clock, seconds):
    before = origin.calls
    for _ in range(2 * seconds):
        assert (await proxy.get()).text == "old"
        await proxy.settled()
        clock.advance(0.5)
    return origin.calls - before


async def test_background_refreshes_back_off(start, origin, clock):
    proxy = await start()
    origin.says("old", cache_control="max-age=1, stale-while-revalidate=1000")
    await proxy.get()
    clock.advance(2)
    origin.says(status=503)
    assert await calls_in(proxy, origin, clock, 60) == 6  # after 0, 1, 3, 7, 15 and 31 seconds


async def test_background_refreshes_honour_retry_after(start, origin, clock):
    proxy = await start()
    origin.says("old", cache_control="max-age=1, stale-while-revalidate=1000")
    await proxy.get()
    clock.advance(2)
    origin.says(status=429, retry_after=30)
    assert await calls_in(proxy, origin, clock, 29) == 1
    assert await calls_in(proxy, origin, clock, 2) == 1


async def test_expired_content_also_spares_an_upstream_that_has_just_failed(start, origin, clock):
    proxy = await start()
    origin.says("old", cache_control="max-age=1")
    await proxy.get()
    clock.advance(2)
    origin.says(status=429, retry_after=30)
    assert await calls_in(proxy, origin, clock, 29) == 1
    origin.says("new", cache_control="max-age=1")
    clock.advance(2)
    assert (await proxy.get()).text == "new"

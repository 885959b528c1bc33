"""A purge or a write lands while a fetch is under way. The order is forced: ask, purge, answer."""

import pytest

from tests.support.origin import answer

KINDS = {
    "url": {"url": "/a/1"},
    "prefix": {"prefix": "/a"},
    "route": {"route": "/a/{id}"},
    "tag": {"tag": "t"},
}
STATED = {"cache_control": "max-age=60", "surrogate_key": "t", "etag": '"a"'}


@pytest.fixture(params=["alone", "same", "other"])
async def pair(request, start, fleet):
    """The instance that fetches, and the one that takes the purge."""
    if request.param == "other":
        return await fleet(2)
    return [await start()] * 2 if request.param == "alone" else await fleet(1) * 2


@pytest.mark.parametrize("revalidating", [False, True], ids=["fetch", "304"])
@pytest.mark.parametrize("kind", [*KINDS, "write"])
async def test_the_older_answer_is_neither_joined_nor_stored(pair, origin, clock, kind, revalidating):
    fetcher, purger = pair
    origin.says("old", **STATED)
    if revalidating:
        await fetcher.get("/a/1")
        await fetcher.settled()
        clock.advance(61)
        origin.says(status=304)
    calls, gate, early = origin.calls, origin.hold(), fetcher.later("/a/1")
    await origin.reached(calls + 1)

    origin.handler = lambda seen: answer("new", **STATED)
    await (purger.request("PUT", "/a/1") if kind == "write" else purger.purge(**KINDS[kind]))
    await fetcher.heard()
    assert [(await each.get("/a/1")).text for each in pair] == ["new", "new"]  # with the gate still shut
    assert "if-none-match" not in origin.seen[-1].headers

    gate.open()
    assert (await early).text == "old"
    await fetcher.settled()
    assert [(await each.get("/a/1")).text for each in pair] == ["new", "new"]


@pytest.mark.parametrize("kind", KINDS)
async def test_the_older_answer_is_not_stored_when_nothing_follows_it(pair, fleet, origin, kind):
    fetcher, purger = pair
    origin.says("old", **STATED)
    gate, early = origin.hold(), fetcher.later("/a/1")
    await origin.reached(1)
    await purger.purge(**KINDS[kind])
    gate.open()
    await early
    await fetcher.settled()
    await fetcher.heard()
    origin.says("new", cache_control="no-store")
    assert [(await each.get("/a/1")).text for each in (*await fleet(1), *pair)] == ["new"] * 3


@pytest.mark.parametrize("kind", KINDS)
async def test_redis_refuses_the_older_answer_of_an_instance_that_has_not_heard(fleet, origin, kind):
    deaf, purger = await fleet(2)
    deaf.store.coherence.on_event = deaf.store.coherence.on_bans = lambda _: None
    origin.says("old", **STATED)
    gate, early = origin.hold(), deaf.later("/a/1")
    await origin.reached(1)
    await purger.purge(**KINDS[kind])
    gate.open()
    await early
    await deaf.settled()
    origin.says("new")
    assert (await purger.get("/a/1")).text == "new"


async def test_purged_content_does_not_cover_for_a_failure(pair, origin):
    fetcher, purger = pair
    origin.says("old", **STATED)
    await fetcher.get("/a/1")
    await fetcher.settled()
    await purger.purge(tag="t")
    await fetcher.heard()
    origin.says("down", status=503)
    assert (await fetcher.get("/a/1")).status == 503

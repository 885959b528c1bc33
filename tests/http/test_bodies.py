"""Streams, large bodies, cut bodies and hostile ones."""

import asyncio
import gzip
import os

import pytest

from tests.support.client import CUT, request_bytes
from tests.support.origin import CHUNKED, answer, chunk
from tests.support.proxies import until


def by_hand(origin, start):
    """The upstream sends `start`; the test writes the rest to `origin.seen[n].writer`."""

    async def handler(seen):
        seen.writer.write(start)
        await seen.reader.read()
        ended.set()

    origin.handler, ended = handler, asyncio.Event()
    return ended


@pytest.mark.parametrize("kind", [b"text/event-stream", b"application/json"])
async def test_parts_pass_through_as_they_arrive(proxy, origin, kind):
    by_hand(origin, CHUNKED % b"Content-Type: %b\r\n" % kind)
    client = await proxy.connect()
    client.send(request_bytes("GET", "/"))
    assert (await client.head()).status == 200
    for event in (b"data: 1\n\n", b"data: 2\n\n"):
        origin.seen[0].writer.write(chunk(event))
        assert await client.part() == event
    origin.seen[0].writer.write(chunk(b""))
    assert await client.part() == b""


async def test_an_event_stream_is_not_shared_and_ends_with_its_client(proxy, origin):
    ended = by_hand(origin, CHUNKED % b"Content-Type: text/event-stream\r\n")
    clients = [await proxy.connect() for _ in range(3)]
    for client in clients:
        client.send(request_bytes("GET", "/"))
    for client in clients:
        assert (await client.head()).note.endswith("detail=stream")
    assert origin.calls == 3
    clients[0].close()
    await asyncio.wait_for(ended.wait(), 10)


async def test_a_long_poll_outlasts_the_flight_deadline(start, origin):
    proxy = await start(flight_timeout="50ms")
    gate = origin.hold()
    poll = proxy.later()
    await origin.reached(1)
    await until(lambda: not proxy.cache.fetcher.flights)
    gate.open()
    assert (await poll).text == "answer 1"


async def test_a_chunked_body_is_stored_whole(proxy, origin):
    origin.handler = lambda _: CHUNKED % b"" + chunk(b"ab") + chunk(b"cd") + b"0\r\nTrailer: x\r\n\r\n"
    await proxy.get()
    got = await proxy.get()
    assert (got.hit, got.text, got.headers["content-length"]) == (True, "abcd", "4")


@pytest.mark.parametrize("framing", ["length", "chunked"])
async def test_a_body_over_the_limit_passes_whole_and_is_not_stored(start, origin, framing):
    proxy, body = await start(max_entry_size="64KiB"), os.urandom(3 * 2**20)
    origin.handler = lambda _: (
        answer(body) if framing == "length" else CHUNKED % b"" + chunk(body) + chunk(b"")
    )
    assert [(await proxy.get()).body == body for _ in range(2)] == [True, True]
    assert (origin.calls, await proxy.metric("uncached_total", reason="too-large")) == (2, 2)
    assert proxy.cache.buffers.left == proxy.app.settings.memory


async def test_a_large_body_is_stored_and_shared(start, redis, origin):
    first, second = [await start(redis=redis.url, redis_timeout="5s") for _ in range(2)]
    origin.says(body := os.urandom(5 * 2**20), cache_control="max-age=60")
    assert (await first.get()).body == body
    await first.settled()
    assert [(await each.get()).body == body for each in (first, second)] == [True, True]
    assert origin.calls == 1


async def test_a_slow_reader_holds_back_an_endless_upstream(start, origin):
    proxy, sent, stalled = await start(max_entry_size="1MiB"), 0, asyncio.Event()

    async def endless(seen):
        nonlocal sent
        seen.writer.write(CHUNKED % b"")
        while sent < 2**28:
            seen.writer.write(chunk(b"x" * 2**16))
            sent += 2**16
            try:
                await asyncio.wait_for(seen.writer.drain(), 0.3)
            except TimeoutError:
                break
        stalled.set()
        await seen.reader.read()

    origin.handler = endless
    client = await proxy.connect()
    client.send(request_bytes("GET", "/"))
    await stalled.wait()
    assert sent < 2**26  # the kernel's buffers, and no more
    await client.head()
    received = 0
    while received < sent:
        received += len(await client.part())
    assert received == sent


async def test_a_slow_leader_does_not_hold_back_its_waiters(proxy, origin):
    body = os.urandom(7 * 2**20)
    whole = answer(body)
    by_hand(origin, whole[:1000])
    leader = await proxy.connect()
    leader.send(request_bytes("GET", "/"))
    await leader.head()  # and reads no further
    waiter = proxy.later()
    await proxy.waiting(1)
    origin.seen[0].writer.write(whole[1000:])
    assert ((await waiter).body == body, origin.calls) == (True, 1)


@pytest.mark.parametrize(
    "start_of", [answer("0123456789")[:-5], CHUNKED % b"" + chunk(b"01234")], ids=["length", "chunked"]
)
@pytest.mark.parametrize("mode", ["learn", "bypass"])
@pytest.mark.parametrize("version", [b"1.1", b"1.0"])
async def test_a_client_can_tell_that_a_body_was_cut(start, origin, start_of, mode, version):
    proxy = await start(mode=mode)
    by_hand(origin, start_of)
    client = await proxy.connect()
    client.send(b"GET / HTTP/%b\r\nHost: localhost\r\n\r\n" % version)
    await client.head()
    assert await client.part() == b"01234"
    origin.seen[0].writer.close()
    with pytest.raises(CUT):
        await client.part()
    origin.says("whole")
    assert (await proxy.get()).text == "whole"
    assert await proxy.metric("upstream_failures_total", reason="upstream-broken") == 1


async def test_a_body_that_only_the_connection_ends_is_not_stored(proxy, origin):
    origin.handler = lambda seen: seen.writer.write(
        b"HTTP/1.0 200 OK\r\nCache-Control: max-age=60\r\n\r\nbody"
    )
    for _ in range(2):
        got = await proxy.get()
        assert (got.text, got.note) == ("body", "fwd=uri-miss; detail=no-length")


@pytest.mark.parametrize(
    "response",
    [
        b"SSH-2.0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nX: a\x00b\r\nContent-Length: 0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nX: a\rSet-Cookie: b\r\nContent-Length: 0\r\n\r\n",
        b"HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n",
        answer(x="a" * 70_000),
    ],
    ids=range(7),
)
async def test_a_malformed_response_is_a_502(start, origin, response):
    proxy = await start()
    origin.handler = lambda _: response
    got = await proxy.get()
    assert (got.status, got.note) == (502, "detail=upstream-broken")


async def test_surplus_bytes_never_become_the_next_response(start, origin):
    proxy = await start()
    origin.handler = lambda seen: answer(seen.target) + answer("smuggled")
    assert [(await proxy.get(target)).text for target in ("/a", "/b")] == ["/a", "/b"]


@pytest.mark.parametrize("kind", ["bomb", "nested"])
async def test_hostile_bodies_are_compared_as_raw_bytes(start, origin, clock, kind):
    proxy = await start()
    if kind == "bomb":
        origin.says(body := gzip.compress(bytes(2**25)) * 100, content_encoding="gzip")
    else:
        origin.says(body := b"[" * 100_000 + b"]" * 100_000)
    for _ in range(2):
        assert (await proxy.get()).body == body
        await proxy.settled()
        clock.advance(10)
    assert await proxy.metric("observations_total", changed="false") == 1


@pytest.mark.parametrize("stored_first", [False, True], ids=["misses", "hits"])
async def test_bodies_that_are_read_slowly_are_counted_and_further_ones_streamed(
    start, stored_in, origin, stored_first
):
    proxy, body = await start(memory="32MiB", max_entry_size="16MiB", **stored_in), os.urandom(14 * 2**20)
    origin.says(body, cache_control="max-age=60")
    buffers, slow = proxy.cache.buffers, [await proxy.connect() for _ in range(2)]
    for number, client in enumerate(slow):
        if stored_first:
            await proxy.get(f"/{number}")
        client.send(request_bytes("GET", f"/{number}"))
        await client.head()
        await proxy.settled()
    assert 3 * 2**20 < buffers.left <= 4 * 2**20
    got = await proxy.get("/further")
    assert (got.body == body, got.note) == (True, "fwd=uri-miss; detail=too-large")

    slow[0].close()
    assert b"".join([part async for part in parts(slow[1])]) == body
    await until(lambda: buffers.left == 32 * 2**20)


async def parts(client):
    while part := await client.part():
        yield part


async def test_a_keyed_request_body_counts_too_and_is_streamed_past_the_bound(start, origin):
    proxy, body = await start(post="body", memory="8MiB"), b"x" * 900_000
    buffers = proxy.cache.buffers
    assert [(await proxy.request("POST", "/", body=body)).hit for _ in range(2)] == [False, True]
    buffers.take(8 * 2**20, 0)
    got = await proxy.request("POST", "/other", body=body)
    assert got.note.endswith("detail=request-body") and origin.seen[-1].body == body
    await until(lambda: buffers.left == 0)

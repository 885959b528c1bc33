"""Advice is given, never applied; pasted into the config, it does what it says."""

import json

import pytest
import yaml

from tests.support.origin import answer


async def advice_after(proxy, clock, headers=lambda n: {}, pause=0):
    for n in range(12):
        await proxy.get("/a/1", headers(n))
        await proxy.settled()
        clock.advance(pause)
    return (await proxy.admin("/explain?url=/a/1")).json["advice"]


@pytest.mark.parametrize("mode", ["learn", "shadow"])
async def test_volatile_fields(start, origin, clock, caplog, mode):
    def handler(seen):
        items = [{"id": 1, "request id": seen.number}, {"id": 2, "request id": -seen.number}]
        return answer(json.dumps({"meta": {"at": seen.number}, "price": seen.number // 9, "items": items}))

    origin.handler, proxy = handler, await start(mode=mode)
    [advice] = await advice_after(proxy, clock, pause=4000)
    routes = yaml.safe_load(advice["config"])
    assert routes == [{"path": "/a/{id}", "ignore": ['$.items[*]["request id"]', "$.meta.at"]}]
    assert "consider `ignore`" in caplog.text
    assert await proxy.metric("observations_total", changed="false") == 0

    proxy = await start(routes=routes)
    assert await advice_after(proxy, clock, pause=4000) == []
    assert await proxy.metric("observations_total", changed="false") == 10


async def test_content_that_really_changes_gets_no_advice(start, origin, clock):
    origin.handler = lambda seen: answer(json.dumps({"items": list(range(seen.number))}))
    assert await advice_after(await start(), clock, pause=4000) == []


@pytest.mark.parametrize(
    ("kind", "stated", "headers"),
    [
        ("splitting-header", {}, lambda n: {"X-Nonce": n}),
        ("credentials", {}, lambda n: {"Authorization": "a"}),
        ("upstream-no-cache", {"cache_control": "no-cache"}, lambda n: {}),
    ],
)
async def test_pasted_advice_turns_misses_into_hits(start, origin, clock, kind, stated, headers):
    origin.says("same", **stated)
    [advice] = await advice_after(await start(), clock, headers)
    assert (advice["kind"], origin.calls) == (kind, 12)
    proxy = await start(routes=yaml.safe_load(advice["config"]), audits=False)
    assert await advice_after(proxy, clock, headers) == []
    assert origin.calls == 13


async def test_a_header_that_changes_the_answer_is_never_called_harmless(start, origin, clock):
    origin.handler = lambda seen: answer(seen.headers["x-tenant"])
    assert await advice_after(await start(), clock, lambda n: {"X-Tenant": n}) == []


async def test_a_stated_lifetime_that_breaks_the_budget_is_to_be_capped(start, origin, clock):
    proxy = await start()
    origin.handler = lambda _: answer(str(clock.now() // 10), cache_control="max-age=60")
    for _ in range(300):
        await proxy.get("/a/1")
        await proxy.settled()
        clock.advance(2)
        await proxy.app.tick()
    [advice] = (await proxy.admin("/explain?url=/a/1")).json["advice"]
    assert yaml.safe_load(advice["config"]) == [{"path": "/a/{id}", "origin_ttl": "cap"}]

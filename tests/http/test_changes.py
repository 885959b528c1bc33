"""What counts as a change, and the audits of what the upstream says about that."""

import gzip
import json
import random

import brotli
import pytest

from proxy.rules.codings import zstd
from tests.support.origin import answer

CODINGS = {"gzip": gzip.compress, "br": brotli.compress, "zstd": zstd.compress}


def observed(proxy):
    """How many comparisons found no change, and how many found one."""
    [route] = proxy.cache.routes.states.values()
    return route.stats.observations[False], route.stats.observations[True]


async def drive(proxy, clock, seconds, every=0.05, headers=lambda n: {}):
    client, got = await proxy.connect(), []
    for n in range(int(seconds / every)):
        clock.advance(every)
        got.append((await client.get("/", headers(n)), clock.now()))
        await proxy.settled()
    return got


async def refetched(proxy, clock, times):
    for _ in range(times):
        clock.advance(7200)
        await proxy.get()
        await proxy.settled()
    return observed(proxy)


@pytest.mark.parametrize(
    ("name", "tagged"), [("X-Total-Count", {}), ("X-Stock", {}), ("X-Total-Count", {"etag": '"of-the-body"'})]
)
async def test_a_header_that_carries_content_is_held_to_the_budget(start, origin, clock, name, tagged):
    proxy = await start()
    origin.handler = lambda seen: (
        answer(status=304)
        if "if-none-match" in seen.headers
        else answer("[]", {name: int(clock.now() / 2)}, **tagged)
    )
    got = await drive(proxy, clock, 30)
    stale = sum(each.headers[name] != str(int(at / 2)) for each, at in got)
    assert stale < 0.08 * len(got)
    assert observed(proxy)[1] >= 12


async def test_a_header_that_differs_on_every_fetch_is_no_change(start, origin, clock):
    proxy = await start()
    origin.handler = lambda seen: answer("[]", x_lottery=seen.number, x_runtime=seen.number, etag=seen.number)
    await drive(proxy, clock, 15)
    assert observed(proxy)[1] == 0
    assert origin.calls < 30


async def test_ignore_headers(start, origin, clock):
    proxy = await start(ignore_headers=["X-Total-*"])
    origin.handler = lambda seen: answer("[]", x_total_count=seen.number)
    assert await refetched(proxy, clock, 3) == (2, 0)


async def test_the_last_digit_of_a_number_is_a_change(start, origin, clock):
    proxy = await start(ignore=["$.at"])
    origin.handler = lambda seen: answer(f'{{"balance": 25000.00000000000000000000{seen.number}}}')
    assert await refetched(proxy, clock, 3) == (0, 2)


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("padding", [0, 100_000], ids=["small", "large"])
async def test_ignore_and_graphql_see_through_every_coding(start, origin, clock, coding, padding):
    proxy = await start(ignore=["$.at"])

    def says(**members):
        origin.handler = lambda seen: answer(
            CODINGS[coding](json.dumps({"at": seen.number, "pad": " " * padding, **members}).encode()),
            content_encoding=coding,
        )

    says(data=1)
    assert await refetched(proxy, clock, 3) == (2, 0)
    assert (await proxy.get("/?query={a}")).note.endswith("stored")
    says(data=None, errors=[{}])
    assert (await proxy.get("/?query={b}")).note.endswith("graphql-errors")


async def test_a_reload_that_changes_ignore_is_no_change(start, settings_of, origin, clock):
    proxy = await start()
    origin.handler = lambda seen: answer(json.dumps({"at": seen.number}))
    await proxy.get()
    proxy.app.reload(lambda: settings_of(ignore=["$.at"]))
    assert await refetched(proxy, clock, 2) == (2, 0)


async def test_json_that_cannot_be_read_is_compared_as_bytes_and_that_is_said(start, origin, clock, caplog):
    proxy = await start(ignore=["$.at"])
    origin.handler = lambda seen: answer(f"{{at: {seen.number}}}", content_type="application/json")
    assert await refetched(proxy, clock, 2) == (0, 1)
    assert "compared as bytes" in caplog.text


@pytest.mark.parametrize("stated", [{}, {"cache_control": "no-cache"}], ids=["learned", "no-cache"])
async def test_a_validator_that_lies_is_found_out_and_then_distrusted(start, origin, clock, stated):
    proxy, content = await start(max_ttl="2s", audits=False), ["old"]
    origin.handler = lambda seen: (
        answer(status=304) if "if-none-match" in seen.headers else answer(content[0], etag='"a"', **stated)
    )
    await drive(proxy, clock, 12, every=0.5)
    assert sum("if-none-match" in seen.headers for seen in origin.seen) >= origin.calls / 3
    content[0] = "new"
    assert (await drive(proxy, clock, 8, every=0.5))[-1][0].text == "new"
    origin.seen.clear()
    await drive(proxy, clock, 8, every=0.5)
    assert origin.seen
    assert not any("if-none-match" in seen.headers for seen in origin.seen)


@pytest.mark.parametrize("hit_lane", [True, False])
async def test_a_rare_client_that_gets_other_answers_is_kept_apart(start, origin, clock, hit_lane):
    proxy = await start(hit_lane=hit_lane)
    origin.handler = lambda seen: answer("v1" if seen.headers["user-agent"] == "Shop/1.4" else "v2")

    def agent(n):
        return "Shop/1.4" if n % 50 == 49 else f"Mozilla/5.0 ({n % 7})"

    got = await drive(proxy, clock, 3, every=0.01, headers=lambda n: {"User-Agent": agent(n)})
    assert [each.text for each, _ in got[60:]] == ["v1" if n % 50 == 49 else "v2" for n in range(60, 300)]


@pytest.mark.parametrize("name", ["Link", "X-Upgrade-Required"])
async def test_so_is_one_whose_answer_differs_only_in_a_header(start, origin, clock, name):
    proxy = await start()
    origin.handler = lambda seen: answer("[]", {name: seen.headers["user-agent"][-3], "X-Lot": seen.number})
    agents = ["Shop/1.4" if n % 50 == 49 else "Shop/2.0" for n in range(300)]
    got = await drive(proxy, clock, 3, every=0.01, headers=lambda n: {"User-Agent": agents[n]})
    assert [each.headers[name] for each, _ in got[60:]] == [agent[-3] for agent in agents[60:]]


async def test_a_header_that_names_a_random_replica_is_not_mistaken_for_that(start, origin, clock):
    proxy, rng = await start(), random.Random(1)
    origin.handler = lambda _: answer("[]", x_replica=rng.choice("ab"))
    await drive(proxy, clock, 8, every=0.01, headers=lambda n: {"User-Agent": f"App{n % 40}/1"})
    [route] = proxy.cache.routes.states.values()
    assert await proxy.metric("upstream_requests_total", cause="audit") >= 12
    assert not route.evidence.depends_on


async def test_so_is_an_address_but_not_the_trace_id_beside_it(start, origin, clock):
    proxy = await start()
    origin.handler = lambda seen: answer(seen.headers["x-real-ip"] or "unknown")
    got = await drive(proxy, clock, 3, every=0.01, headers=lambda n: {"X-Real-IP": n % 2, "traceparent": n})
    [route] = proxy.cache.routes.states.values()
    assert route.evidence.depends_on == {b"x-real-ip"}
    assert [each.text for each, _ in got[-80:]] == ["0", "1"] * 40
    assert any(each.hit for each, _ in got[-80:])


async def test_replicas_that_take_turns_are_not_mistaken_for_that(start, origin, clock):
    proxy = await start()
    await proxy.get()
    origin.handler = lambda seen: answer(str(seen.number % 2))
    await drive(proxy, clock, 0.4, every=0.004, headers=lambda n: {"User-Agent": f"app/{n % 2}"})
    [route] = proxy.cache.routes.states.values()
    assert origin.calls >= 4
    assert not route.evidence.depends_on


async def test_shadow_mode_judges_as_the_live_path_does(start, origin, clock):
    proxy, total = await start(mode="shadow", ignore=["$.at"]), [0]
    origin.handler = lambda seen: answer(
        json.dumps({"at": seen.number}), x_lottery=seen.number, x_total_count=total[0]
    )
    await drive(proxy, clock, 3)
    [route] = proxy.cache.routes.states.values()
    assert (route.stats.shadow["stale"], route.stats.shadow["hit"] > 40) == (0, True)
    for _ in range(2):  # one change may fall just before a refresh
        total[0] += 1
        await drive(proxy, clock, 0.11)
    assert route.stats.shadow["stale"] > 0


async def test_a_frameworks_default_type_on_a_304_does_not_relabel_the_body(start, origin, clock):
    proxy = await start()
    origin.says("{}", etag='"a"', content_type="application/json")
    await proxy.get()
    clock.advance(7200)
    origin.says(status=304, etag='"a"', content_type="text/html; charset=utf-8")
    got = await proxy.get()
    assert (got.text, got.headers["content-type"]) == ("{}", "application/json")
    assert observed(proxy) == (1, 0)

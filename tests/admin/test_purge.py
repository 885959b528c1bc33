import pytest

from tests.support.origin import answer

TAGS = {"/a/1": {"Surrogate-Key": "x y"}, "/a/2": {"Cache-Tag": "y, z*"}}
TARGETS = ["/a/1", "/a/1?q=1", "/a/2", "/ab", "/b/c/1", "/caf%C3%A9", "/a*"]


@pytest.mark.parametrize(
    ("what", "gone"),
    [
        ({"url": "/a/1"}, ["/a/1"]),
        ({"url": ["http://any.host/a/1?q=1", "/ab"]}, ["/a/1?q=1", "/ab"]),
        ({"url": "/café"}, ["/caf%C3%A9"]),
        ({"prefix": "/a/"}, ["/a/1", "/a/1?q=1", "/a/2"]),
        ({"prefix": "/a*"}, ["/a*"]),
        ({"prefix": "/"}, TARGETS),
        ({"route": "/a/{id}"}, ["/a/1", "/a/1?q=1", "/a/2"]),
        ({"route": "/b/**"}, ["/b/c/1"]),
        ({"tag": "x"}, ["/a/1"]),
        ({"tag": "y"}, ["/a/1", "/a/2"]),
        ({"tag": "z*"}, ["/a/2"]),
        ({"tag": "*"}, []),
    ],
)
async def test_a_purge_removes_what_it_names_and_nothing_else(start, stored_in, origin, what, gone):
    proxy = await start(routes=[{"path": "/b/**"}], **stored_in)
    origin.handler = lambda seen: answer("x", TAGS.get(seen.target), cache_control="max-age=60")
    for target in TARGETS:
        await proxy.get(target)
    assert (await proxy.purge(**what)).json["shared"] is True
    assert [target for target in TARGETS if not (await proxy.get(target)).hit] == gone
    assert all([(await proxy.get(target)).hit for target in TARGETS])


async def test_a_url_may_be_the_upstreams_own(start, origin):
    proxy = await start(upstream=origin.url + "/v1", query_sort=True)
    await proxy.get("/a?x=1&y=2")
    await proxy.purge(url=origin.url + "/v1/a?y=2&x=1")
    assert not (await proxy.get("/a?x=1&y=2")).hit


async def test_a_prefix_catches_every_spelling_of_a_path(start):
    proxy = await start()
    await proxy.get("/%61/1")
    await proxy.purge(prefix="/a/")
    assert not (await proxy.get("/%61/1")).hit


@pytest.mark.parametrize("what", [{"url": "/"}, {"prefix": "/"}])
async def test_a_purge_keeps_what_was_learned(proxy, origin, clock, what):
    origin.says("same")
    for _ in range(4):
        await proxy.get()
        await proxy.settled()
        clock.advance(4000)
    await proxy.purge(**what)
    await proxy.get()
    entry = (await proxy.admin("/explain?url=/")).json["entry"]
    assert len(entry["observations"]) == 3
    assert entry["ttl"] > 10


@pytest.mark.parametrize(
    "body", [{}, [], {"uri": "/"}, {"url": ""}, {"url": 1}, {"tag": []}, {"url": ["/", "a"]}]
)
async def test_a_wrong_request_purges_nothing(start, body):
    proxy = await start()
    await proxy.get()
    got = await proxy.admin("/purge", body)
    assert (got.status, list(got.json)) == (400, ["error"])
    assert (await proxy.get()).hit


async def test_an_unknown_route_is_pointed_out(start):
    assert "/typo" in (await (await start()).purge(route="/typo")).json["warning"]

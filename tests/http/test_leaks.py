"""No client is ever given a response that was meant for another request."""

import gzip
import json
import logging

import pytest

from tests.support.origin import Origin, answer

CREDENTIALS = ["Authorization", "Cookie", "X-Api-Key", "Api-Key", "X-Auth-Token", "X-Goog-Api-Key"]


def echo(origin, name, **headers):
    origin.handler = lambda seen: answer(seen.headers[name] or "nobody", **headers)


@pytest.mark.parametrize("name", CREDENTIALS)
@pytest.mark.parametrize("stated", [{}, {"cache_control": "max-age=60"}], ids=["learned", "stated"])
async def test_credentials_bypass_the_cache(start, origin, name, stated):
    proxy = await start()
    echo(origin, name, **stated)
    for user in (None, "alice", "bob", "alice", None):
        got = await proxy.get("/", {name: user} if user else {})
        assert got.text == (user or "nobody")
        assert not user or got.note == "fwd=bypass; detail=credentials"
    assert origin.calls == 4


async def test_a_public_response_is_shared_despite_credentials(proxy, origin):
    origin.counts(cache_control="public, max-age=60")
    assert [(await proxy.get(authorization=user)).text for user in "ab"] == ["1", "1"]


@pytest.mark.parametrize("stated", [{}, {"cache_control": "private, max-age=60"}], ids=["learned", "private"])
async def test_a_partition_is_one_cache_for_each_credential(start, stored_in, origin, stated):
    proxy = await start(credentials="partition", **stored_in)
    echo(origin, "authorization", **stated)
    for user in ("alice", "bob", "alice", "bob"):
        assert (await proxy.get(authorization=user)).text == user
    assert origin.calls == 2
    assert (await proxy.get()).text == "nobody"


@pytest.mark.parametrize(("credentials", "sent"), [("partition", {}), ("share", {"Authorization": "a"})])
async def test_private_is_stored_only_under_a_credential_of_its_own(start, origin, credentials, sent):
    proxy = await start(credentials=credentials, origin_ttl="ignore")
    origin.counts(cache_control="private, max-age=60")
    assert [(await proxy.get("/", sent)).text for _ in range(2)] == ["1", "2"]


async def test_share_gives_every_credential_one_entry(start, origin):
    proxy = await start(credentials="share")
    assert [(await proxy.get(authorization=user)).text for user in "ab"] == ["answer 1"] * 2


async def test_a_reload_to_partition_finds_nothing_that_was_shared(start, settings_of, origin):
    proxy = await start(credentials="share")
    echo(origin, "authorization")
    await proxy.get(authorization="alice")
    proxy.app.reload(lambda: settings_of(credentials="partition"))
    assert [(await proxy.get()).text, (await proxy.get(authorization="bob")).text] == ["nobody", "bob"]


async def test_an_unknown_header_selects_a_learned_entry(proxy, origin):
    echo(origin, "x-tenant")
    for tenant in ("a", "b", None, "a", "b", None):
        assert (await proxy.get("/", {"X-Tenant": tenant} if tenant else {})).text == (tenant or "nobody")
    assert origin.calls == 3


async def test_harmless_headers_select_nothing(start, origin):
    proxy = await start(harmless_headers=["X-Debug-*"])
    for n in range(2):
        await proxy.get(user_agent=n, traceparent=n, x_request_id=n, x_forwarded_for=n, x_debug_id=n)
    assert origin.calls == 1
    assert origin.seen[0].headers["traceparent"] == "0"


async def test_a_header_that_connection_strips_cannot_poison_its_entry(proxy, origin):
    echo(origin, "x-tenant")
    assert (await proxy.get(x_tenant="a", connection="X-Tenant")).text == "nobody"
    assert (await proxy.get(x_tenant="a")).text == "a"


@pytest.mark.parametrize("name", ["Forwarded", "X-Forwarded-Host", "X-Forwarded-Proto"])
async def test_forwarding_headers_select_even_a_stated_lifetime(proxy, origin, name):
    echo(origin, name, cache_control="max-age=60")
    assert [(await proxy.get("/", {name: value})).text for value in "aba"] == list("aba")
    assert origin.calls == 2


async def test_host_is_rewritten_unless_it_is_preserved_and_keyed(start, origin):
    echo(origin, "host", cache_control="max-age=60")
    plain, preserving = await start(), await start(preserve_host=True)
    assert {(await plain.get(host=host)).text for host in "ab"} == {f"127.0.0.1:{origin.port}"}
    assert [(await preserving.get(host=host)).text for host in "aba"] == list("aba")
    assert origin.calls == 3


async def test_a_cookie_is_neither_stored_nor_sent_for_another(start, origin):
    proxy = await start(upstream=f"http://localhost:{origin.port}")
    origin.handler = lambda seen: answer(set_cookie=f"s={seen.number}", cache_control="public, max-age=60")
    assert [(await proxy.get()).headers["set-cookie"] for _ in range(2)] == ["s=1", "s=2"]
    assert "cookie" not in origin.seen[1].headers


async def test_a_cookie_on_a_304_reaches_its_own_client_alone(proxy, origin, clock):
    origin.says("body", etag='"a"', cache_control="max-age=10")
    await proxy.get()
    clock.advance(11)
    origin.says(status=304, etag='"a"', set_cookie="s=alice")
    alice = await proxy.get()
    assert (alice.text, alice.headers["set-cookie"]) == ("body", "s=alice")
    origin.says("body", etag='"a"')
    assert "set-cookie" not in (await proxy.get()).headers


@pytest.mark.parametrize("stated", [{}, {"cache_control": "max-age=60"}], ids=["learned", "stated"])
async def test_gzip_goes_only_to_those_who_accept_it_even_without_vary(proxy, origin, stated):
    origin.handler = lambda seen: (
        answer(gzip.compress(b"text"), content_encoding="gzip", **stated)
        if "gzip" in (seen.headers["accept-encoding"] or "")
        else answer("text", **stated)
    )
    assert gzip.decompress((await proxy.get(accept_encoding="gzip")).body) == b"text"
    assert (await proxy.get()).body == (await proxy.get(accept_encoding="identity")).body == b"text"


async def test_a_reflected_cors_origin_selects_the_entry(proxy, origin):
    origin.handler = lambda seen: answer(
        access_control_allow_origin=seen.headers["origin"], cache_control="max-age=60"
    )
    for site in ("http://a", "http://b"):
        assert (await proxy.get(origin=site)).headers["access-control-allow-origin"] == site


async def test_targets_are_forwarded_byte_for_byte_and_kept_apart(proxy, origin):
    origin.handler = lambda seen: answer(seen.target)
    targets = "/a/b /a%2Fb /a%2fb /~ /%7e /%7E /x/../a/b /a//b /a/b/ /a/b? /a/b?x=1&x=2 /a/b?x=2&x=1"
    targets = [*targets.split(), "/%zz", "/a%0Ab", "/a;b", "/A/b", "/?q=%2f", "/?q=/", "/?a+b", "/?a%20b"]
    for target in targets * 2:
        assert (await proxy.get(target)).text == target
    assert origin.calls == len(targets)


async def test_only_the_configured_upstream_is_contacted(start, origin):
    proxy, other = await start(), await Origin().start()
    host = f"127.0.0.1:{other.port}"
    await proxy.get(f"//{host}/x", host=host)
    await proxy.get(f"http://{host}/y", host=host)
    assert (await proxy.request("CONNECT", host)).status == 400
    await other.stop()
    assert [seen.target for seen in origin.seen] == [f"//{host}/x", "/y"]
    assert other.connections == 0


async def test_a_url_cannot_pose_as_another_url_and_a_header(proxy, origin):
    requests = [
        ("/a", {"X": "b"}),
        ("/axb", {}),
        ("/a1:x1:b", {}),
        ("/a", {"Xb": ""}),
        ("/a", {"X": "", "B": ""}),
    ]
    requests += [("/a", [("X", "1"), ("X", "2")]), ("/a", [("X", "2"), ("X", "1")]), ("/a", {})]
    assert len({(await proxy.get(*request)).text for request in requests}) == len(requests)


async def test_another_reading_of_a_path_cannot_slip_past_a_bypass_route(start, origin):
    proxy = await start(routes=[{"path": "/checkout/**", "mode": "bypass"}])
    for target in ("/checkout/a", "/%63heckout/a", "//checkout/a", "/x/../checkout/a", "/checkout%2Fa"):
        assert [(await proxy.get(target)).note[:10] for _ in range(2)] == ["fwd=bypass"] * 2


async def test_a_get_with_a_body_is_not_cached(proxy, origin):
    origin.handler = lambda seen: answer(seen.body, cache_control="max-age=60")
    assert [(await proxy.get(body=body)).text for body in ("a", "b", None)] == ["a", "b", ""]


async def test_upstreams_that_share_a_redis_share_no_entries(start, redis, origin):
    origin.handler = lambda seen: answer(seen.target, cache_control="max-age=60")
    for base in ("/one", "/two"):
        proxy = await start(upstream=origin.url + base, redis=redis.url)
        assert (await proxy.get("/x")).text == f"{base}/x"
        await proxy.settled()


async def test_secrets_reach_neither_redis_nor_logs_nor_metrics(start, redis, origin, caplog, tmp_path):
    caplog.set_level(logging.DEBUG)
    log = tmp_path / "access.log"
    proxy = await start(redis=redis.url, credentials="partition", access_log=str(log))
    origin.says("{}", vary="Authorization, Cookie")
    secrets = {"authorization": "Bearer SECRET", "cookie": "s=SECRET", "x_tenant": "SECRET"}
    await proxy.get("/a?token=SECRET", **secrets)
    await proxy.purge(prefix="/b?token=SECRET", url="/c?token=SECRET")
    assert (await proxy.get("/a?token=SECRET", {"Bad SECRET": "SECRET"})).status == 400
    await origin.stop()
    await proxy.get("/b?token=SECRET", **secrets)
    await proxy.settled()
    await proxy.app.tick()
    await proxy.app.share()
    await proxy.app.access_log.flush()

    readers = {b"hash": "HGETALL", b"string": "GET", b"set": "SMEMBERS"}
    stored = {
        key: redis.client.zrange(key, 0, -1)
        if kind == b"zset"
        else redis.client.execute_command(readers[kind], key)
        for key in redis.client.scan_iter()
        if (kind := redis.client.type(key)) != b"none"
    }
    assert any(b":e:" in key for key in stored)
    assert all(redis.client.pttl(key) != -1 for key in stored)
    said = [(await proxy.admin(path)).text for path in ("/metrics", "/status")]
    logged = json.dumps([vars(record) for record in caplog.records], default=str)
    assert "SECRET" not in "".join([repr(stored), *said, logged, log.read_text()])


@pytest.mark.parametrize(
    ("name", "form", "address"),
    [
        ("Forwarded", "for={};proto=https", "203.0.113.{}"),
        ("Forwarded", 'for="[{}]:4711"', "2001:db8::{}"),
        ("X-Forwarded-For", "{}:4711", "203.0.113.{}"),
        ("X-Forwarded-For", "10.0.0.1, {}", "203.0.113.{}"),
        ("CloudFront-Viewer-Address", "{}:4711", "2001:db8::{}"),
    ],
)
async def test_a_body_that_repeats_an_address_is_selected_by_it_in_any_form(
    start, origin, name, form, address
):
    proxy = await start()
    for own in map(address.format, "11121"):
        origin.says(json.dumps({"ip": own}))
        assert (await proxy.get("/", {name: form.format(own)})).json == {"ip": own}
    assert origin.calls == 2


@pytest.mark.parametrize("name", ["X-Account", "X-Page", "X-Cursor"])
async def test_an_echo_selects_even_under_a_name_that_suggests_content(start, origin, name):
    proxy = await start()
    origin.handler = lambda seen: answer(
        seen.headers[name], {name: seen.headers[name]}, cache_control="max-age=60"
    )
    assert [(await proxy.get("/", {name: value})).text for value in "121"] == list("121")
    assert origin.calls == 2


@pytest.mark.parametrize("name", ["consumer_key", "hapikey", "x_cg_pro_api_key", "serviceKey", "id_token"])
async def test_a_revoked_key_is_known_by_its_vendors_name_for_it(start, origin, name):
    proxy = await start()
    await proxy.get(f"/a?{name}=k")
    origin.says(status=401)
    assert [(await proxy.get(f"/{path}?{name}=k")).status for path in "ba"] == [401, 401]

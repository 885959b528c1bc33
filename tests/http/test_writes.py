"""Unsafe methods, and POST requests on routes that opt in to caching them."""

import json
from urllib.parse import quote

import pytest

from tests.support.origin import answer


def stateful(origin, status=200, **headers):
    origin.handler = lambda seen: (
        answer(str(seen.number), cache_control="max-age=60")
        if seen.method == "GET"
        else answer(status=status, **headers)
    )


@pytest.mark.parametrize("method", ["POST", "PUT", "PATCH", "DELETE", "MOVE"])
async def test_a_write_invalidates_every_variant_of_its_url(proxy, origin, method):
    stateful(origin)
    for host in "ab":
        await proxy.get("/x", x_forwarded_host=host)
    await proxy.get("/other")
    assert (await proxy.request(method, "/x", body="new")).note == "fwd=method; detail=method"
    assert (origin.seen[-1].method, origin.seen[-1].body) == (method, b"new")
    assert [(await proxy.get("/x", x_forwarded_host=host)).text for host in "ab"] == ["5", "6"]
    assert (await proxy.get("/other")).hit


@pytest.mark.parametrize(("method", "status"), [("POST", 403), ("POST", 500), ("OPTIONS", 200)])
async def test_a_failed_write_or_a_safe_method_invalidates_nothing(proxy, origin, method, status):
    stateful(origin, status)
    await proxy.get()
    await proxy.request(method, "/")
    assert (await proxy.get()).hit


async def test_a_write_that_got_no_answer_invalidates_and_is_not_resent(proxy, origin):
    origin.handler = lambda seen: answer(str(seen.number)) if seen.method == "GET" else None
    await proxy.get()
    assert (await proxy.request("PUT", "/", body="x")).status == 502
    await proxy.settled()
    assert (await proxy.get()).text == "3"


@pytest.mark.parametrize(
    ("location", "gone"),
    [("/a/x", True), ("x", True), ("http://localhost/a/x", True), ("http://far/a/x", False)],
)
async def test_a_write_invalidates_its_location_on_the_same_host(start, origin, location, gone):
    proxy = await start(routes=[{"path": "/a/new", "mode": "bypass"}])
    stateful(origin, 201, location=location)
    await proxy.get("/a/x")
    await proxy.request("POST", "/a/new")
    assert (await proxy.get("/a/x")).hit != gone


async def test_a_get_that_overrides_its_method_is_a_write(proxy, origin):
    stateful(origin)
    await proxy.get()
    assert [(await proxy.get(x_http_method_override="DELETE")).text for _ in range(2)] == ["2", "3"]
    assert (await proxy.get()).text == "4"


async def test_post_is_keyed_by_its_body_and_type_where_a_route_opts_in(start, stored_in, origin):
    proxy = await start(routes=[{"path": "/search", "post": "body"}], **stored_in)
    origin.counts()
    asks = [("a", "text/plain"), ("b", "text/plain"), ("a", "text/html"), ("", "text/plain")] * 2
    got = [await proxy.request("POST", "/search", body=body, content_type=kind) for body, kind in asks]
    assert [each.text for each in got] == list("12341234")
    assert (await proxy.get("/search")).text == "5"
    assert [(await proxy.request("POST", "/other", body="a")).text for _ in range(2)] == ["6", "7"]


async def test_a_post_too_large_to_key_by_is_passed_on_whole(start, origin):
    proxy, body = await start(post="body"), b"x" * (2**20 + 1)
    client = await proxy.connect()
    client.send(
        b"POST / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%b\r\n0\r\n\r\n"
        % (len(body), body)
    )
    assert (await client.response()).note == "fwd=bypass; detail=request-body"
    assert origin.seen[0].body == body


async def graphql(proxy, query, **more):
    return await proxy.request(
        "POST", "/graphql", body=json.dumps({"query": query, **more}), content_type="application/json"
    )


@pytest.mark.parametrize("post", ["graphql", "body"])
async def test_graphql_queries_are_cached_and_mutations_are_not(start, origin, post):
    proxy = await start(post=post)
    origin.says('{"data": {"a": 1}}', cache_control="max-age=60")
    assert [(await graphql(proxy, "{ a }")).hit for _ in range(2)] == [False, True]
    assert not (await graphql(proxy, "{ a }", variables={"b": 1})).hit
    for query in ("mutation { a }", "# query\nmutation { a }", "query A { a } mutation B { b }") * 2:
        assert (await graphql(proxy, query)).note == "fwd=bypass; detail=graphql-operation"
    assert not (await graphql(proxy, "{ a }")).hit  # a mutation is a write to the endpoint


@pytest.mark.parametrize(
    "body", ['{"data": null, "errors": [{}]}', '[{"data": 1}, {"errors": [1]}]', "<html>"]
)
async def test_a_graphql_answer_with_errors_is_not_cached(start, origin, body):
    proxy = await start(post="graphql")
    origin.says(body, cache_control="max-age=60")
    for _ in range(2):
        assert (await graphql(proxy, "{ a }")).note.endswith("detail=graphql-errors")
        assert (await proxy.get("/graphql?query=%7Ba%7D")).text == body
    assert origin.calls == 4


async def test_a_mutation_in_a_url_is_not_cached(proxy, origin):
    origin.says('{"data": 1}')
    assert [(await proxy.get("/?query=mutation%7Ba%7D")).hit for _ in range(2)] == [False, False]
    origin.says("[]")
    assert [(await proxy.get("/?query=mutation+testing")).hit for _ in range(2)] == [False, True]


@pytest.mark.parametrize("query", ['{job="a"}[5m]', '{job!="a"} |= "error"', '{ job =~ "a" } | json'])
async def test_a_label_selector_is_not_taken_for_graphql(start, origin, query):
    proxy = await start()
    assert [(await proxy.get(f"/query?query={quote(query)}")).hit for _ in range(2)] == [False, True]

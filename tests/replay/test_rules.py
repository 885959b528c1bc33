"""Methods and statuses count as they do live."""

import itertools

import pytest

from proxy.config import Settings
from proxy.replay.recorder import record
from proxy.replay.rows import NO_ANSWER, Row


def taped(rows, *columns):
    with record((Row(time, *row) for time, row in enumerate(rows)), Settings()) as tape:
        return list(tape.play(*columns))


@pytest.mark.parametrize(
    ("method", "status"),
    [("PUT", 200), ("POST", 201), ("OPTIONS", 204), *(("GET", status) for status in (503, 429, 401, 302, 0))],
)
def test_what_no_cache_may_answer_saves_nothing(log, replay, method, status):
    report = replay(log((n, "/a", "x", method, status) for n in range(50)))
    assert (report["requests"], report["upstream_calls"], report["uncacheable_requests"]) == (50, 50, 50)
    assert report["best_fixed_ttl"]["upstream_calls"] == report["age_fraction"]["upstream_calls"] == 50


def test_a_change_that_a_write_made_is_never_served_stale(log, replay):
    rows = [(n, "/a", "" if n % 50 == 0 else n // 50, "GET" if n % 50 else "PUT", 200) for n in range(500)]
    report = replay(log(rows))
    assert report["stale_share"] == report["best_fixed_ttl"]["stale_share"] == 0
    assert report["best_fixed_ttl"]["upstream_calls"] == 20 <= report["upstream_calls"] < 100


@pytest.mark.parametrize(
    ("method", "status", "expires"),
    [
        ("DELETE", 204, True),
        ("POST", 303, True),
        ("PUT", NO_ANSWER, True),
        ("PUT", 409, True),
        ("PUT", 504, True),
        ("PUT", 403, False),
        ("PUT", 503, False),
        ("OPTIONS", 200, False),
    ],
)
def test_which_requests_expire_a_copy(method, status, expires):
    voids = taped([("/a", "x"), ("/a", "", method, status), ("/a", "x"), ("/a", "x")], "void")
    assert voids[2:] == [(expires,), (False,)]


@pytest.mark.parametrize(
    ("target", "expires"),
    [
        *(
            (target, True)
            for target in ("/items/7?a=1", "/items/7.json", "/items?page=2", "/items/7/parts/1")
        ),
        *((target, False) for target in ("/items/8", "/items/70", "/", "http://other.test/items/7")),
    ],
)
def test_a_write_expires_the_paths_around_it(target, expires):
    rows = [(target, "x"), ("/a/b/c/1", "", "PUT"), (target, "x"), ("/items/7", "", "PUT"), (target, "x")]
    assert taped(rows, "void")[2::2] == [(False,), (expires,)]


async def test_every_write_expires_what_it_does_live(proxy, origin):
    reads = ["/", "/items", "/items/?page=2", "/items/7", "/items/7.json", "/items/7/parts", "/items/8", "/a"]
    writes = itertools.product(
        ("POST", "PUT", "DELETE"),
        ("/items", "/items/7/", "/items/7/parts?a=1"),
        (200, 201, 400, 404, 409, 500, 503),
    )
    client = await proxy.connect()
    for method, target, status in writes:
        for read in reads:
            await client.get(read)
        origin.says(status=status)
        await proxy.request(method, target)
        origin.says("x")
        live = [not (await client.get(read)).hit for read in reads]
        rows = [(read, "x") for read in reads]
        replayed = taped([*rows, (target, "", method, status), *rows], "void")[-len(reads) :]
        assert [void for (void,) in replayed] == live, (method, target, status)


@pytest.mark.parametrize(("invalidates", "expired"), [("none", 1), ("['/users/{user}/orders']", 3)])
def test_a_route_says_what_its_writes_expire(log, replay, tmp_path, invalidates, expired):
    (config := tmp_path / "c.yaml").write_text(
        f"routes:\n- path: /orders/{{id}}\n  invalidates: {invalidates}\n"
    )
    reads = [(0, target, "x") for target in ("/orders/1", "/orders", "/users/5/orders", "/users/5")]
    report = replay(log([*reads, (0, "/orders/1", "", "PUT"), *reads]), "--config", config)
    assert report["best_fixed_ttl"]["upstream_calls"] == 5 + expired


def test_the_statuses_and_posts_that_a_route_caches(log, replay, tmp_path):
    (config := tmp_path / "c.yaml").write_text("routes:\n- {path: /a, post: body, statuses: [200, 302]}\n")
    cases = [("POST", 200), ("GET", 302)]
    rows = [
        (n, f"{path}?{status}", "x", method, status)
        for n in range(9)
        for path in ("/a", "/b")
        for method, status in cases
    ]
    assert replay(log(rows), "--config", config)["uncacheable_requests"] == 18


def test_a_status_is_part_of_the_version():
    found, gone, back = taped([("/a", "9"), ("/a", "9", "GET", 404), ("/a", "9")], "version")
    assert found == back != gone


def test_a_response_without_content_is_as_the_one_before_or_after_a_write_the_next():
    empty, write = ("/a", None, "GET", 304), ("/a", "", "PUT")
    rows = [
        empty,
        ("/a", "1"),
        ("/a", None, "HEAD"),
        ("/a", "2"),
        empty,
        ("/a", "1"),
        write,
        empty,
        ("/a", "3"),
    ]
    versions = taped(rows, "version")
    assert [versions.index(version) for version in versions] == [0, 0, 0, 3, 3, 0, 6, 7, 7]

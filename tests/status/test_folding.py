"""Automatic routes that fold into one template."""

from itertools import product

WORDS = ["".join(letters) for letters in product("abcdefg", repeat=2)][:40]


async def test_nothing_that_was_scraped_or_shown_is_counted_again(start, clock):
    proxy = await start()
    client = await proxy.connect()
    for _ in range(100):
        await client.get("/users/aa")
    assert await proxy.metric("requests_total", route="/users/aa") == 100
    for _ in range(62):
        clock.advance(5)
        await proxy.app.tick()

    client = await proxy.connect()
    for word in WORDS:
        await client.get(f"/users/{word}")
    await proxy.app.tick()
    assert (
        await proxy.metric("requests_total")
        == await proxy.metric("requests_total", route="/users/{id}")
        == 40
    )
    status = (await proxy.admin("/status")).json
    assert [(route["name"], route["requests"]) for route in status["routes"]] == [("/users/{id}", 40)]
    assert status["total"]["requests"] == 40
    await client.get("/users/aa")
    assert await proxy.metric("requests_total") == 41

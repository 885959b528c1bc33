"""The real command, with real signals."""

import asyncio
import json
import os
import re
import signal
import sys

import pytest

from tests.support.client import Client, once, request_bytes
from tests.support.tools import tool


async def test_in_front_of_pythons_own_server_through_curl(serve, tmp_path):
    (file := tmp_path / "a.txt").write_text("hello")
    os.utime(file, (1e9, 1e9))
    (tmp_path / "folder").mkdir()
    command = [sys.executable, "-u", "-m", "http.server", "0", "--bind", "127.0.0.1", "-d", tmp_path]
    server = await asyncio.create_subprocess_exec(
        *command, stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.DEVNULL
    )
    try:
        port = re.search(rb"port (\d+)", await server.stdout.readline())[1].decode()
        proxy = await serve("--upstream", f"http://127.0.0.1:{port}")

        async def curl(*arguments):
            process = await asyncio.create_subprocess_exec(
                tool("curl"), "-si", "--noproxy", "*", *arguments, stdout=asyncio.subprocess.PIPE
            )
            return (await process.communicate())[0].decode()

        url = f"http://127.0.0.1:{proxy.port}"
        text = await curl(*[f"{url}/a.txt"] * 3)
        assert (text.count("hello"), text.count("fwd=uri-miss; stored")) == (3, 1)
        assert "bestby; hit" in text
        assert "fwd-status=304" in await curl("-H", "Cache-Control: no-cache", f"{url}/a.txt")
        assert "Directory listing for /folder/" in await curl("-L", f"{url}/folder")
        assert "501" in await curl("-d", "x", url)
    finally:
        server.kill()
        await server.wait()


async def test_sigterm_drains_without_losing_a_request(serve, origin, redis):
    proxy = await serve("--upstream", origin.url, "--redis", redis.url)
    idle, uploading = [await Client.connect(proxy.port) for _ in range(2)]
    await idle.get("/idle")
    uploading.send(request_bytes("PUT", "/up", body="0123456789")[:-5])
    gate = origin.hold()
    waiting = [asyncio.create_task(once(proxy.port, "GET", f"/{n}")) for n in range(5)]
    await origin.reached(6)

    proxy.process.send_signal(signal.SIGTERM)
    await proxy.event("draining")
    assert [(await once(proxy.admin_port, "GET", path)).status for path in ("/readyz", "/healthz")] == [
        503,
        200,
    ]
    assert await idle.rest() == b""
    with pytest.raises(ConnectionRefusedError):
        await Client.connect(proxy.port)
    uploading.send(b"56789")
    gate.open()
    for got in await asyncio.gather(*waiting, uploading.response()):
        assert (got.status, got.headers["connection"]) == (200, "close")
    assert origin.seen[-1].body == b"0123456789"
    assert await proxy.process.wait() == 0
    assert not redis.client.keys("*:l:*")


async def test_at_the_drain_timeout_locks_are_released(serve, origin, redis):
    proxy = await serve(
        "--upstream", origin.url, "--redis", redis.url, "--redis-timeout", "5s", "--drain-timeout", "100ms"
    )
    origin.hold()
    request = asyncio.create_task(once(proxy.port, "GET", "/"))
    await origin.reached(1)
    assert redis.client.keys("*:l:*")
    proxy.process.send_signal(signal.SIGTERM)
    with pytest.raises(ConnectionError):
        await request
    await proxy.event("stopped")
    assert not redis.client.keys("*:l:*")


async def test_sighup_reloads_routes_keeps_the_cache_and_rotates_the_log(serve, origin, tmp_path):
    config, log = tmp_path / "c.yaml", tmp_path / "access.log"
    config.write_text("budget: 5%")
    proxy = await serve("--upstream", origin.url, "--config", config, "--access-log", log)
    origin.counts(cache_control="max-age=600")

    async def hits():
        return [(await once(proxy.port, "GET", target)).hit for target in ("/a", "/b?secret")]

    await hits()
    config.write_text("budget: 2%\nmemory: 1GiB\nroutes:\n- path: /b\n  mode: bypass")
    log.rename(tmp_path / "rotated")
    proxy.process.send_signal(signal.SIGHUP)
    assert (await proxy.event("some settings change only at a restart"))["settings"] == ["memory"]
    await proxy.event("reloaded")
    assert await hits() == [True, False]

    config.write_text("budget: 5")
    proxy.process.send_signal(signal.SIGHUP)
    assert "ambiguous" in (await proxy.event("the new settings are wrong, and the old ones stay"))["cause"]
    assert await hits() == [True, False]
    assert (
        'bestby_staleness_budget_ratio{route="/a"} 0.02'
        in (await once(proxy.admin_port, "GET", "/metrics")).text
    )

    proxy.process.send_signal(signal.SIGINT)
    assert await proxy.process.wait() == 0
    hit, bypass = map(json.loads, log.read_text().splitlines()[-2:])
    assert (hit["key"], hit["result"], hit["status"], hit["bytes"]) == ("/a", "hit", 200, 1)
    assert (bypass["route"], bypass["reason"]) == ("/b", "mode")
    assert re.fullmatch(r"/b\?[0-9a-f]{32}", bypass["key"])


async def test_warnings_about_settings_are_in_the_logs_own_form(serve, origin):
    served = await serve("--upstream", origin.url, "--jitter", "150%")
    assert any("clamped" in line["event"] for line in served.lines)

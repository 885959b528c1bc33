import asyncio
import json
import re
import socket
import subprocess
import sys

import pytest

from proxy import logs
from proxy.cli.main import COMMANDS, main
from tests.support.origin import answer
from tests.support.redis_server import free_port


@pytest.fixture
def bestby(capsys, monkeypatch):
    monkeypatch.setattr(logs, "configure", lambda *_: None)

    async def run(*arguments):
        return await asyncio.to_thread(main, [*map(str, arguments)]), *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("serve", "no upstream"),
        ("serve --upstream ftp://x", "--upstream: expected a URL"),
        ("serve --upstream http://x --budget 5", "--budget: '5' is ambiguous"),
        ("serve --upstream http://x --bugdet 5%", "did you mean --budget?"),
        ("serve --upstream http://x --config missing.yaml", "cannot read missing.yaml"),
        ("serve --upstream https://x --upstream-ca missing.pem", "upstream_ca: cannot use missing.pem"),
        ("serve --upstream http://x --upstream-ca a.pem", "need a URL that starts with https"),
        ("serve --upstream http://x --redis-password-file missing", "cannot read missing"),
        ("serve --upstream http://127.0.0.1:8080", "bestby's own address"),
        ("serve --upstream http://localhost:8080", "bestby's own address"),
        ("serve --upstream", "expected one argument"),
        ("check", "name a config file"),
        ("purge", "name something to purge"),
        ("serve --port 80", "did you mean --listen?"),
        ("serve bestby.yaml", "did you mean --config?"),
        ("frob", "invalid choice"),
    ],
)
async def test_a_mistake_gets_one_line(bestby, arguments, said):
    code, out, err = await bestby(*arguments.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert said in err


def test_a_taken_port_gets_one_line():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        flags = ["--upstream", f"http://127.0.0.1:{free_port()}", "--listen", "0", "--admin", port]
        done = subprocess.run(
            [sys.executable, "-m", "proxy", "serve", *flags], capture_output=True, text=True
        )
    assert done.returncode == 2
    assert done.stderr == f"bestby: --admin: cannot listen on 127.0.0.1:{port}: Address already in use\n"


@pytest.mark.parametrize("command", COMMANDS)
def test_help(command, capsys, monkeypatch):
    monkeypatch.setattr(logs, "configure", lambda *_: None)
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert "--config" in capsys.readouterr().out


async def test_check_lists_routes_and_points_out_a_hidden_one(bestby, tmp_path):
    (path := tmp_path / "c.yaml").write_text(
        "routes:\n- path: /a/**\n- path: /a/{id}\n  mode: bypass\n- path: /**"
    )
    code, out, _ = await bestby("check", path)
    assert (code, out.count("warning")) == (0, 1)
    assert "/a/{id} is never reached" in out and '/a/{id} mode="bypass"' in out


async def test_explain_and_purge(bestby, start, origin):
    proxy = await start(admin_token="s3cret")
    admin = ["--admin", proxy.admin_port, "--admin-token", "s3cret"]
    await proxy.get("/a/1", accept="*/*", x_tenant="t")
    code, out, _ = await bestby("explain", "http://localhost:8080/a/1", "-H", "X-Tenant: t", *admin)
    assert code == 0
    assert all(part in out for part in ("hit: It is fresh", "/a/{id} (automatic", "+ x-tenant", "bounded by"))

    assert await bestby("purge", "/a/1", "--tag", "t", *admin) == (0, "purged: 1 by url, 1 by tag\n", "")
    _, out, _ = await bestby("explain", "/a/1", "-H", "X-Tenant: t", "--json", *admin)
    assert "purged" in json.loads(out)["why"]

    for flags, said in (
        (admin[:2], "admin token"),
        (["--admin", free_port()], "cannot reach"),
        (["--admin", proxy.port], "not as bestby's admin"),
    ):
        code, _, err = await bestby("purge", "/a/1", *flags)
        assert code == 2 and said in err


@pytest.mark.parametrize("target", ["/docs/*", "/docs/**", "/docs/:name", "/*/a", "^/docs/"])
@pytest.mark.parametrize("routes", [[], [{"path": "/docs/**"}]], ids=["automatic", "configured"])
async def test_a_pattern_purges_what_it_matches(bestby, start, origin, target, routes):
    origin.handler = lambda _: answer("x", cache_control="max-age=60")
    proxy = await start(routes=routes)
    for path in ("/docs/a", "/docsets/b"):
        await proxy.get(path)
    code, _, err = await bestby("purge", target, "--admin", proxy.admin_port)
    assert (code, err) == (0, "")
    assert [(await proxy.get(path)).hit for path in ("/docs/a", "/docsets/b")] == [False, True]


async def test_a_purge_that_misses_redis_fails(bestby, start):
    proxy = await start(redis=f"redis://127.0.0.1:{free_port()}", connected=False)
    code, _, err = await bestby("purge", "--prefix", "/", "--admin", proxy.admin_port)
    assert code == 1 and "this instance only" in err


def test_serves_help_leads_with_the_flags_that_matter(capsys, monkeypatch):
    monkeypatch.setattr(logs, "configure", lambda *_: None)
    with pytest.raises(SystemExit):
        main(["serve", "--help"])
    flags = re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.MULTILINE)
    assert flags[:7] == ["--upstream", "--budget", "--redis", "--listen", "--admin", "--mode", "--config"]


async def test_flags_as_people_write_them(bestby, tmp_path):
    (path := tmp_path / "c.yaml").write_text(
        "routes:\n- {path: /a, key_headers: 'a,b,c', audits: no, max_ttl: 60}"
    )
    flags = ["--key-headers", "a,b", "--key-headers", "c", "--no-audits", "--max_ttl=1m"]
    code, out, _ = await bestby("check", path, *flags)
    assert (code, out.splitlines()[-1]) == (0, "  /a")  # the route differs in nothing from the flags


async def test_secrets_are_never_printed(bestby):
    flags = ["--upstream", "http://a", "--upstream-proxy", "http://u:hunter2@p:1", "--upstream-header"]
    code, out, _ = await bestby("check", *flags, "X-Key: hunter2", "--upstream-header", "X-B: hunter2")
    assert code == 0 and "X-Key, X-B" in out and "hunter2" not in out
    for command in ("check", "serve"):
        code, _, err = await bestby(command, *flags, "X-Key:", "hunter2")
        assert code == 2 and "hunter2" not in err


async def test_a_purge_needs_none_of_the_upstreams_secrets(bestby, start, tmp_path):
    proxy = await start()
    (path := tmp_path / "c.yaml").write_text(
        f"admin: {proxy.admin_port}\nupstream_headers:\n  X-Key: ${{UNSET}}"
    )
    assert (await bestby("purge", "/a", "--config", path))[0] == 0


async def test_check_prints_the_routes_of_an_openapi_description(bestby, tmp_path):
    (path := tmp_path / "api.yaml").write_text("openapi: 3.0.0\npaths:\n  /pets/{id}: {}")
    code, out, _ = await bestby("check", "--openapi", path)
    assert code == 0 and out.endswith("routes:\n  - path: /pets/{id}\n")

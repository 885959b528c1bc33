"""`upstream_rate` on two instances, in front of nginx's `limit_req`."""

import asyncio

import pytest

from proxy.clock import Clock
from tests.support.tools import eventually, fetch, free_ports, running, tool

CONFIG = """
daemon off; master_process off; pid {folder}/pid; events {{}}
http {{
  access_log off;
  limit_req_zone $server_port zone=all:1m rate=20r/s;
  limit_req_status 429;
  server {{
    listen 127.0.0.1:{port};
    location = /ready {{ return 200 ready; }}
    location / {{ limit_req zone=all burst=20 nodelay; root {folder}; try_files /none @time; }}
    location @time {{ return 200 $msec; }}
  }}
}}
"""


@pytest.mark.slow
async def test_nginx_refuses_no_call_and_every_client_is_served(start, redis, tmp_path):
    [port] = free_ports(1)
    (tmp_path / "nginx.conf").write_text(CONFIG.format(folder=tmp_path, port=port))
    with running(tool("nginx"), "-e", tmp_path / "errors", "-c", tmp_path / "nginx.conf"):
        assert eventually(lambda: fetch(f"http://127.0.0.1:{port}/ready"))
        settings = {"upstream": f"http://127.0.0.1:{port}", "redis": redis.url, "redis_timeout": "5s"}
        proxies = [await start(time=Clock(), upstream_rate="20/s", **settings) for _ in range(2)]
        requests = []
        for n in range(600):
            requests.append(proxies[n % 2].later(f"/items/{n % 25}"))
            await asyncio.sleep(1 / 120)
        assert {got.status for got in await asyncio.gather(*requests)} == {200}
    assert [await proxy.metric("quota_refusals_total") for proxy in proxies] == [0, 0]
    assert sum([await proxy.metric("upstream_requests_total") for proxy in proxies]) > 40

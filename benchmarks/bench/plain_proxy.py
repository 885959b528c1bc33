"""A minimal aiohttp proxy with no cache: the yardstick for misses and pass-through.

python -m benchmarks.bench.plain_proxy PORT UPSTREAM_PORT
"""

import asyncio
import sys

import aiohttp
import uvloop
from aiohttp import web
from multidict import CIMultiDictProxy
from yarl import URL

_HOP_BY_HOP = frozenset(("host", "connection", "keep-alive", "transfer-encoding", "content-length"))


def _forwarded(headers: CIMultiDictProxy[str]) -> list[tuple[str, str]]:
    return [(name, value) for name, value in headers.items() if name.lower() not in _HOP_BY_HOP]


async def serve(port: int, upstream_port: int) -> None:
    session = aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0), cookie_jar=aiohttp.DummyCookieJar(), auto_decompress=False
    )

    async def forward(request: web.BaseRequest) -> web.Response:
        url = URL(f"http://127.0.0.1:{upstream_port}{request.rel_url.raw_path_qs}", encoded=True)
        body = await request.read() if request.body_exists else None
        async with session.request(
            request.method, url, headers=_forwarded(request.headers), data=body, allow_redirects=False
        ) as answer:
            return web.Response(
                status=answer.status, headers=_forwarded(answer.headers), body=await answer.read()
            )

    handler = web.Server(forward, access_log=None)
    server = await asyncio.get_running_loop().create_server(handler, "127.0.0.1", port, backlog=4096)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(serve(*map(int, sys.argv[1:])))

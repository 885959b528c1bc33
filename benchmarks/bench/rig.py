"""The servers of one scenario. Proxies run on one core; the load, Redis and the upstream on another."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.bench.nginx import Upstream, caching_nginx
from benchmarks.support.bestby import Bestby
from benchmarks.support.processes import HOST, ROOT, Lab, Process, free_port, tool
from benchmarks.support.redis_server import RedisServer
from benchmarks.support.report import MIB

PROXIES = ("bestby", "nginx", "varnish")
DEFAULT_ROOM = 128 * MIB  # bestby's default memory tier

_VCL = """vcl 4.1;
backend api {{ .host = "{host}"; .port = "{port}"; }}
sub vcl_recv {{ if (req.url ~ "^/bypass/") {{ return (pass); }} }}
"""


@dataclass(frozen=True)
class Options:
    seconds: int
    rounds: int
    warm_up: int
    proxies: list[str]
    rate: int
    proxy_core: int
    against: Path | None  # a checkout of another commit


@dataclass(frozen=True)
class Proxy:
    name: str
    port: int
    process: Process
    bestby: Bestby | None = None


class Rig:
    def __init__(self, lab: Lab, core: int) -> None:
        self.lab, self._core = lab, core
        self.upstream, self.redis = Upstream(lab), RedisServer(lab)

    def bestby(self, settings: Mapping[str, object], checkout: Path = ROOT) -> Bestby:
        """Not yet started. Each has a prefix of its own in Redis."""
        routes = [{"path": "/bypass/**", "mode": "bypass"}]
        basics = {"redis": self.redis.url, "redis_prefix": f"b{free_port()}", "routes": routes}
        return Bestby(self.lab, self.upstream.port, {**basics, **settings}, self._core, checkout=checkout)

    async def proxy(
        self,
        name: str,
        room: int = DEFAULT_ROOM,
        settings: Mapping[str, object] | None = None,
        checkout: Path = ROOT,
    ) -> Proxy:
        """Starts one of PROXIES with `room` bytes of cache. The rest is for bestby.

        If `settings` has an `access_log`, nginx writes one too.
        """
        logs = bool(settings and settings.get("access_log"))
        if name == "bestby":
            roomy = {} if room == DEFAULT_ROOM else {"memory": room, "redis_capacity": 2 * room}
            log = {"access_log": str(self.lab.folder() / "access.log")} if logs else {}
            bestby = self.bestby({**roomy, **(settings or {}), **log}, checkout)
            await bestby.start()
            if not (await bestby.metrics()).total("redis_up"):
                raise bestby.process.failure("did not reach Redis")
            return Proxy(name, bestby.port, bestby.process, bestby)
        port = free_port()
        if name == "nginx":
            process = caching_nginx(self.lab, port, self.upstream.port, room, self._core, logs)
        else:
            process = self._varnish(port, room)
        process.start()
        await process.listening(port)
        return Proxy(name, port, process)

    def _varnish(self, port: int, room: int) -> Process:
        folder = self.lab.folder()
        (folder / "main.vcl").write_text(_VCL.format(host=HOST, port=self.upstream.port))
        command = [tool("varnishd"), "-j", "none", "-F", "-T", "none", "-a", f"{HOST}:{port}", "-t", 3600]
        command += ["-f", folder / "main.vcl", "-n", folder / "work", "-s", f"malloc,{room}"]
        return self.lab.process("varnish", command, self._core)


@asynccontextmanager
async def new_rig(options: Options) -> AsyncIterator[Rig]:
    with Lab() as lab:
        rig = Rig(lab, options.proxy_core)
        await rig.upstream.start()
        await rig.redis.start()
        yield rig

import asyncio
import json
import sys

import pytest


class Served:
    """`bestby serve` in a process of its own."""

    def __init__(self, process):
        self.process = process
        self.lines = []  # those that were passed over

    async def event(self, name):
        async with asyncio.timeout(30):
            while (line := json.loads(await self.process.stderr.readline()))["event"] != name:
                assert line["level"] != "error", line
                self.lines.append(line)
        return line


@pytest.fixture
async def serve():
    processes = []

    async def one(*flags):
        command = [sys.executable, "-m", "proxy", "serve", "--listen", "0", "--admin", "0", *map(str, flags)]
        processes.append(await asyncio.create_subprocess_exec(*command, stderr=asyncio.subprocess.PIPE))
        served = Served(processes[-1])
        ready = await served.event("ready")
        served.port, served.admin_port = (int(ready[name].rpartition(":")[2]) for name in ("listen", "admin"))
        return served

    yield one
    for process in processes:
        if process.returncode is None:
            process.kill()
            await process.wait()

"""Outside programs, and bestby as a process."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BESTBY = [sys.executable, "-m", "proxy"]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def missing(name):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")


def tool(*names):
    """The first of these programs that is beside this Python or on the PATH."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return next(filter(None, (shutil.which(name, path=path) for name in names)), None) or missing(names[0])


def environment(**more):
    return {k: v for k, v in os.environ.items() if not k.startswith(("BESTBY_", "PYTHONPATH"))} | more


def output(*command, **options):
    """What a command prints. It must succeed."""
    options = {"cwd": ROOT, "env": environment()} | options
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@contextmanager
def running(*command, **options):
    options = {"cwd": ROOT, "env": environment(), "stdout": subprocess.PIPE} | options
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def free_ports(count):
    probes = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [probe.getsockname()[1] for probe in probes]
    for probe in probes:
        probe.close()
    return ports


def fetch(url, **headers):
    with _DIRECT.open(urllib.request.Request(url, headers=headers), timeout=20) as response:
        return response.read().decode()


def fetch_json(url, **headers):
    return json.loads(fetch(url, **headers))


def eventually(look, seconds=60):
    """A barrier on another process: the first true result of `look`, which may fail to connect meanwhile."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(OSError):
            if result := look():
                return result
        time.sleep(0.05)
    return look()

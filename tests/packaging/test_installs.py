"""What ships, installed as a user would and run far from the checkout."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from tests.deploy import dockerfile
from tests.support.tools import (
    ROOT,
    environment,
    eventually,
    fetch,
    fetch_json,
    free_ports,
    missing,
    output,
    running,
    tool,
)

pytestmark = [pytest.mark.packaging, pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository of the checkout's files as they are now, without the ignored ones."""
    folder, git = tmp_path_factory.mktemp("source"), tool("git")
    for name in output(git, "ls-files", "-z", "--cached", "--others", "--exclude-standard").split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    plain = {name: value for name, value in environment().items() if not name.startswith("GIT_")}
    plain |= {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for step in (["init"], ["add", "."], [*author, "commit", "-m", "Snapshot"]):
        output(git, *step, cwd=folder, env=plain)
    return folder


@pytest.fixture
def pip(tmp_path):
    output(sys.executable, "-m", "venv", tmp_path / "venv")
    return lambda *arguments: output(tmp_path / "venv/bin/pip", *arguments, cwd=tmp_path)


def check_page(url):
    page = fetch(url)
    for name in ("status.css", "status.js"):
        assert (ROOT / "proxy/admin" / name).read_text("utf-8") in page


def check_demo(folder):
    with running(folder / "venv/bin/bestby", "demo", "--listen", "0", "--admin", "0", cwd=folder) as demo:
        page = next(line.split()[-1] for line in demo.stdout if "Status page" in line)
        check_page(page)
        assert eventually(lambda: fetch_json(f"{page}status")["total"]["hit_ratio"])
        demo.send_signal(signal.SIGINT)
        assert "/products/{id}" in demo.stdout.read()
        assert demo.wait() == 0


def test_a_wheel_runs(source, pip, tmp_path):
    pip("wheel", "--no-deps", "--wheel-dir", "dist", source)
    (wheel,) = (tmp_path / "dist").iterdir()
    pip("install", wheel)
    check_demo(tmp_path)


def test_an_install_from_git_runs(source, pip, tmp_path):
    pip("install", f"git+{source.as_uri()}")
    check_demo(tmp_path)


class Image:
    """The Dockerfile's instructions, carried out in a folder that stands for the root of the file system."""

    def __init__(self, root, context):
        self.root, self._context = root, context
        user, group = map(int, dockerfile.final("USER").split(":"))
        assert user and group
        self.user = {"user": user, "group": group, "extra_groups": []} if os.geteuid() == 0 else {}
        (base := root / "bin").mkdir()
        (base / "python").symlink_to(self._python())
        self._path = f"{base}:/usr/bin:/bin"

    def _python(self):
        """One that the image's user may run, which root's own often is not."""
        probe = "import ensurepip, sys; sys.exit(sys.version_info < (3, 11))"
        for python in (Path(sys.executable).resolve(), "/usr/local/bin/python3", "/usr/bin/python3"):
            with suppress(OSError):
                if subprocess.run([python, "-c", probe], capture_output=True, **self.user).returncode == 0:
                    return python
        return missing("a Python 3.11 with venv that every user may run")

    def _moved(self, text):
        return re.sub(r"(?<![\w/])(?=/opt/|/src\b)", str(self.root), text)

    def build(self):
        build, final = dockerfile.stages()
        variables, folder = environment(PATH=self._path), self.root
        for name, rest in ((name, self._moved(rest)) for name, rest in build):
            if name == "ENV":
                variables |= dockerfile.variables(rest)
            elif name == "WORKDIR":
                (folder := Path(rest)).mkdir()
            elif name == "COPY":
                self._copy(*rest.split(), folder=folder)
            else:
                assert name == "RUN"
                output("sh", "-c", rest, cwd=folder, env=variables, umask=0o022)
        # Only the virtual environment reaches the last stage.
        assert [rest for name, rest in final if name in ("COPY", "RUN")] == [
            "--from=build /opt/bestby /opt/bestby"
        ]
        shutil.rmtree(folder)

    def _copy(self, *words, folder):
        *names, target = words
        for name in names:
            assert f"!{name}" in (self._context / ".dockerignore").read_text().split()
            copy = shutil.copytree if (self._context / name).is_dir() else shutil.copy
            copy(self._context / name, folder / target)

    def options(self, **more):
        variables = dockerfile.variables(self._moved(dockerfile.final("ENV")).replace("$PATH", self._path))
        return {"env": variables | more, "cwd": self.root, **self.user}


def test_the_dockerfiles_steps_make_an_image_that_serves_without_root(source):
    listen, admin, api = free_ports(3)
    entry, default = (json.loads(dockerfile.final(name)) for name in ("ENTRYPOINT", "CMD"))
    health = json.loads(dockerfile.final("HEALTHCHECK").partition(" CMD ")[2])
    with tempfile.TemporaryDirectory() as folder:  # pytest's own folders are closed to other users
        os.chmod(folder, 0o755)
        (image := Image(Path(folder), source)).build()
        options = image.options(
            BESTBY_UPSTREAM=f"http://127.0.0.1:{api}",
            BESTBY_LISTEN=f"127.0.0.1:{listen}",
            BESTBY_ADMIN=f"127.0.0.1:{admin}",
        )

        def is_healthy():
            return subprocess.run(health, capture_output=True, **options).returncode == 0

        assert not is_healthy()
        with (
            running(*entry, "demo", "--api", str(api), **options) as upstream,
            running(*entry, *default, **options) as proxy,
        ):
            assert "The demo API is at" in upstream.stdout.readline()
            assert eventually(is_healthy)
            assert int(output("id", "-u", **options)) != 0
            assert fetch_json(f"http://127.0.0.1:{listen}/countries/1") == {
                "item": "/countries/1",
                "version": 1,
            }
            check_page(f"http://127.0.0.1:{admin}/")
            proxy.terminate()
            assert proxy.wait() == 0

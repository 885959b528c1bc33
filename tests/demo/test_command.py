"""`bestby demo` as a process."""

import re
import signal
import socket
import subprocess
from contextlib import ExitStack, suppress

import pytest

from proxy.cli.main import main
from proxy.config import Settings
from tests.support.tools import BESTBY, eventually, fetch_json, output, running


def welcome(process):
    lines = []
    while (line := process.stdout.readline()) and "Ctrl-C" not in line:
        lines.append(line)
    return "".join(lines)


def test_it_moves_off_taken_default_ports_and_ends_with_a_table_at_ctrl_c():
    defaults = [Settings().listen, Settings().admin]
    with ExitStack() as stack:
        for address in defaults:
            with suppress(OSError):  # taken already, which is as good
                stack.enter_context(socket.create_server((address.host, address.port)))
        demo = stack.enter_context(running(*BESTBY, "demo", "--budget", "10%", stderr=subprocess.PIPE))
        said = welcome(demo)
        page, sample = re.findall(r"http://\S+", said)
        assert "at most 10% of answers" in said
        assert not any(f"{address}/" in said for address in defaults)

        assert fetch_json(sample)["item"] == "/products/1"
        assert eventually(lambda: fetch_json(f"{page}status")["total"]["hit_ratio"])
        demo.send_signal(signal.SIGINT)
        table, errors = demo.stdout.read(), demo.stderr.read()
        assert (demo.wait(), errors) == (0, "")
    assert re.search(r"^all +[1-9][\d,]* +\d+% +[\d.]+% +[\d.]+%$", table, re.MULTILINE)
    assert "\x1b" not in table
    assert max(map(len, (said + table).splitlines())) < 80


def test_it_stops_by_itself_and_offers_a_password_off_loopback():
    said = output(*BESTBY, "demo", "--listen", "0", "--admin", "0.0.0.0:0", "--seconds", "0.2")
    assert re.search(r"Status page +http://127\.0\.0\.1:\d+/\n.* the password [0-9a-f]{16}\n", said)
    assert said.count("stale answers") == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--seconds soon", "--seconds: 'soon' is not a duration"),
        ("--seconds 0", "--seconds: '0' must be more than zero"),
        ("--api nowhere", "--api: expected HOST:PORT"),
        ("--api {taken}", "--api: cannot listen on 127.0.0.1:{taken}: Address already in use"),
        ("--traffic localhost", "--traffic: expected a URL"),
        ("--api 0 --traffic http://127.0.0.1:{taken}", "argument --traffic: not allowed with argument --api"),
        (
            "--listen {taken} --admin 0",
            "--listen: cannot listen on 127.0.0.1:{taken}: Address already in use",
        ),
    ],
)
def test_bad_input_gets_one_line(arguments, cause, capsys, monkeypatch):
    # These two would change the logging and the limits of the test's own process.
    monkeypatch.setattr("proxy.logs.configure", lambda *_: None)
    monkeypatch.setattr("proxy.cli.demo.prepare_process", lambda: None)
    with socket.create_server(("127.0.0.1", 0)) as held:
        taken = held.getsockname()[1]
        assert main(["demo", *arguments.format(taken=taken).split()]) == 2
    said = capsys.readouterr()
    assert said.err.startswith(f"bestby: {cause.format(taken=taken)}")
    assert (said.out, said.err.count("\n")) == ("", 1)

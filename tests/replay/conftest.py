import json

import pytest

from proxy.cli.main import main
from proxy.replay.fields import stated_fields
from proxy.replay.log import Log


@pytest.fixture
def log_of(tmp_path):
    """A log of one file for each text."""

    def make(*texts, fields=(), time_format=None):
        paths = [tmp_path / f"log.{n}" for n in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return Log(list(map(str, paths)), stated_fields(fields), time_format)

    return make


@pytest.fixture
def log(tmp_path):
    """The path of a CSV log. A row may add a method and a status."""

    def write(rows):
        lines = [",".join(map(str, (*row, "", "")[:5])) for row in rows]
        (path := tmp_path / "log.csv").write_text("\n".join(["time,key,version,method,status", *lines]))
        return str(path)

    return write


@pytest.fixture
def replay(capsys):
    def run(*arguments):
        assert main(["replay", *map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run

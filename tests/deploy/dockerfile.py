"""Reads the Dockerfile, so that tests use its own words."""

import shlex

from tests.support.tools import ROOT


def stages():
    """Each stage's instructions, as (name, the rest of the line)."""
    found = []
    for line in (ROOT / "Dockerfile").read_text().replace("\\\n", "").splitlines():
        name, _, rest = line.partition(" ")
        if name == "FROM":
            found.append([])
        elif line and not line.startswith("#"):
            found[-1].append((name, rest))
    return found


def final(name):
    return dict(stages()[-1])[name]


def variables(rest):
    return dict(word.split("=", 1) for word in shlex.split(rest))


def image_settings():
    return {name: value for name, value in variables(final("ENV")).items() if name.startswith("BESTBY_")}

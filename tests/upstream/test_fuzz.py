"""The fuzz targets keep working, and what they have found stays mended."""

import importlib.util
import sys

import pytest

from fuzz import TARGETS
from tests.support.tools import missing, output


@pytest.mark.parametrize("name", TARGETS)
def test_the_seeds_pass(name):
    target = importlib.import_module(f"fuzz.{name}")
    assert target.SEEDS
    for data in target.SEEDS:
        target.check(data)


@pytest.mark.slow
def test_a_short_seeded_run_finds_nothing():
    if importlib.util.find_spec("atheris") is None:
        missing("atheris")
    assert output(sys.executable, "-m", "fuzz", "--seconds", "3", "--seed", "1").count(
        "nothing found"
    ) == len(TARGETS)

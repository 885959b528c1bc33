"""Programs that some tests need."""

import os
import shutil
import sys
from pathlib import Path

import pytest


def tool(name):
    """Its path. Without it a test is skipped, except in CI."""
    path = shutil.which(name, path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path

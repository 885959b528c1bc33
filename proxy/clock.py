"""The source of time, injected so that tests can move it."""

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Clock:
    """`now` measures ages and never steps. `wall` is only for dates and times of day."""

    now: Callable[[], float] = time.monotonic
    wall: Callable[[], float] = time.time

"""What both kinds of limit have in common."""

import math
from dataclasses import dataclass
from enum import IntEnum

_RESERVED = 0.05
_SMALLEST_WITH_RESERVE = 5


class Priority(IntEnum):
    """When calls are short, the lowest is the first to go without."""

    BACKGROUND = 0  # nothing is lost yet if it is not made
    REFRESH = 1  # an older answer can take its place
    ESSENTIAL = 2  # a client has no answer without it


@dataclass(frozen=True, slots=True)
class Standing:
    """Where one limit stands."""

    stated: bool  # by the upstream's headers, and not by the setting
    calls: int
    seconds: float
    remaining: int
    allowed: float  # the calls a second that this instance can afford now
    share: float  # of the calls under this limit, the part that this instance wants


def reserve_of(calls: int) -> int:
    """The calls of a window that are kept for essential ones."""
    return math.ceil(_RESERVED * calls) if calls >= _SMALLEST_WITH_RESERVE else 0


def affordable(pace: float, saved: float, window: float) -> float:
    """Calls a second. Saved ones count too, so that a short burst does not look like a shortage."""
    return pace + max(saved, 0.0) / max(10.0, window / 16)

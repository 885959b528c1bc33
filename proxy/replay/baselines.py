"""What simpler caches would have done with the same requests."""

import math
from collections.abc import Callable
from typing import NamedTuple

from proxy.replay.tape import Tape

SQUID_FRACTION = 0.2
STEPS = 12  # of each search, which settles its setting to half a percent


class Score(NamedTuple):
    setting: float  # a TTL or a fraction
    calls: int
    stale: int


def fixed_ttl(tape: Tape, ttl: float) -> Score:
    expiries, held = [-math.inf] * tape.keys, [0] * tape.keys
    calls = stale = 0
    for time, key, version, _ in tape:
        if time >= expiries[key]:
            expiries[key], held[key] = time + ttl, version
            calls += 1
        elif version != held[key]:
            stale += 1
    return Score(ttl, calls, stale)


def age_fraction(tape: Tape, fraction: float, max_ttl: float) -> Score:
    """Squid's rule: a share of the time since Last-Modified, here the version's first row in the log."""
    expiries, held = [-math.inf] * tape.keys, [0] * tape.keys
    calls = stale = 0
    for time, key, version, modified in tape:
        if time >= expiries[key]:
            expiries[key], held[key] = time + min(max_ttl, fraction * (time - modified)), version
            calls += 1
        elif version != held[key]:
            stale += 1
    return Score(fraction, calls, stale)


def best(run: Callable[[float], Score], low: float, high: float, most_stale: float) -> Score:
    """Bisect, with hindsight, for the largest setting that serves no more stale responses than that."""
    found = None
    for _ in range(STEPS):
        score = run(math.sqrt(low * high))
        if score.stale <= most_stale:
            low, found = score.setting, score
        else:
            high = score.setting
    return found or run(0.0)

"""Generated request logs of many shapes. Each function returns sorted rows of (time, key, version)."""

import math
import random
from bisect import bisect
from collections.abc import Callable, Sequence

Rows = list[tuple[float, str, int]]
HOUR, DAY = 3600.0, 86400.0


def log_uniform(rng: random.Random, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def arrivals(rng: random.Random, gap: float, start: float, end: float) -> list[float]:
    """A Poisson process with that mean gap."""
    times = []
    while (start := start + rng.expovariate(1 / gap)) < end:
        times.append(start)
    return times


def requests(
    rng: random.Random, changes: Sequence[Sequence[float]], seconds: float, count: int, skew: float = 0.9
) -> Rows:
    """Poisson requests with Zipf popularity, the first key being the most popular."""
    weights = [rank**-skew for rank in range(1, len(changes) + 1)]
    times = sorted(rng.uniform(0, seconds) for _ in range(count))
    keys = rng.choices(range(len(changes)), weights, k=count)
    return [(at, f"/items/{key}", bisect(changes[key], at)) for at, key in zip(times, keys, strict=True)]


def poisson(rng: random.Random, count: int) -> Rows:
    """Steady keys, whose rates span three decades."""
    end = 3 * HOUR
    return requests(
        rng, [arrivals(rng, log_uniform(rng, 60, 60_000), 0, end) for _ in range(100)], end, count
    )


def bursts(rng: random.Random, count: int) -> Rows:
    """Keys sleep for hours, then change every few minutes for a while."""
    end, changes = 7 * DAY, []
    for _ in range(40):
        starts, gap = arrivals(rng, log_uniform(rng, 4 * HOUR, 3 * DAY), 0, end), log_uniform(rng, 120, 1200)
        changes.append(
            sorted(t for at in starts for t in arrivals(rng, gap, at, at + rng.expovariate(1 / HOUR)))
        )
    return requests(rng, changes, end, count)


def nightly(rng: random.Random, count: int) -> Rows:
    """An import changes most keys at about the same time each day."""
    end, changes = 30 * DAY, []
    imports = [(day + rng.uniform(0.45, 0.55)) * DAY for day in range(30)]
    for _ in range(100):
        share = rng.choice((0.0, 0.5, 0.9, 1.0, 1.0))
        joined = [at + rng.uniform(0, 300) for at in imports if rng.random() < share]
        changes.append(sorted(joined + arrivals(rng, 20 * DAY, 0, end)))
    return requests(rng, changes, end, count)


def schedules(rng: random.Random, count: int) -> Rows:
    """Each key changes on a fixed period of its own."""
    end, changes = DAY, []
    for _ in range(50):
        period, phase = log_uniform(rng, 300, 4 * HOUR), rng.random()
        changes.append([(n + phase) * period for n in range(math.ceil(end / period))])
    return requests(rng, changes, end, count)


def storm(rng: random.Random, count: int) -> Rows:
    """After days of calm, every key changes twenty times as often until the log ends."""
    end, changes = 5 * DAY, []
    for _ in range(100):
        gap = log_uniform(rng, 6 * HOUR, 10 * DAY)
        changes.append(arrivals(rng, gap, 0, 4 * DAY) + arrivals(rng, gap / 20, 4 * DAY, end))
    return requests(rng, changes, end, count)


def sleepers(rng: random.Random, count: int) -> Rows:
    """Half of the keys never change until, one by one, they start to change all the time."""
    end = 10 * DAY
    starts = [rng.uniform(0, end) if key % 2 == 0 else 0 for key in range(20)]
    return requests(
        rng, [arrivals(rng, log_uniform(rng, 600, 6 * HOUR), at, end) for at in starts], end, count
    )


def news(rng: random.Random, count: int) -> Rows:
    """Keys are born, are edited and read a lot at first, and are then forgotten."""
    rows: Rows = []
    while len(rows) < count:
        key, born = f"/items/{len(rows)}", rng.uniform(0, 7 * DAY)
        edits = sorted(rng.expovariate(1 / HOUR) for _ in range(rng.randrange(8)))
        ages = [rng.expovariate(1 / (4 * HOUR)) for _ in range(int(log_uniform(rng, 1, 3000)))]
        rows += [(born + age, key, bisect(edits, age)) for age in ages]
    return sorted(rows)[:count]


def long_tail(rng: random.Random, count: int) -> Rows:
    """Most keys are requested a few times, and the popular ones change the most."""
    end = DAY
    changes = [arrivals(rng, 600 * rank**0.7, 0, end) for rank in range(1, count // 20)]
    return requests(rng, changes, end, count)


def single(rng: random.Random, count: int) -> Rows:
    """One hot key."""
    return requests(rng, [arrivals(rng, 10, 0, HOUR)], HOUR, count)


WORKLOADS: dict[str, Callable[[random.Random, int], Rows]] = {
    each.__name__: each
    for each in (poisson, bursts, nightly, schedules, storm, sleepers, news, long_tail, single)
}

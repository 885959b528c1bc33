"""The idle lease against LRU, under Zipf popularity: python -m benchmarks.model_lease"""

import heapq
import random
from collections import OrderedDict
from typing import NamedTuple

from proxy.freshness import Lease

RATE = 100  # requests a second


class Run(NamedTuple):
    """Over the second half of the requests, but for `peak`."""

    miss_ratio: float
    footprint: float
    peak: int


def zipf(rng: random.Random, alpha: float, count: int) -> list[int]:
    """Keys from an endless population, in which rank n is requested about as often as n^(−α)."""
    return [int(rng.paretovariate(alpha - 1)) for _ in range(count)]


def lru_miss_ratio(keys: list[int], capacity: int) -> float:
    held: OrderedDict[int, None] = OrderedDict()
    misses = []
    for key in keys:
        misses.append(key not in held)
        held[key] = None
        held.move_to_end(key)
        if len(held) > capacity:
            held.popitem(last=False)
    return _late_mean(misses)


def leased(keys: list[int], lease: Lease) -> Run:
    """As in Redis, an entry keeps the lease that it got when it was last used."""
    expiries: dict[int, float] = {}
    due: list[tuple[float, int]] = []
    misses, footprints = [], []
    for count, key in enumerate(keys):
        now = count / RATE
        while due and due[0][0] <= now:
            at, idle = heapq.heappop(due)
            if expiries.get(idle) == at:
                del expiries[idle]
        if count % RATE == 0:
            lease.adapt(len(expiries), now)
            footprints.append(len(expiries))
        misses.append(key not in expiries)
        expiries[key] = now + lease.seconds
        heapq.heappush(due, (expiries[key], key))
    return Run(_late_mean(misses), _late_mean(footprints), max(footprints))


def _late_mean(values: list[int] | list[bool]) -> float:
    late = values[len(values) // 2 :]
    return sum(late) / len(late)


def main() -> None:
    alpha, capacity = 1.2, 5000
    keys = zipf(random.Random(1), alpha, 600_000)
    lru = lru_miss_ratio(keys, capacity)
    print(f"Zipf({alpha}), room for {capacity} entries: LRU misses {lru:.2%}")
    print("| Lease fills | Footprint | Peak | Misses ÷ LRU's | Predicted |\n|---|---|---|---|---|")
    for eta in (1, 2, 4, 8):
        run = leased(keys, Lease(capacity / eta, shortest=1, longest=86400))
        figures = f"{run.footprint:.0f} | {run.peak} | {run.miss_ratio / lru:.3f} | {eta ** (alpha - 1):.3f}"
        print(f"| K/{eta} | {figures} |")


if __name__ == "__main__":
    main()

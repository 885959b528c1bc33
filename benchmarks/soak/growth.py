"""Whether the instance that is never killed stays flat."""

from itertools import pairwise
from typing import NamedTuple

from benchmarks.soak.fleet import MEMORY, REDIS_CAPACITY, Level
from benchmarks.soak.traffic import WORKERS
from benchmarks.support.report import MIB, Report, percentile, table


class Gauge(NamedTuple):
    field: str
    unit: int = 1
    quantile: float = 0.5  # of each part's samples
    share: float = 0  # the growth allowed, as a share
    number: int = 0  # and as a number


# Tasks and sockets swing with the requests under way, about two for each. A leak raises their floor.
_GAUGES = {
    "RSS, MiB": Gauge("rss", MIB, share=0.05),
    "tasks, lowest decile": Gauge("tasks", quantile=0.1, number=2 * WORKERS),
    "sockets, lowest decile": Gauge("sockets", quantile=0.1, number=2 * WORKERS),
    "metric series": Gauge("series", share=0.05),
}
_PARTS = 5
_COMPARED = 2  # the last part is compared with this one, by when the tiers have filled
_SPARE_TASKS = 4  # the scrape's own, and a heartbeat's


def _by_part(values: list[float], quantile: float = 0.5) -> list[float]:
    bounds = [len(values) * part // _PARTS for part in range(_PARTS + 1)]
    return [percentile(values[start : max(end, start + 1)], quantile) for start, end in pairwise(bounds)]


def report_growth(levels: list[Level], redis_memory: list[int], report: Report) -> None:
    """`levels` begins and ends with a scrape at rest."""
    before, *loaded, after = levels
    rows = {}
    for name, (field, unit, quantile, share, number) in _GAUGES.items():
        rows[name] = parts = _by_part([getattr(level, field) / unit for level in loaded or levels], quantile)
        early, late = parts[_COMPARED], parts[-1]
        allowance = f"{share:.0%}" if share else number
        flat = late <= early * (1 + share) + number
        report.target(f"{name}: flat within {allowance}", f"{early:.0f} → {late:.0f}", flat)
    settled = after.tasks <= before.tasks + _SPARE_TASKS
    report.target("tasks at rest: as before the load", f"{before.tasks} → {after.tasks}", settled)

    rows[f"memory tier, MiB of {MEMORY // MIB}"] = _by_part([each.memory_bytes / MIB for each in levels])
    rows[f"Redis used_memory, MiB of {REDIS_CAPACITY // MIB}"] = _by_part([n / MIB for n in redis_memory])
    report.figures["levels"] = rows
    peak = max(redis_memory) / REDIS_CAPACITY
    note = f"For each fifth of the run; medians unless named. Redis peaked at {peak:.2f} times the capacity."
    cells = [[name, *(f"{part:,.0f}" for part in parts)] for name, parts in rows.items()]
    table("The instance that is never killed", ["Level", *map(str, range(1, _PARTS + 1))], cells, note)

"""Whether the instance that is never killed stays flat."""

from itertools import pairwise
from statistics import median

from benchmarks.soak.fleet import MEMORY, REDIS_CAPACITY, Level
from benchmarks.soak.traffic import WORKERS
from benchmarks.support.report import MIB, Report, table

# name: its field, its unit, and the growth allowed as a share and as a number.
# Tasks and sockets follow the requests under way, of which there are up to WORKERS.
_GAUGES = {
    "RSS, MiB": ("rss", MIB, 0.05, 0),
    "tasks": ("tasks", 1, 0, WORKERS),
    "sockets": ("sockets", 1, 0, WORKERS),
    "metric series": ("series", 1, 0.05, 0),
}
_PARTS = 5
_COMPARED = 2  # the last part is compared with this one, by when the tiers have filled
_SPARE_TASKS = 4  # the scrape's own, and a heartbeat's


def _medians(values: list[float]) -> list[float]:
    bounds = [len(values) * part // _PARTS for part in range(_PARTS + 1)]
    return [median(values[start : max(end, start + 1)]) for start, end in pairwise(bounds)]


def report_growth(levels: list[Level], redis_memory: list[int], report: Report) -> None:
    """`levels` begins and ends with a scrape at rest."""
    before, *loaded, after = levels
    rows = {}
    for name, (field, unit, share, number) in _GAUGES.items():
        rows[name] = parts = _medians([getattr(level, field) / unit for level in loaded or levels])
        early, late = parts[_COMPARED], parts[-1]
        allowance = f"{share:.0%}" if share else number
        flat = late <= early * (1 + share) + number
        report.target(f"{name}: flat within {allowance}", f"{early:.0f} → {late:.0f}", flat)
    settled = after.tasks <= before.tasks + _SPARE_TASKS
    report.target("tasks at rest: as before the load", f"{before.tasks} → {after.tasks}", settled)

    rows[f"memory tier, MiB of {MEMORY // MIB}"] = _medians([each.memory_bytes / MIB for each in levels])
    rows[f"Redis used_memory, MiB of {REDIS_CAPACITY // MIB}"] = _medians([n / MIB for n in redis_memory])
    report.figures["levels"] = rows
    peak = max(redis_memory) / REDIS_CAPACITY
    note = f"Medians over each fifth of the run. Redis peaked at {peak:.2f} times the capacity."
    cells = [[name, *(f"{part:,.0f}" for part in parts)] for name, parts in rows.items()]
    table("The instance that is never killed", ["Level", *map(str, range(1, _PARTS + 1))], cells, note)

"""Runs bestby in real time against an upstream whose true versions are known."""

import argparse
import time

from benchmarks.live import cold_start, footprint, hot_key, outages, quiet_keys, quota, replay
from benchmarks.live.stage import Options
from benchmarks.support import command
from benchmarks.support.command import output_file, positive, progress, selection
from benchmarks.support.redis_server import redis_version
from benchmarks.support.report import Report

EXPERIMENTS = {
    "cold-start": cold_start.run,
    "quiet-keys": quiet_keys.run,
    "hot-key": hot_key.run,
    "replay": replay.run,
    "quota": quota.run,
    "footprint": footprint.run,
    "outages": outages.run,
}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.live", description=__doc__)
    add = parser.add_argument
    add("--only", type=selection(EXPERIMENTS), default="*", help=f"some of {','.join(EXPERIMENTS)}")
    add("--seconds", type=positive(int), help="the length of each experiment or outage, instead of its own")
    add("--seed", type=int, default=1, help="of the changes and the traffic (%(default)s)")
    add("--json", type=output_file, metavar="FILE", help="also write the figures here")
    return parser.parse_args()


async def main(args: argparse.Namespace) -> int:
    report, began = Report(), time.monotonic()
    report.setup |= redis_version()
    print("# bestby live runs", flush=True)
    for number, name in enumerate(args.only, 1):
        progress(f"[{number}/{len(args.only)}, {time.monotonic() - began:.0f} s] {name}")
        await EXPERIMENTS[name](name, Options(args.seconds, args.seed), report)
    report.setup["Run"] = f"{time.monotonic() - began:.0f} s, seed {args.seed}"
    report.finish(args.json)
    return 0


if __name__ == "__main__":
    command.run(main, _arguments())

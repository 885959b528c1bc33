"""`bestby replay`: what bestby would have done with a log of requests."""

import argparse
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import asdict
from typing import BinaryIO

from tqdm import tqdm

from proxy.config import Settings
from proxy.errors import UserError
from proxy.replay import plot
from proxy.replay.log import Log, Row
from proxy.replay.report import PASSES, report_of, text_of
from proxy.replay.simulation import Simulation
from proxy.replay.tape import Tape

_PROGRESS_ROWS = 8192


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "log", metavar="LOG", help="CSV or JSON Lines with time, key and version; may be gzipped; - is stdin"
    )
    parser.add_argument("--json", action="store_true", help="Print the result as JSON")
    parser.add_argument(
        "--plot", metavar="FILE", help="Draw staleness against upstream calls (PNG, SVG, PDF)"
    )


def run(args: argparse.Namespace, settings: Settings) -> int:
    if args.plot:
        plot.check(args.plot)
    max_ttl = settings.defaults.max_ttl
    with _open(args.log) as file, tempfile.TemporaryFile() as scratch:
        log, simulation = Log(file, args.log), Simulation(settings, Tape(scratch))
        simulation.run(_with_progress(log, file))
        if not simulation.routes:
            raise UserError(f"{args.log} has no requests" + (" with a version" if log.skipped else ""))
        with tqdm(total=PASSES, desc="baselines", unit="pass", leave=False, disable=None) as bar:
            report = report_of(simulation, log.skipped, max_ttl, bar.update)
        print(json.dumps(asdict(report), indent=2) if args.json else text_of(report))
        if args.plot:
            plot.save(args.plot, report, simulation.tape, max_ttl)
    return 0


def _open(path: str) -> BinaryIO:
    try:
        return sys.stdin.buffer if path == "-" else open(path, "rb")
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None


def _with_progress(log: Log, file: BinaryIO) -> Iterator[Row]:
    """The bar counts bytes of a file, or rows of a pipe. It shows only on a terminal."""
    size = os.fstat(file.fileno()).st_size if file.seekable() else None
    unit = "B" if size else " rows"
    with tqdm(total=size, desc="replay", unit=unit, unit_scale=True, leave=False, disable=None) as bar:
        for count, row in enumerate(log, 1):
            yield row
            if not count % _PROGRESS_ROWS and not file.closed:
                bar.update((file.tell() if size else count) - bar.n)

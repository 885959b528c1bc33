"""`bestby replay`: what bestby would have done with a log of requests."""

import argparse
import json
import os
from contextlib import ExitStack
from dataclasses import asdict

from tqdm import tqdm

from proxy.config import Settings
from proxy.errors import UserError
from proxy.replay import plot
from proxy.replay.fields import PARTS, stated_fields
from proxy.replay.log import Log
from proxy.replay.recorder import record
from proxy.replay.report import PASSES, report_of
from proxy.replay.text import text_of
from proxy.replay.times import FORMATS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "logs",
        metavar="LOG",
        nargs="+",
        help="Access logs (nginx, Apache, Envoy, HAProxy), CSV or JSON Lines, compressed or not; - is stdin",
    )
    parser.add_argument(
        "--field",
        metavar="PART=NAME",
        action="append",
        default=[],
        help=f"A part's column or JSON field, such as key=request.uri. Parts: {', '.join(PARTS)}",
    )
    parser.add_argument(
        "--time-format",
        metavar="FORMAT",
        help=f"For times that do not explain themselves: {', '.join(FORMATS)}, or a strptime pattern",
    )
    parser.add_argument("--json", action="store_true", help="Print the result as JSON")
    parser.add_argument(
        "--plot", metavar="FILE", help="Draw staleness against upstream calls (PNG, SVG, PDF)"
    )


def run(args: argparse.Namespace, settings: Settings) -> int:
    if args.plot:
        plot.check(args.plot)
    with ExitStack() as stack:
        # The bars show only on a terminal.
        size = sum(os.path.getsize(path) for path in args.logs if os.path.isfile(path)) or None
        with tqdm(total=size, desc="read", unit="B", unit_scale=True, leave=False, disable=None) as bar:
            log = Log(args.logs, stated_fields(args.field), args.time_format, bar.update)
            try:
                tape = stack.enter_context(record(log, settings))
            except OSError as error:  # the log's own are UserErrors by now
                raise UserError(f"cannot write temporary files: {error.strerror}; set TMPDIR") from None
        passes = None if settings.upstream_rate else PASSES
        with tqdm(total=passes, desc="replay", unit="pass", leave=False, disable=None) as bar:
            report = report_of(tape, log.skipped, log.notes(), bar.update)
        print(
            json.dumps(asdict(report), indent=2) if args.json else text_of(report, settings.defaults.max_ttl)
        )
        if args.plot:
            plot.save(args.plot, report, tape)
    return 0

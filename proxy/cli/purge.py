"""`bestby purge`."""

import argparse
import sys

from proxy.cli import remote
from proxy.config import Settings
from proxy.errors import UserError

_KINDS = {
    "url": ("URL", "One URL or path, with every variant of it. It may hold {placeholders}, or end in *"),
    "prefix": ("PATH", "Every URL that starts with this"),
    "route": ("TEMPLATE", "Every URL of a route, named as in the metrics"),
    "tag": ("TAG", "Every response with this Surrogate-Key or Cache-Tag"),
    "group": ("GROUP", "Every response with this name in Cache-Groups"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("urls", nargs="*", metavar="URL", help="The same as --url")
    for kind, (metavar, text) in _KINDS.items():
        parser.add_argument(f"--{kind}", action="append", default=[], metavar=metavar, help=text)
    text = "Expire the content, but keep it to stand in if the upstream fails"
    parser.add_argument("--soft", action="store_true", help=text)


def run(args: argparse.Namespace, settings: Settings) -> int:
    args.url += args.urls
    wanted = {kind: getattr(args, kind) for kind in _KINDS if getattr(args, kind)}
    if not wanted:
        raise UserError("name something to purge: a URL, --prefix, --route, --tag or --group")
    status, answer = remote.post(settings, "/purge", wanted | {"soft": True} if args.soft else wanted)
    for problem in ("warning", "error"):
        if problem in answer:
            print(f"bestby: {answer[problem]}", file=sys.stderr)
    if status != 200:
        return 1
    print("purged:", ", ".join(f"{count} by {kind}" for kind, count in answer["purged"].items()))
    return 0

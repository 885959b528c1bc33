"""`bestby advice`: the status page's advice, for those who cannot open the page."""

import argparse
import json
import textwrap
from collections.abc import Iterator
from typing import Any

from proxy.cli import remote
from proxy.config import Settings

_WIDTH = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="Print a list of route, kind, text and config")


def _printable(text: str) -> str:
    """Names in advice come from traffic, and must not steer the terminal."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def _lines(advice: dict[str, Any]) -> Iterator[str]:
    """The words are YAML comments, so a copy that takes them along still loads."""
    yield f"# {_printable(advice['route'])} ({advice['kind']})"
    for paragraph in advice["text"].split("\n"):
        for line in textwrap.wrap(
            _printable(paragraph), _WIDTH, break_long_words=False, break_on_hyphens=False
        ):
            yield f"#   {line}"
    yield from (f"  {line}" for line in advice["config"].splitlines())


def run(args: argparse.Namespace, settings: Settings) -> int:
    routes = remote.get(settings, "/status?span=24h")["routes"]
    busiest_first = sorted(routes, key=lambda route: -route["calls"])
    found = [{"route": route["name"], **advice} for route in busiest_first for advice in route["advice"]]
    if args.json:
        print(json.dumps(found, indent=2))
    elif found:
        print("\n\n".join("\n".join(_lines(advice)) for advice in found))
    else:
        requests = sum(route["requests"] for route in routes)
        print(f"# No advice, after {requests:,.0f} requests.")
    return 0

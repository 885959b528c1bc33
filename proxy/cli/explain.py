"""`bestby explain`."""

import argparse
import json
from collections.abc import Iterator
from typing import Any

from proxy.cli import remote
from proxy.config import Settings

_UNITS = (("d", 86400.0), ("h", 3600.0), ("m", 60.0), ("s", 1.0))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="A URL or a path, as a client would request it")
    text = "A request header. As with curl, Accept: */* is sent unless given; 'Accept:' removes it"
    parser.add_argument("-H", "--header", action="append", default=[], metavar="'NAME: VALUE'", help=text)
    parser.add_argument("-X", "--method", help="The request's method (default: GET, or POST with --data)")
    parser.add_argument("-d", "--data", default="", metavar="BODY", help="The request's body")
    parser.add_argument("--json", action="store_true", help="Print the answer as JSON")


def run(args: argparse.Namespace, settings: Settings) -> int:
    headers = [line for line in args.header if not line.rstrip().endswith(":") or line.count(":") > 1]
    if not any(line.lower().startswith("accept:") for line in args.header):
        headers.append("Accept: */*")
    method = args.method or ("POST" if args.data else "GET")
    question = {"url": args.url, "method": method, "header": headers, "body": args.data}
    _, answer = remote.post(settings, "/explain", question)
    if args.json:
        print(json.dumps(answer, indent=2))
        return 0
    for label, text in _lines(answer):
        print(f"{label:<10}{''.join(c if c.isprintable() else '?' for c in text)}")
    return 0


def _duration(seconds: float) -> str:
    unit, size = next(((unit, size) for unit, size in _UNITS if seconds >= 2 * size), ("ms", 0.001))
    return f"{seconds / size:.3g}{unit}" if seconds / size < 999 else f"{seconds / size:.0f}{unit}"


def _every(rate: float) -> str:
    return _duration(1 / rate) if rate > 1e-12 else "never"


def _lines(answer: dict[str, Any]) -> Iterator[tuple[str, str]]:
    route, key, entry = answer["route"], answer["key"], answer["entry"]
    reason = f" ({answer['reason']})" if answer["reason"] else ""
    yield "Verdict", f"{answer['verdict']}{reason}: {answer['why']}"
    origin = "automatic" if route["automatic"] else "configured"
    terms = f"mode {route['mode']}, budget {route['budget'] * 100:g}%, {route['policy']}"
    yield "Route", f"{route['name']} ({origin}; {terms})"
    if key:
        yield "Key", f"{key['method']} {key['upstream']}{key['target']}"
        for name, why in key["headers"].items():
            yield "", f"+ {name} ({why})"
        if key["ignored_headers"]:
            yield "", f"not in the key: {', '.join(key['ignored_headers'])}"
    if answer["other_variants"]:
        yield "Variants", f"{answer['other_variants']} stored here for other headers"
    if entry:
        rate = entry["change_rate"]
        yield "Entry", f"status {entry['status']}, {entry['bytes']} bytes, age {_duration(entry['age'])}"
        yield "TTL", f"{_duration(entry['ttl'])}, bounded by {entry['bound']}"
        spread = f"90% interval {_every(rate['high'])} to {_every(rate['low'])}"
        yield "Changes", f"about every {_every(rate['estimate'])} ({spread})"
        seen = [
            f"{'changed' if each['changed'] else 'same'} after {_duration(each['interval'])}"
            for each in entry["observations"]
        ]
        yield "Observed", ", ".join(seen) or "no refresh yet"
    if quota := answer.get("quota"):  # an older instance may be answering
        left = f"{quota['remaining']} of {quota['calls']} calls in {_duration(quota['seconds'])} are left"
        yield "Quota", f"{left}, by {'its headers' if quota['source'] == 'headers' else 'upstream_rate'}"
        if quota["binds"]:
            needed = quota["needed_calls"]
            yield "", "it bounds TTLs" + (f"; about {needed} calls would hold the budget" if needed else "")
    for advice in answer["advice"]:
        yield "Advice", advice["text"]
        for line in advice["config"].splitlines():
            yield "", f"  {line}"

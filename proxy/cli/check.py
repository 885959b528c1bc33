"""`bestby check`: reads the settings as `serve` would, and starts nothing."""

import argparse
import json
import os
import re

from proxy.config import Settings
from proxy.config.files import check_files
from proxy.config.openapi import read_description
from proxy.config.openapi_routes import config_for
from proxy.config.route_table import RouteTable
from proxy.config.schema import json_schema
from proxy.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [--schema | --openapi FILE] [more settings]"
    parser.add_argument("file", nargs="?", metavar="FILE", help="The YAML file; the same as --config")
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument("--schema", action="store_true", help="Print the file's JSON Schema, for editors")
    text = "Print routes and credential headers for an OpenAPI description, in JSON or YAML"
    instead.add_argument("--openapi", metavar="FILE", help=text)


def run(args: argparse.Namespace, settings: Settings) -> int:
    if args.schema:
        print(json.dumps(json_schema(), indent=2))
        return 0
    if args.openapi:
        if re.match("(?i)https?://", args.openapi):
            raise UserError("--openapi takes a file; download the description first")
        path = "/dev/stdin" if args.openapi == "-" else args.openapi
        print(config_for(read_description(path), settings))
        return 0
    path = args.file or args.config or os.environ.get("BESTBY_CONFIG")
    if not path and settings.upstream is None:
        raise UserError("nothing to check: name a config file")
    check_files(settings)
    table = RouteTable(rule.path for rule in settings.routes)
    for rule in settings.routes:
        if hider := table.hider(rule.path):
            print(f"warning: the route {rule.path} is never reached, because {hider} comes first")
    upstream = settings.upstream or "none yet, so serve needs --upstream"
    count = len(settings.routes)
    print(f"{path or 'settings'}: valid")
    print(f"upstream: {upstream}")
    if settings.upstream_rate:
        print(f"upstream rate: {settings.upstream_rate}")
    if settings.upstream_proxy:
        print(f"upstream proxy: {settings.upstream_proxy}")
    if settings.upstream_headers:
        print("upstream headers:", ", ".join(header.name.decode() for header in settings.upstream_headers))
    print(f"store: {f'Redis ({settings.redis})' if settings.redis else 'memory'}")
    print(f"mode: {settings.defaults.mode}, budget {settings.defaults.budget * 100:g}%, {count} route(s)")
    for rule in settings.routes:
        changed = {n: v for n, v in vars(rule.settings).items() if v != getattr(settings.defaults, n)}
        print(f"  {rule.path}", *(f"{name}={json.dumps(value)}" for name, value in changed.items()))
    return 0

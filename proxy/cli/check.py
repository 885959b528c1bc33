"""`bestby check`: reads the settings as `serve` would, and starts nothing."""

import argparse
import json
import os
import re

from proxy.config import Settings
from proxy.config.files import check_files
from proxy.config.patterns import path_template
from proxy.config.schema import json_schema
from proxy.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [--schema] [more settings]"
    parser.add_argument("file", nargs="?", metavar="FILE", help="The YAML file; the same as --config")
    parser.add_argument("--schema", action="store_true", help="Print the file's JSON Schema, for editors")


def run(args: argparse.Namespace, settings: Settings) -> int:
    if args.schema:
        print(json.dumps(json_schema(), indent=2))
        return 0
    path = args.file or args.config or os.environ.get("BESTBY_CONFIG")
    if not path and settings.upstream is None:
        raise UserError("nothing to check: name a config file")
    check_files(settings)
    for at, rule in enumerate(settings.routes):
        sample = re.sub(r"\{\w+\}|\*", "\0", rule.path.replace("/**", "/\0" * 20))
        if hider := next((r for r in settings.routes[:at] if path_template(r.path).fullmatch(sample)), None):
            print(f"warning: the route {rule.path} is never reached, because {hider.path} comes first")
    upstream = settings.upstream or "none yet, so serve needs --upstream"
    count = len(settings.routes)
    print(f"{path or 'settings'}: valid")
    print(f"upstream: {upstream}")
    print(f"store: {f'Redis ({settings.redis})' if settings.redis else 'memory'}")
    print(f"mode: {settings.defaults.mode}, budget {settings.defaults.budget * 100:g}%, {count} route(s)")
    for rule in settings.routes:
        changed = {n: v for n, v in vars(rule.settings).items() if v != getattr(settings.defaults, n)}
        print(f"  {rule.path}", *(f"{name}={json.dumps(value)}" for name, value in changed.items()))
    return 0

"""Parses the command line and runs a command. Only the chosen command's module is imported."""

import argparse
import difflib
import importlib
import os
import sys
from collections.abc import Collection, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple, NoReturn

from proxy import logs
from proxy.config import Settings, load
from proxy.config.settings import SPECS
from proxy.config.values import HEADER_LINES, SWITCH
from proxy.errors import UserError


class Command(NamedTuple):
    help: str
    settings: Collection[str]  # those that it takes as flags


_ADMIN = ("admin", "admin_token", "admin_token_file")
_MODEL = ("budget", "policy", "min_ttl", "max_ttl", "jitter", "audits")
COMMANDS = {
    "serve": Command("Run the proxy", SPECS),
    "demo": Command("Watch it learn, in front of a bundled API", ("listen", "admin", "redis", *_MODEL)),
    "check": Command("Validate a config file", SPECS),
    "replay": Command("See what it would do on a request log", (*_MODEL, "upstream_rate")),
    "explain": Command("Ask a running proxy why a URL is or is not cached", _ADMIN),
    "purge": Command("Purge a running proxy by URL, prefix, route or tag", _ADMIN),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message} (see {self.prog} --help)")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = _Parser(prog="bestby", description="A caching reverse proxy that takes a staleness budget.")
    parser.add_argument("--version", action="version", version=f"bestby {version('bestby')}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, command in COMMANDS.items():
        options = commands.add_parser(name, help=command.help, description=command.help, allow_abbrev=False)
        if name != chosen:
            continue
        module = importlib.import_module(f"proxy.cli.{name}")
        module.add_arguments(options)
        options.set_defaults(run=module.run)
        group = options.add_argument_group("settings", "Flags beat BESTBY_* variables, which beat the file.")
        group.add_argument("--config", metavar="FILE", help="A YAML file of settings and routes")
        for setting in command.settings:
            spec = SPECS[setting]
            text = spec.help + (f" (default: {spec.default})" if spec.default else "")
            flags, form = [_flag(setting)], dict[str, Any]()
            if spec.kind is SWITCH:
                form = {"nargs": "?", "const": "true"}
            elif spec.kind is HEADER_LINES:
                flags, form = [*flags, "--upstream-header"], {"action": "append"}
            group.add_argument(*flags, metavar=spec.kind.metavar, help=text.replace("%", "%%"), **form)
    return parser


def _run(arguments: Sequence[str]) -> int:
    parser = _parser(arguments[0] if arguments else None)
    args, unknown = parser.parse_known_args(arguments)
    if args.command is None and not unknown:
        parser.print_help()
        return 2
    if unknown:
        if getattr(args, "upstream_headers", None) and not unknown[0].startswith("--"):
            raise UserError("--upstream-headers: put 'Name: value' in quotes")  # the stray word may be a key
        name = unknown[0].partition("=")[0]
        flags = map(_flag, COMMANDS[args.command].settings) if args.command else ()
        near = difflib.get_close_matches(name, [*flags, "--config"], n=1, cutoff=0.75)
        raise UserError(f"unknown argument {name!r}" + (f"; did you mean {near[0]}?" if near else ""))

    def read_settings() -> Settings:
        given = {name: getattr(args, name) for name in COMMANDS[args.command].settings}
        flags = {name: text for name, text in given.items() if text is not None}
        return load(flags, os.environ, getattr(args, "file", None) or args.config)

    args.read_settings = read_settings
    return int(args.run(args, read_settings()))


def main(arguments: Sequence[str] | None = None) -> int:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # scipy would start a thread for every core
    logs.configure("warning", "text")
    try:
        return _run(sys.argv[1:] if arguments is None else arguments)
    except UserError as error:
        text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(error))
        print(f"bestby: {text}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141

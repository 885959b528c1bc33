"""`bestby serve`: runs the proxy until a signal ends it."""

import argparse
import asyncio
import signal
import sys
from collections.abc import Callable

import uvloop

from proxy import logs
from proxy.cli import garbage
from proxy.cli.app import App
from proxy.cli.descriptors import within_file_limit
from proxy.config import Settings
from proxy.config.files import check_files
from proxy.errors import UserError

_THIS_HOST = {"127.0.0.1", "localhost", "0.0.0.0", "::", ""}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s --upstream URL [--redis URL] [--budget SHARE] [--config FILE] [more settings]"


def run(args: argparse.Namespace, settings: Settings) -> int:
    if settings.upstream is None:
        raise UserError("no upstream: give --upstream URL, BESTBY_UPSTREAM, or upstream in the config file")
    target = settings.upstream.address
    for name, own in (("listen", settings.listen), ("admin", settings.admin)):
        same_port = own.port == target.port and own.path == target.path
        if own == target or (same_port and {own.host, target.host} <= _THIS_HOST):
            raise UserError(f"the upstream is bestby's own address, {target}; change --{name}")
    check_files(settings)
    _warn_of_namesakes(settings)
    prepare_process()
    fitted = within_file_limit(settings)
    if fitted != settings:
        logs.warning(
            "the open-file limit is low, so fewer connections are allowed",
            max_connections=fitted.max_connections,
            max_upstream_requests=fitted.max_upstream_requests,
        )
    uvloop.run(_serve(fitted, lambda: within_file_limit(args.read_settings())))
    return 0


def _warn_of_namesakes(settings: Settings) -> None:
    """Entries are keyed by the upstream's URL, and on loopback many applications have the same one."""
    remote_redis = settings.redis is not None and not all(node.is_loopback for node in settings.redis.nodes)
    local_upstream = settings.upstream is not None and settings.upstream.address.is_loopback
    if remote_redis and local_upstream and settings.redis_prefix == Settings.redis_prefix:
        logs.warning(
            "set redis_prefix, or another application with this upstream URL may share these entries"
        )


def prepare_process() -> None:
    import scipy.special  # noqa: F401  # now, rather than while the first request waits

    garbage.restrain()
    sys.setswitchinterval(0.0005)  # how long a thread that decodes a large body can keep the loop waiting


async def _serve(settings: Settings, read_settings: Callable[[], Settings]) -> None:
    app, loop = App(settings), asyncio.get_running_loop()
    stops: asyncio.Queue[None] = asyncio.Queue()

    def reload() -> None:
        if app.reload(read_settings):
            logs.configure(app.settings.log_level, app.settings.log_format)

    loop.add_signal_handler(signal.SIGHUP, reload)
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stops.put_nowait, None)
    await app.start()
    try:
        await stops.get()
        # A second signal cuts the drain short.
        waits = [asyncio.create_task(app.drain()), asyncio.create_task(stops.get())]
        await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        for task in waits:
            task.cancel()
    finally:
        await app.close()
    logs.info("stopped")

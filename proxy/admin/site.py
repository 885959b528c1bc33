"""The admin listener's routes."""

import asyncio
import json
import logging
import re
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import generate_latest

from proxy import metrics
from proxy.admin import guard
from proxy.admin.explain import Explainer
from proxy.admin.process import Process
from proxy.admin.purge import KINDS, Purger
from proxy.admin.status import Status
from proxy.config.files import admin_token
from proxy.engine.routes import Routes
from proxy.errors import UserError
from proxy.metrics import ProcessStats
from proxy.rules.keys import text_bytes

_TOKEN = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_EVERY_RESPONSE = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def _error(status: int, text: str) -> web.Response:
    response = web.json_response({"error": text}, status=status)
    if status == 401:
        response.headers.extend([("WWW-Authenticate", f'{s} realm="bestby"') for s in ("Bearer", "Basic")])
    return response


async def _json_object(request: web.Request, known: tuple[str, ...]) -> dict[str, Any]:
    # A page cannot send this type to another origin without a preflight, which is never granted.
    if request.content_type != "application/json":
        raise UserError("send a JSON object, with Content-Type: application/json")
    try:
        body = json.loads(await request.read())
    except (ValueError, RecursionError):
        raise UserError("the body is not valid JSON") from None
    if not isinstance(body, dict) or not body or not body.keys() <= set(known):
        raise UserError(f"expected a JSON object whose members are among: {', '.join(known)}")
    return body


def _texts(body: dict[str, Any], name: str) -> list[str]:
    value = body.get(name, [])
    texts = value if isinstance(value, list) else [value]
    if not all(isinstance(text, str) and text and text.isprintable() for text in texts):
        raise UserError(f"{name}: expected printable text that is not empty, or a list of such")
    return texts


def _header(line: str) -> tuple[bytes, bytes]:
    name, colon, value = line.partition(":")
    if not colon or not _TOKEN.fullmatch(name):
        raise UserError("header: expected 'Name: value'")
    return name.encode(), text_bytes(value.strip())


class Admin:
    def __init__(
        self,
        process: Process,
        routes: Routes,
        stats: ProcessStats,
        status: Status,
        explainer: Explainer,
        purger: Purger,
    ) -> None:
        self.token = admin_token(process.settings)
        self.status = status
        self._process, self._explainer, self._purger = process, explainer, purger
        self._registry = metrics.registry(routes.stats, stats, process.gauges)
        site = web.Application(middlewares=[self._guarded])
        site.router.add_get("/", self.status.page)
        site.router.add_get("/status", self.status.data)
        site.router.add_get("/metrics", self._metrics)
        site.router.add_get("/healthz", self._health)
        site.router.add_get("/readyz", self._ready)
        site.router.add_get("/explain", self._explain)
        site.router.add_post("/explain", self._explain)
        site.router.add_post("/purge", self._purge)
        self.runner = web.AppRunner(site, access_log=None, keepalive_timeout=75, shutdown_timeout=1)
        logging.getLogger("aiohttp.server").addFilter(_is_our_fault)

    @web.middleware
    async def _guarded(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        refusal = guard.refusal(request, self._process.settings.admin.is_loopback, self.token)
        try:
            response = _error(*refusal) if refusal else await handler(request)
        except UserError as error:
            response = _error(400, str(error))
        response.headers.update(_EVERY_RESPONSE)
        return response

    async def _metrics(self, _: web.Request) -> web.Response:
        # The numbers are read here at once; writing out thousands of series is left to a thread.
        snapshot = metrics.Snapshot(self._registry)
        body = await asyncio.to_thread(generate_latest, snapshot)
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    async def _health(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _ready(self, _: web.Request) -> web.Response:
        """Neither Redis nor the upstream counts: taking the pod out of service would mend neither."""
        return (
            web.Response(text="ready\n")
            if self._process.ready
            else web.Response(status=503, text="draining\n")
        )

    async def _explain(self, request: web.Request) -> web.Response:
        known = ("url", "method", "header", "body")
        if request.method == "POST":
            given = await _json_object(request, known)
        else:
            given = {name: request.query.getall(name) for name in known if name in request.query}
        urls, methods = _texts(given, "url"), _texts(given, "method") or ["GET"]
        if len(urls) != 1 or not _TOKEN.fullmatch(methods[0]):
            raise UserError("give one url, and optionally a method and headers")
        body = given.get("body", "") if request.method == "POST" else request.query.get("body", "")
        if not isinstance(body, str):
            raise UserError("body: expected text")
        headers = [_header(line) for line in _texts(given, "header")]
        sent = body.encode(errors="replace")
        return web.json_response(await self._explainer.explain(methods[0].upper(), urls[0], headers, sent))

    async def _purge(self, request: web.Request) -> web.Response:
        body = await _json_object(request, (*KINDS, "soft"))
        if not isinstance(soft := body.get("soft", False), bool):
            raise UserError("soft: expected true or false")
        purged = await self._purger.purge(
            {kind: texts for kind in KINDS if (texts := _texts(body, kind))}, soft
        )
        result: dict[str, Any] = {"purged": purged.counts, "shared": purged.shared}
        if purged.warnings:
            result["warning"] = "; ".join(purged.warnings)
        if not purged.shared:
            result["error"] = "purged on this instance only: Redis is away, and will be told when it is back"
        return web.json_response(result, status=200 if purged.shared else 503)


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A malformed request to the admin listener is answered with 400, and is not worth a log line."""
    return not (record.exc_info and getattr(record.exc_info[1], "code", None) == 400)

"""Invalidates what a write has changed (RFC 9111 §4.4), or an operator has purged."""

import asyncio

from proxy.config import Mode
from proxy.engine.routes import Routes
from proxy.engine.shadow import Shadow
from proxy.metrics import ProcessStats
from proxy.rules.fields import Fields
from proxy.rules.paths import referenced_target
from proxy.rules.request import Request
from proxy.store.purges import Purges


class Invalidation:
    """Each future's result is whether every instance will hear of it."""

    def __init__(self, purges: Purges, shadow: Shadow, routes: Routes, stats: ProcessStats) -> None:
        self._purges, self._shadow, self._routes, self._stats = purges, shadow, routes, stats

    def of_urls(self, resources: set[bytes]) -> "asyncio.Future[bool]":
        for resource in resources:
            self._shadow.invalidate(resource)
        return self._purges.invalidate(resources)

    def of_write(self, request: Request, response_fields: Fields) -> "asyncio.Future[bool] | None":
        urls = [request.url]
        for name in (b"location", b"content-location"):
            if name in response_fields:
                host = request.fields.get(b"host", b"").decode("latin-1")
                if target := referenced_target(response_fields[name].decode("latin-1"), request.target, host):
                    urls.append(self._routes.reader.url(target))
        written = {url.resource for url in urls if url.route.settings.mode is not Mode.BYPASS}
        if not written:
            return None
        self._stats.purges["write"] += 1
        return self.of_urls(written)

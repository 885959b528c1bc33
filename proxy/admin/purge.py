"""An operator's purges, from the words they are asked in to the store."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from proxy import logs
from proxy.config.addresses import UpstreamUrl
from proxy.engine.invalidation import Invalidation
from proxy.engine.routes import Routes
from proxy.errors import UserError
from proxy.metrics import ProcessStats
from proxy.rules.paths import typed_target
from proxy.store.bans import prefix_ban, route_ban, tag_ban
from proxy.store.purges import Purges
from proxy.tasks import Tasks

KINDS = ("url", "prefix", "route", "tag")
_MOST = 1000


@dataclass
class Purger:
    routes: Routes
    invalidation: Invalidation
    purges: Purges
    tasks: Tasks
    stats: ProcessStats
    upstream: UpstreamUrl

    async def purge(self, wanted: Mapping[str, Sequence[str]]) -> bool:
        """Checks every item first. Returns whether every instance will hear."""
        if not 0 < sum(map(len, wanted.values())) <= _MOST:
            raise UserError(f"name between 1 and {_MOST} things to purge")
        targets = [typed_target(url, self.upstream) for url in wanted.get("url", ())]
        bans = [prefix_ban(typed_target(prefix, self.upstream)) for prefix in wanted.get("prefix", ())]
        bans += [*map(route_ban, wanted.get("route", ())), *map(tag_ban, wanted.get("tag", ()))]
        resources = {self.routes.reader.url(target).resource for target in targets}
        counts = {kind: len(items) for kind, items in wanted.items()}
        # In a task of its own, so that a caller who hangs up cannot stop it half-way.
        return await asyncio.shield(self.tasks.spawn(self._purge(resources, bans, counts)))

    async def _purge(self, resources: set[bytes], bans: list[bytes], counts: dict[str, int]) -> bool:
        self.stats.purges.update(counts)
        shared = not resources or await self.invalidation.of_urls(resources)
        shared = (not bans or await self.purges.ban(bans)) and shared
        logs.info("purged", shared=shared, **counts)
        return shared

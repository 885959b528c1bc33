"""An operator's purges, from the words they are asked in to the store."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from proxy import logs
from proxy.config.addresses import UpstreamUrl
from proxy.config.targets import read_purge
from proxy.engine.invalidation import Invalidation
from proxy.engine.routes import Routes
from proxy.errors import UserError
from proxy.metrics import ProcessStats
from proxy.rules.paths import typed_target
from proxy.store.bans import SOFT, group_ban, prefix_ban, route_ban, tag_ban, url_ban
from proxy.store.purges import Purges
from proxy.tasks import Tasks

KINDS = ("url", "prefix", "route", "tag", "group")
_MOST = 1000


class Purged(NamedTuple):
    counts: dict[str, int]  # of the targets, by kind
    shared: bool  # every instance will hear of it
    warnings: list[str]


@dataclass
class Purger:
    routes: Routes
    invalidation: Invalidation
    purges: Purges
    tasks: Tasks
    stats: ProcessStats
    upstream: UpstreamUrl

    async def purge(self, wanted: Mapping[str, Sequence[str]], soft: bool) -> Purged:
        """Checks every item first. What is purged softly may still stand in for a failure."""
        if not 0 < sum(map(len, wanted.values())) <= _MOST:
            raise UserError(f"name between 1 and {_MOST} things to purge")
        reader = self.routes.reader
        read = read_purge(wanted, reader.router.table, self.routes.states, self.upstream.base)
        targets = defaultdict(list, read.targets)
        resources = {reader.url(typed_target(url, self.upstream)).resource for url in targets["url"]}
        bans = [prefix_ban(typed_target(prefix, self.upstream)) for prefix in targets["prefix"]]
        bans += [
            *map(route_ban, targets["route"]),
            *map(tag_ban, targets["tag"]),
            *map(group_ban, targets["group"]),
        ]
        if soft:
            bans, resources = [SOFT + ban for ban in (*bans, *map(url_ban, resources))], set()
        counts = {kind: len(items) for kind, items in read.targets.items()}
        # In a task of its own, so that a caller who hangs up cannot stop it half-way.
        shared = await asyncio.shield(self.tasks.spawn(self._purge(resources, bans)))
        self.stats.purges.update(counts)
        logs.info("purged", shared=shared, soft=soft, **counts)
        return Purged(counts, shared, read.warnings)

    async def _purge(self, resources: set[bytes], bans: list[bytes]) -> bool:
        shared = not resources or await self.invalidation.of_urls(resources)
        return (not bans or await self.purges.ban(bans)) and shared

"""An operator's purges, from the words they are asked in to the store."""

from collections.abc import Coroutine, Mapping, Sequence
from typing import Any

from proxy import logs
from proxy.engine.engine import Engine
from proxy.errors import UserError
from proxy.rules.paths import typed_target
from proxy.store.bans import prefix_ban, route_ban, tag_ban

KINDS = ("url", "prefix", "route", "tag")
_MOST = 1000


def prepare(engine: Engine, wanted: Mapping[str, Sequence[str]]) -> Coroutine[Any, Any, bool]:
    """Checks every item first. The result purges them, and returns whether every instance will hear."""
    cache = engine.cache
    if not 0 < sum(map(len, wanted.values())) <= _MOST:
        raise UserError(f"name between 1 and {_MOST} things to purge")
    targets = [typed_target(url, cache.upstream.url) for url in wanted.get("url", ())]
    bans = [prefix_ban(typed_target(prefix, cache.upstream.url)) for prefix in wanted.get("prefix", ())]
    bans += [*map(route_ban, wanted.get("route", ())), *map(tag_ban, wanted.get("tag", ()))]
    resources = {cache.routes.reader.url(target).resource for target in targets}

    async def purge() -> bool:
        counts = {kind: len(items) for kind, items in wanted.items()}
        cache.stats.purges.update(counts)
        shared = not resources or await engine.passing.invalidate(resources)
        shared = (not bans or await cache.store.ban(bans)) and shared
        logs.info("purged", shared=shared, **counts)
        return shared

    return purge()

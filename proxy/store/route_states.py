"""What the fleet has learned of its routes, as it lies in Redis."""

from typing import NamedTuple

from proxy.rules.keys import digest, text_bytes
from proxy.store.lua import routes as scripts
from proxy.store.redis.link import Link


class StoredState(NamedTuple):
    revision: bytes
    data: bytes | None


class RouteStates:
    """A reply of None means that Redis is away."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._writes = 0

    def _key(self, name: str) -> bytes:
        return b"%b:route:%b" % (self._link.meta, digest([text_bytes(name)]).hex().encode())

    async def read(self, name: str) -> StoredState | None:
        reply = await self._link.call(scripts.SWAP, self._key(name))
        return reply and StoredState(reply[0], reply[1] or None)

    async def replace(self, name: str, revision: bytes, data: bytes) -> bool:
        """Fails if another instance has written since `revision` was read."""
        self._writes += 1
        successor = b"%b%x" % (self._link.instance, self._writes)
        reply = await self._link.call(scripts.SWAP, self._key(name), revision, successor, data, slow=True)
        return reply is not None and bool(reply[0] == successor)

    async def share_wild(self, new: set[str]) -> set[str] | None:
        """Add places where automatic templates became `{id}`, and return all of them."""
        key = self._link.meta + b":wild"
        reply = await self._link.call(scripts.WILD, key, *map(text_bytes, new), slow=True)
        return None if reply is None else {place.decode(errors="replace") for place in reply}

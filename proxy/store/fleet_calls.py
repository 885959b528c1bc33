"""The calls that the fleet has made under `upstream_rate`, and the instances that share it."""

import math

from proxy.store.lua import calls as scripts
from proxy.store.redis.link import Link

_MICROSECONDS = 1_000_000
_DEMAND_SCALE = 1000  # scripts return whole numbers

Slices = list[tuple[float, int]]


class FleetCalls:
    """A reply of None means that Redis is away. Slices are pairs of an age and a number of calls."""

    def __init__(self, link: Link) -> None:
        self._link = link

    @property
    def reachable(self) -> bool:
        return self._link.usable

    async def take(
        self, width: float, span: float, ceiling: tuple[int, int], known: Slices
    ) -> tuple[bool, Slices] | None:
        times = (math.ceil(width * _MICROSECONDS), math.ceil(span * _MICROSECONDS))
        pairs = (number for age, calls in known for number in (int(age * _MICROSECONDS), calls))
        # Instances whose rates have other periods, as during a change of the setting, count apart.
        ledger = b"%b:calls:%d" % (self._link.meta, times[0])
        reply = await self._link.call(scripts.TAKE, ledger, *times, *ceiling, *pairs)
        if reply is None:
            return None
        slices = [(age / _MICROSECONDS, calls) for age, calls in zip(reply[1::2], reply[2::2], strict=True)]
        return bool(reply[0]), slices

    async def attend(self, demand: float) -> tuple[int, float] | None:
        link = self._link
        roll = link.meta + b":callers"
        reply = await link.call(scripts.ATTEND, roll, link.instance, int(demand * _DEMAND_SCALE), slow=True)
        return None if reply is None else (reply[0], reply[1] / _DEMAND_SCALE)

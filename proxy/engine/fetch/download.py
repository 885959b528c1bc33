"""Reads the rest of a body that is to be stored, without making anybody wait too long for it."""

import asyncio
from collections.abc import Callable
from dataclasses import replace

from proxy.buffers import SMALL, BufferBudget
from proxy.engine.fetch.bodies import BodyCollector
from proxy.engine.fetch.leader import Leader
from proxy.engine.fetch.outcomes import Streaming
from proxy.engine.response import UpstreamResponse

_LEADER_PATIENCE = 0.05  # with a body that is still arriving, before the leader gets it as a stream
_WAITER_PATIENCE = 2.0  # with a body of no stated length, which may be endless


class Downloader:
    def __init__(self, budget: BufferBudget, flight_timeout: float) -> None:
        self.budget, self._flight_timeout = budget, flight_timeout

    async def complete(
        self, response: UpstreamResponse, leader: Leader, may_be_endless: Callable[[], None]
    ) -> bool:
        """Make `response.body` whole. If it does not fit, the response stays a stream, and this is False."""
        stated_length = int(response.fields.get(b"content-length", 0))
        if max(stated_length, len(response.body)) > self.budget.largest:
            return False
        if response.rest is None:
            return True
        if stated_length > max(SMALL, self.budget.left):
            return False
        collector = BodyCollector(response.body, response.rest, self.budget, stated_length)
        response.body, response.rest = b"", None

        def stream_to_leader() -> None:
            if leader.waiting:
                leader.give(Streaming(replace(response, rest=collector.reader())))

        loop = asyncio.get_running_loop()
        timers = [loop.call_later(_LEADER_PATIENCE, stream_to_leader)]
        if b"content-length" not in response.fields:
            collector.drop_if_unread(after=self._flight_timeout)
            timers.append(loop.call_later(_WAITER_PATIENCE, may_be_endless))
        try:
            body = await collector.collect()
        finally:
            for timer in timers:
                timer.cancel()
        if body is not None:
            response.body = body
        elif not collector.has_reader:
            response.rest = collector
        return body is not None

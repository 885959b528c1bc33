"""Hands a fetch's outcome to the request that started it, if that is still there."""

import asyncio

from proxy.engine.fetch.outcomes import LeaderOutcome, discard


class Leader:
    __slots__ = ("_future",)

    def __init__(self, present: bool) -> None:
        """A background refresh has none present."""
        self._future: asyncio.Future[LeaderOutcome] | None = asyncio.Future() if present else None

    @property
    def waiting(self) -> bool:
        return self._future is not None and not self._future.done()

    def give(self, outcome: LeaderOutcome) -> None:
        """Only the first outcome reaches it."""
        if self._future is not None and not self._future.done():
            self._future.set_result(outcome)
        else:
            discard(outcome)

    async def outcome(self) -> LeaderOutcome:
        assert self._future is not None
        try:
            return await self._future
        except asyncio.CancelledError:
            # The client left after the outcome was given, but before this task ran again.
            if not self._future.cancelled():
                discard(self._future.result())
            raise

"""Single flight: many callers wait for one piece of work. It knows nothing of caching."""

import asyncio
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from proxy.tasks import settle

T = TypeVar("T")


class Flight(Generic[T]):
    __slots__ = ("_key", "_open", "waiters")

    def __init__(self, flights: "_Open[T]", key: Hashable) -> None:
        self.waiters: list[asyncio.Future[T]] = []
        self._open, self._key = flights, key

    def join(self) -> "asyncio.Future[T]":
        waiter: asyncio.Future[T] = asyncio.Future()
        self.waiters.append(waiter)
        return waiter

    def release(self, result: T) -> None:
        """Give every waiter the result, and take no more. Only the first call counts."""
        flight, _ = self._open.get(self._key, (None, None))
        if flight is self:  # a successor may have taken its place
            del self._open[self._key]
        waiters, self.waiters = self.waiters, []
        for waiter in waiters:
            settle(waiter, result)


_Open = dict[Hashable, tuple[Flight[T], Callable[[], bool]]]


class Flights(Generic[T]):
    def __init__(self) -> None:
        self._open: _Open[T] = {}

    def __len__(self) -> int:
        return len(self._open)

    @property
    def waiters(self) -> int:
        return sum(len(flight.waiters) for flight, _ in self._open.values())

    def open(self, key: Hashable, is_obsolete: Callable[[], bool]) -> Flight[T]:
        """It takes the place of any earlier flight, whose waiters still get that one's result."""
        flight = Flight(self._open, key)
        self._open[key] = flight, is_obsolete
        return flight

    def find(self, key: Hashable) -> Flight[T] | None:
        """The flight that a newcomer may join."""
        if key not in self._open:
            return None
        flight, is_obsolete = self._open[key]
        return None if is_obsolete() else flight

"""What the demo API holds. Every item changes as a Poisson process, which the proxy is never told."""

import math
import random
from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    name: str
    items: int
    changes_every: float  # the mean seconds between one item's changes
    requests_per_second: float  # over all its items

    def path(self, number: int) -> str:
        return f"/{self.name}/{number}"


# Slower kinds have more items, so that each shows dozens of changes within a minute.
KINDS = (
    Kind("quotes", 6, 3.0, 130),
    Kind("stock", 24, 12.0, 160),
    Kind("products", 80, 60.0, 160),
    Kind("countries", 10, math.inf, 40),
)

# One route is metered, with too few calls for the budget.
METERED = Kind("rates", 3, 3.0, 12)
QUOTA_CALLS, QUOTA_SECONDS = 15, 5

# Two routes that need a setting before they can be cached, and so draw advice.
VOLATILE = "/report"
PERSONAL = "/account"


class Item:
    def __init__(self, changes_every: float, rng: random.Random, now: float) -> None:
        self._mean, self._rng = changes_every, rng
        self._version = 1
        self._next_change = now + self._gap()

    def _gap(self) -> float:
        return math.inf if math.isinf(self._mean) else self._rng.expovariate(1 / self._mean)

    def version(self, now: float) -> int:
        """`now` never goes back. When and how often it is asked has no bearing on the changes."""
        while self._next_change <= now:
            self._version += 1
            self._next_change += self._gap()
        return self._version


def create(rng: random.Random, now: float) -> dict[str, Item]:
    """Every item, by its path."""
    return {
        kind.path(number): Item(kind.changes_every, random.Random(rng.random()), now)
        for kind in (*KINDS, METERED)
        for number in range(1, kind.items + 1)
    }

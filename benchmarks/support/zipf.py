"""Key popularity."""

import random
from bisect import bisect
from itertools import accumulate


class Zipf:
    """Draws from range(keys); the key of rank k has the weight k^−exponent."""

    def __init__(self, keys: int, exponent: float, rng: random.Random) -> None:
        self._bounds = list(accumulate(rank**-exponent for rank in range(1, keys + 1)))
        self._random = rng.random

    def draw(self) -> int:
        return bisect(self._bounds, self._random() * self._bounds[-1], hi=len(self._bounds) - 1)

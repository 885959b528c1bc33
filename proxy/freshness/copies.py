"""One process's tally of the hits on one stored response."""

from enum import Enum


class Action(Enum):
    NONE = 0
    EARLY = 1
    AUDIT = 2


_NONE = Action.NONE


class Copy:
    __slots__ = ("ages", "booked", "due", "hits", "rate")

    def __init__(self, rate: float, due: float) -> None:
        self.rate = rate
        self.due = due
        self.hits = 0
        self.ages = 0.0
        self.booked = 0.0

    def hit(self, age: float) -> Action:
        self.hits += 1
        self.ages += age
        if age < self.due or self.hits < 3:
            return _NONE
        return Action.EARLY

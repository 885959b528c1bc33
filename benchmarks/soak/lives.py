"""What is known of one process from its start to its end: what was done to it, and what it reported."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from typing import NamedTuple


class Reading(NamedTuple):
    """One scrape, which the instance answered at some moment between `asked` and `answered`."""

    asked: float
    answered: float
    redis_up: bool
    outages: int
    pending_purges: int


@dataclass(eq=False)
class Life:
    name: str
    readings: list[Reading] = field(default_factory=list)
    freezes: list[tuple[float, float]] = field(default_factory=list)
    killed: float = math.inf
    first_shared: float = math.inf  # its first purge or write that Redis heard of

    def disturbed(self, start: float, end: float) -> bool:
        return self.killed <= end or any(began <= end and start <= ended for began, ended in self.freezes)

    def had_redis(self, start: float, end: float) -> bool | None:
        """None if that changed between the scrapes on either side, or there are none."""
        first = bisect_right(self.readings, start, key=lambda reading: reading.answered) - 1
        last = bisect_left(self.readings, end, key=lambda reading: reading.asked)
        if first < 0 or last == len(self.readings):
            return None
        before, after = self.readings[first], self.readings[last]
        steady = (before.redis_up, before.outages) == (after.redis_up, after.outages)
        return before.redis_up if steady else None

    def handed_in(self, since: float) -> float:
        """When Redis is known to have had the purges that were owed at `since`; infinite if never."""
        later = self.readings[bisect_left(self.readings, since, key=lambda reading: reading.asked) :]
        return next((each.answered for each in later if each.redis_up and not each.pending_purges), math.inf)

"""Estimates how many of the hits on each record were stale."""

import math
from collections import OrderedDict, deque

from proxy.freshness.audits import Audits
from proxy.freshness.feedback import Feedback
from proxy.freshness.goal import Goal
from proxy.freshness.hits import FREE_HITS, HitRecord
from proxy.freshness.tally import Kind, Tallies, Tally
from proxy.freshness.waves import Wave, Waves

_REVISABLE = 16  # changed copies that are judged again if they turn out to belong to a wave
_ACCURACY_MEMORY = 200.0
_MOST_ACCURACY = 3.0
_OWN_RATE = 2.5  # changes
_SWEEP = 16


def _stale_hits(record: HitRecord, waves: Waves, changed_by: float | None, accuracy: float) -> float:
    """Σ P(changed by the hit's age), given a change by the age `changed_by` if one was found."""
    if not record.hits:
        return 0.0

    def chance(age: float) -> float:
        # A key that did change was probably faster than forecast, and so changed sooner: the rate is
        # taken as exponentially distributed about the forecast.
        expected = accuracy * record.forecast.changes(age)
        return expected / (1 + expected)

    last, earlier = record.last if changed_by is None else min(record.last, changed_by), record.hits - 1
    stale = at_last = chance(last)
    if earlier:
        # Two Gauss points, for hits spread evenly about their mean age.
        mean = min(max(0.0, record.ages - record.last) / earlier, last)
        spread = min(mean, last - mean) * math.sqrt((1 - 1 / earlier) / 3)
        stale += earlier * (chance(mean - spread) + chance(mean + spread)) / 2
    spared = 1.0
    for wave in waves.between(record.born, record.born + (last if changed_by is None else changed_by)):
        # A weak wave is more often a busy spell than a moment, so its date counts for less.
        joined = wave.chance(record.affinity) * min(1.0, wave.reach) ** 2
        stale += spared * joined * _hits_after(record, wave) * (1 - at_last)
        spared *= 1 - joined
    if changed_by is not None:
        stale /= max(1 - spared + spared * chance(changed_by), 1e-300)
    return min(stale, record.hits)


def _hits_after(record: HitRecord, wave: Wave) -> float:
    struck = wave.at - record.born
    if record.unwarned and wave in record.unwarned:
        return record.hits - record.unwarned[wave] * struck / max(wave.declared - record.born, struck)
    return 1 + (record.hits - 1) * (1 - struck / record.last) if struck < record.last else 0.0


class Meter:
    """Books each copy's staleness. A booking may be revised, but `total` never falls."""

    def __init__(self, tallies: Tallies, waves: Waves, audits: Audits, feedback: Feedback) -> None:
        self.total = 0.0
        self._estimate = 0.0
        self._waves, self._audits, self._feedback = waves, audits, feedback
        self._tallies = tallies
        self._open: OrderedDict[HitRecord, None] = OrderedDict()
        self._opened = 0
        self._changed: deque[tuple[HitRecord, float]] = deque(maxlen=_REVISABLE)

    def open(self, record: HitRecord) -> None:
        self._open[record] = None
        self._opened += 1

    def close(
        self, goal: Goal, record: HitRecord, changed: bool | None, interval: float, audited: bool
    ) -> None:
        if record.closed:
            return
        record.closed = True
        self._open.pop(record, None)
        if changed is None or interval <= 0:
            self._guess(goal, record)
            return
        start, end, alone = record.born, record.born + interval, record.forecast.chance(interval)
        if not self._waves.between(start, end):
            self._accuracy(record).add(
                record.hits * changed, record.hits * alone, math.exp(-alone / _ACCURACY_MEMORY)
            )
        self._book(goal, record, self.stale_hits(record, interval) if changed else 0.0)
        if changed:
            if len(self._changed) == _REVISABLE:
                self._revise(goal, *self._changed[0])
            self._changed.append((record, interval))
        if audited:
            self._audits.record(changed, 0.0)
        if wave := self._waves.compared(start, end, changed, alone, record.affinity):
            for earlier, its_interval in self._changed:
                if self._waves.between(earlier.born, earlier.born + its_interval) == [wave]:
                    accuracy = self._accuracy(earlier)
                    accuracy.add(-min(earlier.hits, accuracy.amount), 0)
                self._revise(goal, earlier, its_interval)
        self.total = max(self.total, self._estimate)

    def sweep(self, goal: Goal, now: float) -> None:
        """Book some of the copies that expired long ago: their keys may never be requested again."""
        for _ in range(min(len(self._open), _SWEEP + self._opened)):
            record = next(iter(self._open))
            if now - record.born > 2 * record.ttl:
                del self._open[record]
                self._guess(goal, record)
            else:
                self._open.move_to_end(record)
        self._opened = 0

    def stale_hits(self, record: HitRecord, changed_by: float | None) -> float:
        return _stale_hits(
            record, self._waves, changed_by, min(self._accuracy(record).ratio(1.0), _MOST_ACCURACY)
        )

    def _accuracy(self, record: HitRecord) -> Tally:
        """Changes found per change foretold between waves, weighted by hits.

        Keys whose rate is still mostly its prior are checked apart, and those in waves apart again.
        """
        history = record.forecast.history
        return self._tallies[
            Kind.ACCURACY, 0 if history.changes > _OWN_RATE else 1 + (history.waves_joined > 1)
        ]

    def _revise(self, goal: Goal, record: HitRecord, interval: float) -> None:
        if self._waves.between(record.born, record.born + interval):
            self._book(goal, record, self.stale_hits(record, interval))

    def _guess(self, goal: Goal, record: HitRecord) -> None:
        if record.hits:
            self._book(goal, record, self.stale_hits(record, None))
            self.total = max(self.total, self._estimate)

    def _book(self, goal: Goal, record: HitRecord, modelled: float) -> None:
        stale = foretold = 0.0
        if modelled:
            stale = min(record.hits, modelled * self._audits.correction())
            # Staleness grows with age, so the hits that cannot be audited hold little of it.
            free = min(1.0, FREE_HITS * (FREE_HITS + 1) / (record.hits * (record.hits + 1)))
            foretold = modelled * (1 - free) * record.audit_chance
        if foretold != record.foretold:
            self._audits.record(False, foretold - record.foretold)
        if record.level is not None:
            self._feedback.served(goal, record.level, record.hits - record.booked_hits, stale - record.booked)
        self._estimate += stale - record.booked
        record.booked, record.booked_hits, record.foretold = stale, record.hits, foretold

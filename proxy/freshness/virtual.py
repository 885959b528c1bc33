"""A cache with no bodies and no I/O, which drives Learners as the live proxy does.

The caller still calls `Learner.count`, as it does for real traffic.
"""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from proxy.freshness.copies import Action, Copy
from proxy.freshness.history import History
from proxy.freshness.learner import Learner


class Outcome(NamedTuple):
    hit: bool
    stale: bool
    fetched: bool


@dataclass(slots=True)
class _Entry:
    learner: Learner
    version: Hashable
    fetched: float
    ttl: float
    history: History
    copy: Copy


class VirtualCache:
    def __init__(self, max_keys: int | None = None) -> None:
        self._max_keys = max_keys
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()

    def request(
        self,
        learner: Learner,
        key: Hashable,
        version: Hashable,
        now: float,
        stated_ttl: float | None = None,
        cap: float | None = None,
    ) -> Outcome:
        old = self._entries.get(key)
        age = max(0.0, now - old.fetched) if old else 0.0
        changed = old is not None and old.version != version
        hit = old is not None and age < old.ttl
        if old and hit and old.copy.hit(age) is Action.NONE:
            return Outcome(True, changed, False)
        history = learner.observe(old.history if old else None, changed=changed, interval=age, now=now)
        ttl = learner.plan(history, now).ttl if stated_ttl is None else stated_ttl
        ttl = ttl if cap is None else min(ttl, cap)
        copy = learner.open(history, ttl=ttl, age=0, fetch_time=0, now=now, learned=stated_ttl is None)
        if old:
            old.learner.close(old.copy, changed=changed, interval=age, now=now)
        self._entries[key] = _Entry(learner, version, now, ttl, history, copy)
        self._entries.move_to_end(key)
        if self._max_keys is not None and len(self._entries) > self._max_keys:
            _, gone = self._entries.popitem(last=False)
            gone.learner.close(gone.copy, changed=None, interval=0, now=now)
        return Outcome(hit, hit and changed, True)

    def expire(self, key: Hashable) -> None:
        """After a write or a purge: the next request fetches, and what was learned is kept."""
        if entry := self._entries.get(key):
            entry.ttl = 0.0

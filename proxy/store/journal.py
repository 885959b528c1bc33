"""This instance's purges and writes that Redis has not had."""

from dataclasses import dataclass, field

from proxy.store.bans import EVERYTHING

_MOST = 10_000


@dataclass(slots=True)
class Batch:
    resources: set[bytes] = field(default_factory=set)
    scopes: set[bytes] = field(default_factory=set)  # with their reach
    bans: set[bytes] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.resources) + len(self.scopes) + len(self.bans)


class Journal:
    def __init__(self) -> None:
        self._owed = Batch()
        self._overflowed = False  # too many to list, so everything must go

    @property
    def owes(self) -> bool:
        return self._overflowed or bool(self._owed)

    @property
    def count(self) -> int:
        """As an operator would: the scopes of a write are part of that write."""
        return len(self._owed.resources) + len(self._owed.bans) or int(self.owes)

    def owe(self, batch: Batch) -> None:
        if len(self._owed) + len(batch) > _MOST:
            self._overflowed = True
            return
        self._owed.resources |= batch.resources
        self._owed.scopes |= batch.scopes
        self._owed.bans |= batch.bans

    def take(self) -> Batch:
        batch = Batch(bans={EVERYTHING}) if self._overflowed else self._owed
        self._owed, self._overflowed = Batch(), False
        return batch

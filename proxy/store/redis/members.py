"""The roll of a fleet's instances, as this one last heard it. See invariant 9 in coherence.py.

                  ┌──────────── a beat ─────────────┐
                  ▼                                 │
    a beat ──►  LIVE ── no beat for two bounds ──► SILENT ── MOURNING ──► gone, and everything is purged
                  ├──── the same, but it took no write and its connection is closed ──► gone
                  └──── a goodbye ──► gone

An instance beats only when it has handed in what it owed, and says goodbye only if it owes nothing.
One that has taken no write counts as silent while Redis still holds its connection: it is cut off or
stopped rather than dead, and may take its first write at any time.
"""

from proxy import logs

MOURNING = 30.0


class Members:
    def __init__(self) -> None:
        self.live = 1  # with this one; instances of the first release are not on the roll
        self.any_silent = False
        self.takes_writes = False  # this instance, from its first write or purge on
        self._silent = 0

    @property
    def role(self) -> bytes:
        return b"w" if self.takes_writes else b"r"

    def on_write(self) -> bool:
        """Returns whether it is the first."""
        first, self.takes_writes = not self.takes_writes, True
        return first

    def on_roll(self, live: int, silent: int, given_up: int) -> bool:
        """Returns whether `any_silent` has changed."""
        if silent > self._silent:
            logs.warning_sometimes("an instance is silent, so copies last for offline_ttl", silent=silent)
        if given_up:
            logs.warning("a silent instance did not return, so everything is purged")
        # For one beat more, whose echo proves that what a member handed in on its return has been heard.
        before, self.any_silent = self.any_silent, bool(silent or self._silent)
        self.live, self._silent = live, silent
        return self.any_silent != before

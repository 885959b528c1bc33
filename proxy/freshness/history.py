"""What is known of one key. It holds durations only, so clocks that disagree cannot harm it."""

import struct
from dataclasses import dataclass

_VERSION = 1
_HEAD = struct.Struct("<BB12f")
_SEEN = struct.Struct("<f?")
_MOST_RECENT = 8
_LARGEST = 1e30


@dataclass(slots=True)
class History:
    """Every sum fades as newer evidence comes. A history is replaced, never changed."""

    mood: int = 0  # how lively the route was at the last fetch
    changes: float = 0.0  # the key's own changes, in `exposure` seconds
    exposure: float = 0.0
    late_changes: float = 0.0  # the same, over the last few changes only
    late_exposure: float = 0.0
    quiet: float = 0.0  # seconds from the last change to the last fetch
    affinity: float = 0.75  # the share of the route's latest waves in which it changed
    waves_joined: float = 0.0  # changes in waves, in `wave_time` seconds
    wave_time: float = 0.0
    requests: float = 0.0  # over all instances, in `request_time` seconds
    request_time: float = 0.0
    stale: float = 0.0  # stale responses, and those that the budget allowed
    allowed: float = 0.0
    seen: bytes = b""

    @property
    def recent(self) -> tuple[tuple[float, bool], ...]:
        """The last few comparisons, oldest first, as (interval, changed)."""
        return tuple(_SEEN.iter_unpack(self.seen))

    @property
    def request_rate(self) -> float:
        """0 until the key has been fetched twice."""
        return max(self.requests, 1e-3) / self.request_time if self.request_time else 0.0

    @property
    def wave_rate(self) -> float:
        return self.waves_joined / max(self.wave_time, 1e-9)

    def seen_with(self, interval: float, changed: bool) -> bytes:
        return self.seen[-(_MOST_RECENT - 1) * _SEEN.size :] + _SEEN.pack(interval, changed)

    def pack(self) -> bytes:
        rates = (self.changes, self.exposure, self.late_changes, self.late_exposure, self.quiet)
        waves = (self.affinity, self.waves_joined, self.wave_time)
        rest = (self.requests, self.request_time, self.stale, self.allowed)
        return _HEAD.pack(_VERSION, self.mood, *rates, *waves, *rest) + self.seen

    @classmethod
    def unpack(cls, data: bytes) -> "History":
        count, rest = divmod(len(data) - _HEAD.size, _SEEN.size)
        if rest or not 0 <= count <= _MOST_RECENT or data[0] != _VERSION:
            raise ValueError("not a version 1 history")
        _, mood, *sums = _HEAD.unpack_from(data)
        history = cls(mood, *sums)
        history.seen = data[_HEAD.size :]
        if history.affinity > 1 or not all(
            0 <= number < _LARGEST for number in (*sums, *(seen[0] for seen in history.recent))
        ):
            raise ValueError("a history with an impossible number")
        return history

"""Keeps background fetches away from an upstream that is failing or has asked for a pause."""

import math

_FIRST, _LONGEST, _LONGEST_ASKED = 1.0, 60.0, 86400.0


class Backoff:
    def __init__(self) -> None:
        self._failing_until = self._asked_until = -math.inf
        self._pause = 0.0

    def holds(self, now: float) -> bool:
        return now < self._failing_until or now < self._asked_until

    def failed(self, now: float) -> None:
        if now >= self._failing_until:  # failures that overlap count once
            self._pause = min(max(_FIRST, 2 * self._pause), _LONGEST)
            self._failing_until = now + self._pause

    def succeeded(self, now: float) -> None:
        if now >= self._failing_until:
            self._pause = 0.0

    def asked(self, now: float, seconds: float) -> None:
        self._asked_until = max(self._asked_until, now + min(seconds, _LONGEST_ASKED))

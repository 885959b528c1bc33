"""Remembers requests whose last answer could not be stored, as Varnish's hit-for-miss objects do.

For a while they wait on no flight and skip Redis.
"""

from typing import NamedTuple

from proxy.rules.reasons import Reason
from proxy.rules.request import Request

_SECONDS = 10.0
_MOST = 8192


class _Refusal(NamedTuple):
    reason: Reason
    until: float


class HitForMiss:
    def __init__(self) -> None:
        # Two generations, so that the older half goes at once.
        self._new: dict[tuple[bytes, bool], _Refusal] = {}
        self._old: dict[tuple[bytes, bool], _Refusal] = {}

    def _find(self, request: Request) -> _Refusal | None:
        key = request.group, request.guarded
        return self._new.get(key) or self._old.get(key)

    def reason(self, request: Request, now: float) -> Reason | None:
        refusal = self._find(request)
        return refusal.reason if refusal is not None and now < refusal.until else None

    def last_reason(self, request: Request) -> Reason | None:
        """However long ago."""
        refusal = self._find(request)
        return None if refusal is None else refusal.reason

    def set(self, request: Request, reason: Reason, now: float) -> None:
        if 2 * len(self._new) >= _MOST:
            self._old, self._new = self._new, {}
        self._new[request.group, request.guarded] = _Refusal(reason, now + _SECONDS)

    def clear(self, request: Request) -> None:
        key = request.group, request.guarded
        self._new.pop(key, None)
        self._old.pop(key, None)

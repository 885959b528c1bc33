import pytest

from tests.support.origin import answer


class Metered:
    """Makes the origin count calls, and state its limit if it is to. Every answer is new content."""

    def __init__(self, origin, now, limiter, stated=True):
        self.refused = 0
        self._now, self._limiter, self._stated = now, limiter, stated
        origin.handler = self

    def __call__(self, seen):
        served, remaining, reset = self._limiter.call(self._now())
        numbers = {"limit": self._limiter.limit, "remaining": remaining, "reset": reset}
        lines = {f"ratelimit_{name}": value for name, value in numbers.items() if self._stated}
        self.refused += not served
        return answer(str(int(self._now() / 2)), status=200 if served else 429, **lines)


@pytest.fixture
def meter(origin, clock):
    return lambda limiter, **options: Metered(origin, clock.now, limiter, **options)

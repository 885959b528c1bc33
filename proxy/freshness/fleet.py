"""How much of a route's traffic this process sees."""

from proxy.freshness.tally import Kind, Tallies

_KEEP = 0.9  # for each merge
_LARGEST = 1000.0


class Fleet:
    def __init__(self, tallies: Tallies) -> None:
        self.size = 1.0  # requests to all instances, for each request to this one
        self._requests = tallies[Kind.REQUESTS, 0]
        self._known: float | None = None  # the fleet's total, as far as this process had heard
        self._own = self._others = 0.0

    @property
    def requests(self) -> float:
        """All that the route has had, on every instance."""
        return self._requests.amount

    def count(self, requests: int) -> None:
        self._requests.add(requests, 0)
        if self._known is not None:
            self._known += requests
            self._own += requests

    def compare(self) -> None:
        """After a merge, whatever the total has gained is the others' traffic."""
        if self._known is not None and self._own:
            self._others += max(0.0, self._requests.amount - self._known)
            self.size = min(_LARGEST, 1 + self._others / self._own)
            self._own *= _KEEP
            self._others *= _KEEP
        self._known = self._requests.amount

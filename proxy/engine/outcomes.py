"""The ways in which a fetch can end.

The leader is the request that started the fetch, and it alone may be given the upstream's response.
The requests that waited get a `WaiterOutcome`, none of which can hold one.
"""

from dataclasses import dataclass
from typing import assert_never

from proxy.engine.response import UpstreamResponse
from proxy.rules.reasons import Reason
from proxy.store.cached import CachedEntry


@dataclass(slots=True)
class Found:
    """An entry answers the leader's request. A waiter must check that its own request selects it."""

    cached: CachedEntry
    waited: bool  # for a call to the upstream, by this instance or another


@dataclass(slots=True)
class NotFound:
    """There is no entry, and nothing was learned from the upstream."""


@dataclass(slots=True)
class Fetched:
    """The upstream's answer has become an entry."""

    cached: CachedEntry
    revalidated: bool
    not_stored: Reason | None = None


@dataclass(slots=True)
class Streaming:
    """The body is slow, so the leader reads it while it is collected. The fetch goes on."""

    response: UpstreamResponse


@dataclass(slots=True)
class Uncacheable:
    """The upstream's answer is for the leader alone."""

    response: UpstreamResponse
    reason: Reason
    revalidated: bool


@dataclass(slots=True)
class NotShareable:
    """A waiter's view of that, or of a body that may never end: it had better not wait again."""


@dataclass(slots=True)
class ErrorResponse:
    """The upstream answered that it cannot serve the request now."""

    response: UpstreamResponse


@dataclass(slots=True)
class Failed:
    """There was no answer. For a waiter it is also an ErrorResponse, less all that may be personal."""

    reason: Reason
    status: int = 0
    retry_after: bytes = b""


@dataclass(slots=True)
class Overdue:
    """`flight_timeout` has passed. The fetch goes on, but is no longer worth waiting for."""


Ending = Found | NotFound | Fetched | Uncacheable | ErrorResponse | Failed
LeaderOutcome = Ending | Streaming
WaiterOutcome = Found | NotFound | NotShareable | Failed | Overdue


def for_waiters(ending: Ending) -> WaiterOutcome:
    match ending:
        case Found() | NotFound() | Failed():
            return ending
        case Fetched():
            return Found(ending.cached, waited=True)
        case Uncacheable():
            return NotShareable()
        case ErrorResponse(response):
            return Failed(Reason.UPSTREAM_ERROR, response.status, response.fields.get(b"retry-after", b""))
        case _:
            assert_never(ending)


def discard(outcome: LeaderOutcome) -> None:
    """Nobody will read it, so its connection is let go."""
    if isinstance(outcome, Streaming | Uncacheable | ErrorResponse):
        outcome.response.close()

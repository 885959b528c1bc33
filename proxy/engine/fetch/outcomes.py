"""The ways in which a fetch can end.

The leader is the request that started the fetch, and it alone may be given the upstream's response.
The requests that waited get a `WaiterOutcome`, none of which can hold one.
"""

from dataclasses import dataclass
from typing import assert_never

from proxy.engine.response import UpstreamResponse
from proxy.rules.reasons import Reason
from proxy.store.cached import CachedEntry
from proxy.upstream.quota.owners import Owner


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
    own_head: bytes | None = None  # for the leader, if the entry's lacks headers that are its alone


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
    limit_of: Owner | None = None  # if it is for a rate limit


@dataclass(slots=True)
class Failed:
    """There was no answer. For a waiter it is also an ErrorResponse, less all that may be personal."""

    reason: Reason
    status: int = 0
    retry_after: bytes = b""


@dataclass(slots=True)
class Refused:
    """A waiter's view of an ErrorResponse for a rate limit. It holds only for the limit's owner."""

    owner: Owner
    retry_after: bytes


@dataclass(slots=True)
class Withheld:
    """The quota has no call to spare for a refresh, and the stored response can do."""

    reason: Reason


@dataclass(slots=True)
class Overdue:
    """`flight_timeout` has passed. The fetch goes on, but is no longer worth waiting for."""


Ending = Found | NotFound | Fetched | Uncacheable | ErrorResponse | Failed | Withheld
LeaderAnswer = Found | NotFound | Fetched | Uncacheable | ErrorResponse | Failed | Streaming
LeaderOutcome = LeaderAnswer | Withheld
WaiterOutcome = Found | NotFound | NotShareable | Failed | Refused | Overdue


def for_waiters(ending: Ending) -> WaiterOutcome:
    match ending:
        case Found() | NotFound() | Failed():
            return ending
        case Fetched():
            return Found(ending.cached, waited=True)
        case Uncacheable():
            return NotShareable()
        case Withheld():
            return NotFound()
        case ErrorResponse(response, owner):
            retry_after = response.fields.get(b"retry-after", b"")
            if owner is not None:
                return Refused(owner, retry_after)
            return Failed(Reason.UPSTREAM_ERROR, response.status, retry_after)
        case _:
            assert_never(ending)


def is_for_a_quota(ending: Ending | None) -> bool:
    return isinstance(ending, Withheld) or (isinstance(ending, ErrorResponse) and ending.limit_of is not None)


def discard(outcome: LeaderOutcome) -> None:
    """Nobody will read it, so its connection is let go."""
    if isinstance(outcome, Streaming | Uncacheable | ErrorResponse):
        outcome.response.close()

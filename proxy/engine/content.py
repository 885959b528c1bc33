"""Fingerprints whole responses, off the event loop if they are large."""

from proxy.engine.response import UpstreamResponse
from proxy.rules import fingerprint, graphql
from proxy.rules.request import Request
from proxy.store.entry import Entry
from proxy.threads import sized

_INFLATION = 64  # allowed for, in a compressed body


def _fingerprint(request: Request, response: UpstreamResponse) -> bytes | None:
    if request.graphql:
        document = fingerprint.document(fingerprint.decoded(response.body, response.fields))
        if not graphql.is_clean_result(document):
            return None
    return fingerprint.fingerprint(response.status, response.fields, response.body, request.settings.ignore)


async def fingerprint_of(
    request: Request, response: UpstreamResponse, previous: Entry | None = None
) -> bytes | None:
    """None for a GraphQL answer that is not to be cached."""
    if previous and response.status == previous.status == 200 and response.body == previous.body:
        return previous.fingerprint
    size = len(response.body) * (_INFLATION if b"content-encoding" in response.fields else 1)
    return await sized(size, _fingerprint, request, response)

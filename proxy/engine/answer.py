"""What one call for a whole response has brought."""

from typing import NamedTuple

from proxy.engine.response import UpstreamResponse
from proxy.rules.fields import Headers


class Answer(NamedTuple):
    response: UpstreamResponse  # after a 304, the stored one with its headers updated
    sent: float
    revalidated: bool
    withheld: Headers = ()  # the validators that were not sent, so as to check them

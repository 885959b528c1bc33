"""The names of the fields in which upstreams state their rate limits.

Such a field describes one call, and often one caller. It is not content, and a hit must not repeat it.
"""

import re

# Vendors put their own words on both sides of the stem.
_COUNTS_CALLS = re.compile(
    rb"rate-?limit|-call-limit$|(?:quota|requests|calls)-(?:remaining|left|used|reset)$"
    rb"|^(?:x-quota-limit|x-app-usage|x-business-use-case-usage|sforce-limit-info)$"
    rb"|^x-mbx-used-weight|^x-esi-error-limit"
)


def is_quota_header(name: bytes) -> bool:
    """`name` is in lower case."""
    return _COUNTS_CALLS.search(name) is not None

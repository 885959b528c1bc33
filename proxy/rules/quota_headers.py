"""The names of the fields in which upstreams state their rate limits.

Such a field describes one call, and often one caller. It is not content, and a hit must not repeat it.
"""


def is_quota_header(name: bytes) -> bool:
    """`name` is in lower case. Vendors put their own words on both sides of the stem."""
    return b"ratelimit" in name or b"rate-limit" in name or name.endswith(b"-call-limit")

"""Recognises a request that has been seen before, from its bytes.

Two requests have the same alias if they differ only in the values of headers that are known to be
harmless, such as trace ids. Those values must be printable ASCII, so if one request is a well-formed
message the other is too, with the same framing. An alias is a digest, and so keeps no credential.
"""

import re
from hashlib import sha256
from itertools import groupby

from proxy.rules.keys import Selector
from proxy.rules.request import Request
from proxy.rules.roles import HARMLESS, Role


def _any_of(names: list[str]) -> str:
    """Grouped by first letter, which lets the matcher pass over most lines at once."""
    groups = groupby(sorted(names), key=lambda name: name[0])
    rests = {
        first: "|".join(name[1:].replace("*", "[a-z0-9-]*") for name in group) for first, group in groups
    }
    return "|".join(f"[{first}{first.upper()}](?i:{rest})" for first, rest in rests.items())


_split = re.compile(rf"\n({_any_of(HARMLESS)}):[ -~]*+(?=\r\n)".encode()).split


def alias_of(raw: bytes) -> bytes | None:
    if not raw.startswith(b"GET ") or 0 in raw:
        return None
    return sha256(b"\0".join(_split(raw))).digest()


def stands_for_all(raw: bytes, request: Request, selector: Selector) -> bool:
    """Whether every request with this one's alias selects the same entry."""
    names = (name.lower() for name in _split(raw)[1::2])
    return all(request.url.roles[name] is Role.HARMLESS and name not in selector.vary for name in names)

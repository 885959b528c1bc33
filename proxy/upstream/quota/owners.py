"""Whose limit a call counts against: a credential's, a named client's, or else the whole upstream's."""

import re
from enum import Enum, auto
from typing import NamedTuple

from proxy.rules.fields import Fields
from proxy.rules.keys import digest
from proxy.rules.roles import ADDRESSES

# A port is new with each connection, and would make many clients of one.
_NAMING_A_CLIENT = {name for name in ADDRESSES if not name.endswith((b"-port", b"-viewer-address"))}
_DOUBTFUL = re.compile(
    rb"(?:key|token)=.{0,15}", re.DOTALL
)  # too short for a key; more likely it names a thing


class Kind(Enum):
    UPSTREAM = auto()
    CREDENTIAL = auto()
    CLIENT = auto()


class Owner(NamedTuple):
    kind: Kind
    identity: bytes = b""  # a digest: no credential is kept


EVERYONE = Owner(Kind.UPSTREAM)


def owner_of(credentials: list[bytes], fields: Fields, own_keys: tuple[bytes, ...]) -> Owner:
    """`credentials` are the client's, each as `name=value`.

    `own_keys` are those that the proxy adds to every call, in place of the client's, each as `name=`.
    """
    kept = [each for each in credentials if not (each.startswith(own_keys) or _DOUBTFUL.fullmatch(each))]
    if any(not each.startswith(b"cookie=") for each in kept):
        return Owner(Kind.CREDENTIAL, digest(kept))
    if own_keys:
        return EVERYONE
    if kept:
        return Owner(Kind.CLIENT, digest(kept))
    # All of them count: behind two proxies, one header may name only the outer proxy.
    addresses = [fields[name] for name in sorted(_NAMING_A_CLIENT.intersection(fields)) if fields[name]]
    if b"for=" in fields.get(b"forwarded", b"").lower():
        addresses.append(fields[b"forwarded"])
    return Owner(Kind.CLIENT, digest(addresses)) if addresses else EVERYONE

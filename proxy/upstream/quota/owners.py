"""Whose limit a call counts against: a credential's, a named client's, or else the whole upstream's."""

import re
from enum import Enum, auto
from typing import NamedTuple

from proxy.rules.fields import Fields
from proxy.rules.keys import digest

_NAMING_A_CLIENT = (b"x-forwarded-for", b"x-real-ip", b"forwarded", b"cf-connecting-ip", b"true-client-ip")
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
    for name in _NAMING_A_CLIENT:
        if client := fields.get(name):
            return Owner(Kind.CLIENT, digest([client]))
    return EVERYONE

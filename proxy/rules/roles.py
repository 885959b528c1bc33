"""What each request header means to the key: a credential, harmless, or selecting."""

import re
from enum import Enum, auto
from functools import lru_cache

from proxy.config import RouteSettings
from proxy.rules.fields import NameSet


class Role(Enum):
    HARMLESS = auto()  # selects nothing, unless the response's Vary names it
    SELECTING = auto()  # selects every entry that has a learned TTL
    KEYED = auto()  # selects every entry
    CREDENTIAL = auto()


# The cache answers these itself, or the upstream never sees them.
HANDLED = frozenset(
    b"host content-length expect cache-control pragma range if-range if-none-match if-modified-since".split()
)
HARMLESS = [
    "user-agent",
    "via",
    "x-forwarded-for",
    "x-real-ip",
    "priority",
    "traceparent",
    "tracestate",
    "b3",
    "x-b3-*",
    "uber-trace-id",
    "sentry-trace",
    "newrelic",
    "x-datadog-*",
    "x-ot-span-context",
    "x-amzn-trace-id",
    "x-cloud-trace-context",
    "grpc-trace-bin",
    "cf-ray",
    "x-request-id",
    "request-id",
    "x-correlation-id",
    "correlation-id",
    "x-request-start",
    "postman-token",
    "x-envoy-attempt-count",
    "x-envoy-expected-rq-timeout-ms",
]
_ALWAYS_KEYED = ["forwarded", "x-forwarded-host", "x-forwarded-proto"]
_CREDENTIAL = re.compile(
    rb"authori[sz]ation|authenticat|cookie|(api|access|app|application|client|subscription|functions)[-_]?key"
    rb"|token|secret|passw|session|signature|jwt|credential|client-cert|(^|[-_])auth($|[-_])"
)


class Roles(dict[bytes, Role]):
    """Maps a lower-case header name to its role on one route, remembering the names it has met."""

    def __init__(
        self, credential: tuple[str, ...], harmless: tuple[str, ...], keyed: tuple[str, ...]
    ) -> None:
        self._credential = NameSet(credential)
        self._named_harmless = frozenset(name.encode() for name in (*HARMLESS, *harmless))
        self._harmless = NameSet([*HARMLESS, *harmless])
        self._keyed = NameSet([*_ALWAYS_KEYED, *keyed])

    def __missing__(self, name: bytes) -> Role:
        role = self._judge(name)
        if len(self) < 512 and len(name) < 128:
            self[name] = role
        return role

    def _judge(self, name: bytes) -> Role:
        if name in HANDLED:
            return Role.HARMLESS
        if name in self._credential or name in (b"authorization", b"cookie"):
            return Role.CREDENTIAL
        # Only its exact name, never a prefix, clears a header that looks like a credential.
        if name not in self._named_harmless and _CREDENTIAL.search(name):
            return Role.KEYED if name in self._keyed else Role.CREDENTIAL
        if name in self._keyed:
            return Role.KEYED
        return Role.HARMLESS if name in self._harmless else Role.SELECTING


_shared = lru_cache(maxsize=256)(Roles)


def roles_of(settings: RouteSettings) -> Roles:
    return _shared(settings.credential_headers, settings.harmless_headers, settings.key_headers)

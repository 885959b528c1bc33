"""NTLM and Negotiate log in a connection, not a request (RFC 4559 §6).

A client's connection that has sent such a login is bound to one upstream connection. The two then end
together: on any other upstream connection, the client would be somebody else without knowing it.
"""

import re
from collections.abc import Callable

from proxy.rules.fields import Fields
from proxy.upstream.connection import Connection

_SCHEMES = re.compile(rb"(?im)(?:^|,)[ \t]*(?:ntlm|negotiate|nego2|kerberos)\b")


def logs_in_connection(fields: Fields) -> bool:
    return b"authorization" in fields and _SCHEMES.search(fields[b"authorization"]) is not None


class Binding:
    """The client's connection owns it. `on_lost` is called if the upstream's ends first."""

    def __init__(self, on_lost: Callable[[], None]) -> None:
        self.connection: Connection | None = None
        self.ended = False
        self._on_lost: Callable[[], None] | None = on_lost

    def bind(self, connection: Connection) -> None:
        self.connection = connection
        connection.bound, connection.on_close = True, self._lost
        if self.ended:  # while the connection was being made
            connection.persistent = False

    def end(self) -> None:
        """The client has gone. An exchange that is under way may finish first."""
        self.ended, self._on_lost = True, None
        if self.connection is not None:
            self.connection.close_when_idle()

    def _lost(self) -> None:
        on_lost, self._on_lost = self._on_lost, None
        self.ended, self.connection = True, None
        if on_lost is not None:
            on_lost()

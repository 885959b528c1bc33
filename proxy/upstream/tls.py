"""A TLS session as bytes in and bytes out. It does no I/O.

The event loop's own TLS is not used: uvloop drops what it has not yet decrypted if the peer closes while
reading is paused, and neither it nor asyncio can read on after a failed write.
"""

import ssl
from contextlib import suppress

_LARGEST_RECORD = 2**14


class TlsSession:
    def __init__(self, context: ssl.SSLContext, host: str) -> None:
        self.notified = False  # the peer has sent close_notify, so nothing was cut off
        self.error: str | None = None  # why nothing more can be decrypted
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        # Neither SNI nor a certificate has a name's trailing dot (RFC 6066 §3).
        self._ssl = context.wrap_bio(self._incoming, self._outgoing, server_hostname=host.removesuffix("."))
        self._unsent = b""  # held up by a renegotiation

    def shake_hands(self, received: bytes) -> bool:
        """Returns whether the handshake is over. Either way, `output` is to be sent."""
        self._incoming.write(received)
        try:
            self._ssl.do_handshake()
        except ssl.SSLWantReadError:
            return False
        return True

    def output(self) -> bytes:
        """What the session itself has to say."""
        return self.encrypt(b"") if self._unsent else self._outgoing.read()

    def encrypt(self, data: bytes) -> bytes:
        self._unsent += data
        try:
            while self._unsent:
                self._unsent = self._unsent[self._ssl.write(self._unsent) :]
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            self.error, self._unsent = self.error or str(error), b""
        return self._outgoing.read()

    def decrypt(self, received: bytes) -> bytes:
        """Every whole record so far. It may set `notified` or `error`, and leave `output` to send."""
        self._incoming.write(received)
        records = []
        try:
            while not self.notified and (self._incoming.pending or self._ssl.pending()):
                records.append(record := self._ssl.read(_LARGEST_RECORD))
                self.notified = not record
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:  # how close_notify reads once ours has been sent
            self.notified = True
        except ssl.SSLError as error:
            self.error = str(error)
        return b"".join(records)

    def farewell(self) -> bytes:
        """Our close_notify."""
        with suppress(ssl.SSLError):  # the peer's is not waited for
            self._ssl.unwrap()
        return self._outgoing.read()

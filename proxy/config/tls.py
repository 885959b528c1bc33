"""Loads the TLS files that settings name, so that a wrong one is reported at start."""

import ssl

from proxy.config.settings import Settings
from proxy.errors import UserError


def client_context(settings: Settings, peer: str) -> ssl.SSLContext:
    """`peer` is "upstream" or "redis"."""
    authority, certificate, key = (getattr(settings, f"{peer}_{part}") for part in ("ca", "cert", "key"))
    place = f"{peer}_ca: cannot use {authority}"
    try:
        context = ssl.create_default_context(cafile=authority)
        if certificate:
            place = f"{peer}_cert: cannot use {certificate}" + (f" with {key}" if key else "")
            context.load_cert_chain(certificate, key, password="")  # never prompt
    except ssl.SSLError:
        raise UserError(f"{place}: expected PEM, and with a certificate its unencrypted key") from None
    except OSError as error:
        raise UserError(f"{place}: {error.strerror}") from None
    return context

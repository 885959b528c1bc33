"""Who may use the admin listener."""

import base64
import hmac
import ipaddress
import socket
from contextlib import suppress

from aiohttp import web

from proxy.config.addresses import host_and_port
from proxy.rules.keys import text_bytes

_HEALTH = ("/healthz", "/readyz")


def _is_own_name(authority: str) -> bool:
    """A page can point a DNS name of its own at loopback, and so become same-origin with it."""
    try:
        host = host_and_port(authority, 80).host
    except ValueError:
        return False
    with suppress(ValueError):
        return bool(ipaddress.ip_address(host))
    return host in ("localhost", socket.gethostname().lower()) or host.endswith(".localhost")


def _is_from_another_site(request: web.Request) -> bool:
    headers = request.headers
    if "Origin" in headers and headers["Origin"].partition("://")[2] != headers.get("Host"):
        return True
    is_link = request.method == "GET" and request.path == "/" and headers.get("Sec-Fetch-Dest") == "document"
    return headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin") and not is_link


def _offered(request: web.Request) -> bytes:
    """A browser cannot send a bearer token for a page, so it may give the token as a Basic password."""
    scheme, _, value = request.headers.get("Authorization", "").partition(" ")
    with suppress(ValueError):
        if scheme.lower() == "basic":
            return base64.b64decode(value).partition(b":")[2]
    return text_bytes(value.strip()) if scheme.lower() == "bearer" else b""


def refusal(request: web.Request, loopback: bool, token: str | None) -> tuple[int, str] | None:
    if request.path in _HEALTH:
        return None
    if loopback and not _is_own_name(request.headers.get("Host", "localhost")):
        return 403, "on loopback, the admin listener answers only to localhost or an IP address"
    if _is_from_another_site(request):
        return 403, "the admin listener does not answer other sites' pages"
    if request.path == "/metrics" or (loopback and token is None):
        return None
    if token is None:
        return 403, "off loopback, only metrics and health are served unless admin_token is set"
    if not hmac.compare_digest(_offered(request), text_bytes(token)):
        return 401, "send the admin token as Authorization: Bearer TOKEN"
    return None

"""Links in bodies that lead a client away from the proxy. Bodies are never rewritten."""

import re
from enum import Enum, auto

from proxy.advice.finding import Finding
from proxy.config import Settings
from proxy.rules.request import Request


class Stray(Enum):
    UPSTREAM = auto()  # the link names the upstream
    BASE_PATH = auto()  # it names the proxy, but holds the base path, which the proxy adds again
    PLAIN_HTTP = auto()  # it names the proxy, but not the https that the client came by


def _links_to(text: bytes, start: bytes) -> bool:
    return start in text and bool(re.search(re.escape(start) + rb"(?![\w.:-])", text))


def stray_link(text: bytes, request: Request, process: Settings) -> Stray | None:
    upstream, host = process.upstream, request.fields.get(b"host", b"")
    if upstream is None:
        return None
    text = text.replace(b"\\/", b"/")  # as PHP writes JSON
    authority = upstream.authority.encode()
    if host != authority and _links_to(text, b"://" + authority):
        return Stray.UPSTREAM
    host = request.fields.get(b"x-forwarded-host", host)
    if host and upstream.base and _links_to(text, b"://" + host + upstream.base.encode()):
        return Stray.BASE_PATH
    came_by_tls = request.fields.get(b"x-forwarded-proto") == b"https" or (
        b"proto=https" in request.fields.get(b"forwarded", b"")
    )
    return Stray.PLAIN_HTTP if came_by_tls and host and _links_to(text, b"http://" + host) else None


def about(stray: Stray, process: Settings) -> Finding:
    assert process.upstream is not None
    without_base = f"take the base path {process.upstream.base} out of `upstream`, and let clients send it"
    if stray is Stray.PLAIN_HTTP:
        text = (
            "Links in the answers say http, though clients come by https. Have the upstream trust "
            "X-Forwarded-Proto or Forwarded, which bestby passes on."
        )
    elif stray is Stray.BASE_PATH:
        text = f"Links in the answers hold a path that bestby adds again. To mend them, {without_base}."
    else:
        text = "Links in the answers name the upstream, so a client that follows one leaves the proxy. "
        if process.preserve_host:
            text += "It does not build them from Host: set its public URL to the proxy's."
        else:
            text += (
                "If it builds them from Host and accepts the proxy's name, set `preserve_host: true` at the "
                "top level, and restart. Otherwise set its public URL to the proxy's, or have it trust an "
                "X-Forwarded-Host that your ingress or `upstream_headers` sends."
            )
        if process.upstream.base:
            text += f" Also {without_base}."
    return Finding("upstream-links", text)

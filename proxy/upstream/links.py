"""Maps whatever names the upstream in a response's headers back to the proxy. It does no I/O.

Location, Content-Location and Refresh become paths, which every client resolves. Other URLs stay absolute,
because clients hand them to their HTTP library as they are. They are built from X-Forwarded-Proto,
X-Forwarded-Host, Forwarded and Host, and from nothing else. The first three are always in the cache key, and
Host is where it matters (`paths.depends_on_host`).
"""

import re
from typing import NamedTuple

from proxy.config.addresses import UpstreamUrl
from proxy.rules.fields import Fields, Headers
from proxy.rules.paths import AUTHORITY

_URL = re.compile(rb"(?is)(?:(https?):)?//([^/?#]*)(.*)")
# It takes a URL whole, so that one in another's query, such as an OAuth redirect_uri, is left alone.
_URL_IN_TEXT = re.compile(
    rb'(?i)(?<![^\s"\'<(=,;])https?://[^\s"\'<>/?#,;]*[^\s"\'<>]*?(?=[,;]?(?:[\s"\'<>]|$))'
)
_LINK_TARGET = re.compile(rb'<([^>]*)>|(?i:\banchor)="([^"]*)"|"(?:[^"\\]|\\.)*+"')
_TEMPLATE = re.compile(rb'((?:^|,)\s*")([^"]*)')
_REFRESH = re.compile(rb"(?is)([\d.\s]*[;,]\s*(?:url\s*=\s*)?['\"]?)([^'\"]*)(.*)")
_HOLDS_PATH = re.compile(
    rb".*(?:location|url|uri|redirect|operation|link|endpoint|(?:next|prev|previous)(?:-?page)?)"
)
_FORWARDED = re.compile(rb'(?i)(?:^|;)\s*(host|proto)="?([^";]*)')
_DEFAULT_PORTS = {b"http": b"80", b"https": b"443"}
_LOOPBACK = (b"localhost", b"127.0.0.1", b"[::1]", b"0.0.0.0")
# A URL in these is compared, never followed.
_OPAQUE = frozenset(
    b"access-control-allow-origin timing-allow-origin content-type etag cache-tag surrogate-key cache-groups "
    b"cache-group-invalidation signature-input".split()
)


class _Site(NamedTuple):
    """An authority, in a form that can be compared."""

    host: bytes
    port: bytes  # empty if it is the scheme's own


def _site(authority: bytes, scheme: bytes) -> _Site | None:
    match = AUTHORITY.fullmatch(authority)
    if match is None:
        return None
    host, port = match.groups(b"")
    return _Site(host.lower().removesuffix(b"."), b"" if port == _DEFAULT_PORTS[scheme] else port)


def _first(listed: bytes) -> bytes:
    """What the proxy nearest to the client said."""
    return listed.partition(b"\n")[0].partition(b",")[0].strip()


class _View(NamedTuple):
    """The proxy as one client sees it."""

    scheme: bytes
    authority: bytes  # empty if the client gave no usable one
    told: list[bytes]  # the names for it that reach the upstream, which may build its links from them


class Links:
    def __init__(self, url: UpstreamUrl, own_host: bytes | None, preserve_host: bool) -> None:
        """`own_host` is the Host in `upstream_headers`."""
        self._scheme = b"https" if url.tls else b"http"
        self._base = url.base.encode()
        self._host_is_told = preserve_host and own_host is None
        self._port = b"%d" % url.address.port
        authorities = [url.authority.encode(), own_host or b""]
        sites = {site for authority in authorities if (site := _site(authority, self._scheme))}
        if url.address.is_loopback:
            sites |= {_Site(host, site.port) for site in sites for host in _LOOPBACK}
        self._sites = sites | {_Site(site.host, self._port) for site in sites}
        self._hosts = {site.host for site in sites}

    def may_be_in(self, values: bytes, fields: Fields) -> bool:
        """A quick test of a response. `values` are those of its headers, joined."""
        return b"//" in values or b"set-cookie" in fields or bool(self._base and self._base in values)

    def mapped(self, headers: Headers, request: Fields, target: bytes) -> Headers:
        """`target` is the one that the client asked for."""
        view = _view(request, self._host_is_told)
        return [(name, self._value(name.lower(), value, view, target)) for name, value in headers]

    def _value(self, name: bytes, value: bytes, view: _View, target: bytes) -> bytes:
        if name == b"set-cookie":
            return self._cookie(value, view)
        if not self._is_mentioned(value, view) or name in _OPAQUE:
            return value
        if name == b"location":
            return self._location(value, view, target)
        if name == b"content-location":
            return self._path(value, view) or value
        if name == b"refresh" and (parts := _REFRESH.fullmatch(value)):
            return parts[1] + (self._path(parts[2], view) or parts[2]) + parts[3]
        if name == b"link":
            return _LINK_TARGET.sub(lambda found: self._link(found, view), value)
        if name == b"link-template":  # RFC 9652
            return _TEMPLATE.sub(lambda found: found[1] + self._reference(found[2], view), value)
        if value.startswith(b"/"):
            return self._reference(value, view) if _HOLDS_PATH.fullmatch(name) else value
        return _URL_IN_TEXT.sub(lambda found: self._reference(found[0], view), value)

    def _is_mentioned(self, value: bytes, view: _View) -> bool:
        if self._base and self._base in value:
            return True
        return b"//" in value and (bool(view.told) or any(map(value.lower().__contains__, self._hosts)))

    def _location(self, value: bytes, view: _View, target: bytes) -> bytes:
        path = self._path(value, view)
        # A redirect from http to https must not become one to itself.
        if path == target and value[:6].lower() == b"https:" and self._scheme == b"http":
            return value
        return path or self._reference(value, view)

    def _link(self, found: re.Match[bytes], view: _View) -> bytes:
        """A relation's URL is its name, and a title is text: only targets and anchors are mapped."""
        reference = found[1] or found[2]
        return found[0].replace(reference, self._reference(reference, view)) if reference else found[0]

    def _reference(self, reference: bytes, view: _View) -> bytes:
        """A path stays a path, and a URL stays a URL."""
        path = self._path(reference, view)
        url = _URL.fullmatch(reference)
        if url is None:
            return path or reference
        if path is not None:
            return b"%b://%b%b" % (view.scheme, view.authority, path) if view.authority else reference
        # The client's own host under another scheme, as in a redirect to https, only loses the base path.
        if url[2] in view.told and (path := self._without_base(url[3])):
            return reference[: url.start(3)] + path
        return reference

    def _path(self, reference: bytes, view: _View) -> bytes | None:
        """The path on the proxy; None if the reference leads elsewhere, or is relative and so needs none."""
        url = _URL.fullmatch(reference)
        if url is None:
            return self._without_base(reference) if reference.startswith(b"/") else None
        scheme = (url[1] or self._scheme).lower()
        # An upstream may take the scheme from X-Forwarded-Proto, or not know that it is behind TLS.
        if scheme not in (b"http", self._scheme, view.scheme):
            return None
        site = _site(url[2], scheme)
        if site in self._sites or (site is not None and self._is_told_site(site, view)):
            return self._without_base(url[3])
        return None

    def _is_told_site(self, site: _Site, view: _View) -> bool:
        """nginx, for one, puts the port that it listens on after the host that it was told."""
        told = filter(None, (_site(authority, view.scheme) for authority in view.told))
        return any(site.host == each.host and site.port in (each.port, self._port) for each in told)

    def _without_base(self, path: bytes) -> bytes | None:
        rest = path[len(self._base) :]
        if not path.startswith(self._base) or rest[:1] not in (b"", b"/", b"?", b"#"):
            return None
        if rest.startswith((b"//", b"/\\", b"/\t")):
            return b"/." + rest  # alone, it would name another host
        return rest if rest.startswith(b"/") else b"/" + rest

    def _cookie(self, value: bytes, view: _View) -> bytes:
        pair, *attributes = value.split(b";")
        kept = [pair]
        for attribute in attributes:
            name, _, text = attribute.partition(b"=")
            meaning = name.strip().lower()
            if meaning == b"path" and self._base:
                kept.append(name + b"=" + self._cookie_path(text.strip()))
            elif meaning != b"domain" or not self._is_upstreams_domain(text.strip(), view):
                kept.append(attribute)
        return b";".join(kept)

    def _cookie_path(self, path: bytes) -> bytes:
        covers_base = path.startswith(b"/") and (self._base + b"/").startswith(path.rstrip(b"/") + b"/")
        return b"/" if covers_base else self._without_base(path) or path

    def _is_upstreams_domain(self, domain: bytes, view: _View) -> bool:
        """Without its Domain, a cookie belongs to the host that the client asked."""
        suffix = b"." + domain.lower().lstrip(b".")
        asked = _site(view.authority, view.scheme)
        if asked is not None and (b"." + asked.host).endswith(suffix):
            return False
        return any((b"." + host).endswith(suffix) for host in self._hosts)


def _view(request: Fields, host_is_told: bool) -> _View:
    stated = {
        name.lower(): value for name, value in _FORWARDED.findall(_first(request.get(b"forwarded", b"")))
    }
    scheme = _first(request.get(b"x-forwarded-proto", b"")) or stated.get(b"proto", b"")
    front_host = _first(request.get(b"x-forwarded-host", b"")) or stated.get(b"host", b"")
    host = request.get(b"host", b"")
    authority = front_host or host
    told = [each for each in (front_host, host if host_is_told else b"") if AUTHORITY.fullmatch(each)]
    return _View(
        b"https" if scheme.lower() in (b"https", b"wss") else b"http",
        authority if AUTHORITY.fullmatch(authority) else b"",
        told,
    )

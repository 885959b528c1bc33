"""Reads a request for everything the cache needs to know of it."""

from dataclasses import dataclass

from proxy.config import Credentials, Mode, RouteSettings, Settings
from proxy.config.settings import Post
from proxy.rules import graphql, probes
from proxy.rules.directives import NO_DIRECTIVES, RequestDirectives, request_directives
from proxy.rules.fields import Fields, Headers, end_to_end, index
from proxy.rules.keys import Selector, digest, normal_target, shaping, text_bytes, vary_parts
from proxy.rules.reasons import Reason
from proxy.rules.response_headers import Kinds, kinds_of
from proxy.rules.roles import Role, Roles, roles_of
from proxy.rules.routes import Route, Router

_SAFE_METHODS = frozenset(("GET", "HEAD", "OPTIONS", "TRACE", "PROPFIND", "REPORT", "SEARCH", "QUERY"))
CONDITIONALS = frozenset((b"if-none-match", b"if-modified-since", b"range", b"if-range"))
_OVERRIDES = frozenset((b"x-http-method-override", b"x-http-method", b"x-method-override"))
_UPSTREAM_ONLY = {
    b"if-match": Reason.PRECONDITION,
    b"if-unmodified-since": Reason.PRECONDITION,
    **dict.fromkeys(_OVERRIDES, Reason.METHOD),
}
_NOTABLE = frozenset((*CONDITIONALS, *_UPSTREAM_ONLY, b"cache-control", b"pragma"))
# An enum's attributes are slow to look up on Python 3.11.
_HARMLESS, _KEYED, _SELECTING = Role.HARMLESS, Role.KEYED, Role.SELECTING
_BYPASS, _GRAPHQL = Mode.BYPASS, Post.GRAPHQL


@dataclass(slots=True)
class RoutedUrl:
    """What follows from a target alone."""

    route: Route
    target: str  # as the key sees it
    resource: bytes
    is_probe: bool
    roles: Roles
    kinds: Kinds
    shaping: bytes


class Request:
    """One request. Its headers are the end-to-end ones: the key sees just what the upstream will."""

    __slots__ = (
        "_key",
        "_selector",
        "body",
        "bypass",
        "conditional",
        "credentialed",
        "directives",
        "fields",
        "graphql",
        "group",
        "guarded",
        "headers",
        "method",
        "selecting",
        "settings",
        "target",
        "url",
    )

    def __init__(
        self,
        method: str,
        target: str,
        headers: Headers,
        fields: Fields,
        url: RoutedUrl,
        body: bytes | None,
        keyed_host: bool,
    ) -> None:
        """`body` is empty if there is none, and None if there is one that was not read."""
        self.method, self.target, self.url, self.body = method, target, url, body
        self.settings: RouteSettings = url.route.settings
        self.headers, self.fields = end_to_end(headers, fields)
        self.directives: RequestDirectives = NO_DIRECTIVES
        self.conditional = self.credentialed = False
        self.graphql = self.settings.post is _GRAPHQL
        self._selector: Selector | None = None
        self._key = b""
        self.bypass = self._refusal()

        self.selecting: list[bytes] = []  # names and values, alternating
        self.group = b""
        if self.bypass is None:
            always = [url.resource, url.shaping, digest([body or b""]) if method == "POST" else b""]
            self._sort_headers(always, keyed_host)
            self.group = digest(always)
        # A guarded request shares only what the upstream has declared public.
        self.guarded = self.credentialed and self.settings.credentials is Credentials.BYPASS

    @property
    def writes(self) -> bool:
        """Whether it may change something. A POST that a route has opted in to caching does not."""
        if self.bypass is None:
            return False
        return self.method not in _SAFE_METHODS or not _OVERRIDES.isdisjoint(self.fields)

    def key(self, selector: Selector) -> bytes:
        if selector is not self._selector:
            parts = [self.group, selector.pack()]
            if selector.vary:
                parts += vary_parts(selector.vary, self.fields)
            if selector.strict:
                parts += self.selecting
            elif b"origin" in self.fields and b"origin" not in selector.vary:
                # Many upstreams send their CORS headers, and the Vary for them, only when asked with it.
                parts.append(self.fields[b"origin"])
            self._selector, self._key = selector, digest(parts)
        return self._key

    def _sort_headers(self, always: list[bytes], keyed_host: bool) -> None:
        roles, credentials = self.url.roles, self.settings.credentials
        for name in sorted(self.fields):
            role = roles[name]
            if role is _HARMLESS:
                if keyed_host and name == b"host":
                    always += (name, self.fields[name])
            elif role is _KEYED or (name == b"content-type" and self.method == "POST"):
                if (value := roles.keyed_value(name, self.fields[name])) is not None:
                    always += (name, value)
            elif role is _SELECTING:
                self.selecting += (name, self.fields[name])
            else:
                self.credentialed = True
                if credentials is Credentials.PARTITION:
                    always += (name, self.fields[name])
                elif credentials is Credentials.BYPASS:
                    self.selecting += (name, self.fields[name])

    def _refusal(self) -> Reason | None:
        settings, fields = self.settings, self.fields
        if settings.mode is _BYPASS:
            return Reason.MODE
        if self.method == "POST" and settings.post is not Post.BYPASS:
            if self.body is None:
                return Reason.REQUEST_BODY
            self.graphql = self.graphql or graphql.by_body(self.body, fields)
            if self.graphql and not graphql.is_query(self.body, fields, self.target):
                return Reason.GRAPHQL_OPERATION
            if not CONDITIONALS.isdisjoint(fields):
                return Reason.PRECONDITION
        elif self.method != "GET" and self.method != "HEAD":
            return Reason.METHOD
        elif self.body != b"":
            return Reason.REQUEST_BODY
        elif self.url.is_probe or fields.get(b"user-agent", b"").startswith(probes.AGENT_PREFIXES):
            return Reason.PROBE
        elif "query=" in self.target and (documents := graphql.by_url(self.target)):
            self.graphql = True
            if not all(map(graphql.only_queries, documents)):
                return Reason.GRAPHQL_OPERATION
        elif graphql.is_persisted(self.target):
            self.graphql = True
        if self.url.route.ambiguous:
            return Reason.AMBIGUOUS_PATH
        return None if _NOTABLE.isdisjoint(fields) else self._read_notable(fields)

    def _read_notable(self, fields: Fields) -> Reason | None:
        self.conditional = not CONDITIONALS.isdisjoint(fields)
        if self.settings.client_cache_control == "honour":
            self.directives = request_directives(fields)
        if self.directives.no_store:
            return Reason.REQUEST_NO_STORE
        return next((reason for name, reason in _UPSTREAM_ONLY.items() if name in fields), None)


class RequestReader:
    """Routes targets and reads requests, under one set of settings."""

    _REMEMBERED = 4096

    def __init__(self, settings: Settings, router: Router) -> None:
        self.router = router
        self._upstream = str(settings.upstream).encode()
        self._keyed_host = settings.preserve_host
        every = [settings.defaults, *(rule.settings for rule in settings.routes)]
        self._prepared = {
            id(each): (roles_of(each), kinds_of(each), shaping(each, settings.upstream_headers))
            for each in every
        }
        self.shapings = {each for _, _, each in self._prepared.values()}
        self._urls: dict[str, RoutedUrl] = {}

    def url(self, target: str) -> RoutedUrl:
        url = self._urls.get(target)
        if url is None:
            path = target.partition("?")[0]
            route = self.router.match(path)
            normal = normal_target(target, route.settings)
            resource = digest((self._upstream, text_bytes(normal)))
            is_probe = probes.is_probe_path(path, route)
            url = RoutedUrl(route, normal, resource, is_probe, *self._prepared[id(route.settings)])
            if len(self._urls) >= self._REMEMBERED or self.router.templates.retired:
                self.forget()
            if len(target) < 256:
                self._urls[target] = url
        return url

    def forget(self) -> None:
        self._urls.clear()

    def read(
        self,
        method: str,
        target: str,
        headers: Headers,
        body: bytes | None = b"",
        fields: Fields | None = None,
    ) -> Request:
        """`fields` is the index of the headers, if the caller has it."""
        url = self.url(target)
        return Request(method, target, headers, fields or index(headers), url, body, self._keyed_host)

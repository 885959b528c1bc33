"""Writes the routes and the credentials of an OpenAPI description as a config file."""

import json
import re
from collections.abc import Iterator

from proxy.config.addresses import UpstreamUrl
from proxy.config.openapi import Description, Server
from proxy.config.patterns import Template, parse_template
from proxy.config.settings import Settings
from proxy.config.spellings import read_route
from proxy.config.values import HEADERS


def config_for(description: Description, settings: Settings) -> str:
    doubts = list(description.doubts)
    templates = _templates(description, settings.upstream, doubts)
    headers = _credential_headers(description, settings, doubts)
    lines = [_comment(f"Routes of {description.title or 'the API'}. The first match wins.")]
    lines += map(_comment, _about_the_server(description, settings.upstream))
    lines += map(_comment, dict.fromkeys(doubts))
    if headers:
        lines.append(f"credential_headers: [{', '.join(map(_scalar, headers))}]")
    if names := ", ".join(dict.fromkeys(description.credentials.get("query", ()))):
        lines.append(_comment(f"Credential parameters: {names}. Each value has entries of its own,"))
        lines.append("# as long as query_drop does not name the parameter.")
    if names := ", ".join(dict.fromkeys(description.credentials.get("cookie", ()))):
        lines.append(_comment(f"Credential cookies: {names}. Every Cookie header is a credential."))
    lines.append("routes:" if templates else "routes: []")
    lines += (f"  - path: {_scalar(template)}" for template in templates)
    return "\n".join(lines)


def _comment(text: str) -> str:
    return "# " + "".join(each if each.isprintable() else " " for each in text[:300])


def _scalar(text: str) -> str:
    escaped = text.replace("${", "$${")
    is_plain = re.fullmatch(r"/[^\s'\"]*(?<!:)|[a-z][\w.-]*", escaped)
    return escaped if is_plain else json.dumps(escaped, ensure_ascii=False)


def _chosen(servers: list[Server], upstream: UpstreamUrl | None) -> Server:
    """The one that is most like the upstream, or else the first."""
    if upstream is None:
        return servers[0]
    return max(
        servers, key=lambda each: (_is_under(each.base, upstream.base), each.origin == upstream.origin)
    )


def _is_under(path: str, base: str) -> bool:
    return (path + "/").startswith(base + "/")


def _about_the_server(description: Description, upstream: UpstreamUrl | None) -> Iterator[str]:
    server = _chosen(description.servers, upstream)
    if upstream is not None:
        yield f"They are as clients write them when the upstream is {upstream}."
    elif server.origin or server.base:
        yield f"They are for an upstream with no base path{server.origin and ', such as '}{server.origin}."
        yield "For one with a base path, run this again with --upstream."
    if others := [
        base or "/"
        for base in dict.fromkeys(each.base for each in description.servers)
        if base != server.base
    ]:
        yield f"Other servers have other base paths: {', '.join(others)}."


def _templates(description: Description, upstream: UpstreamUrl | None, doubts: list[str]) -> list[str]:
    by_shape: dict[Template, str] = {}
    for path, operations in description.paths.items():
        for server in dict.fromkeys(_chosen(servers, upstream) for servers in operations):
            # Some descriptions tell operations apart by a query or a fragment.
            own = "/" + re.split(r"\{?[?#]", path.strip())[0].lstrip("/").replace(" ", "%20")
            whole = server.base + own
            if upstream is not None and upstream.base:
                whole = whole.removeprefix(upstream.base) if _is_under(whole, upstream.base) else own
            try:
                for template in read_route(whole or "/").templates:
                    by_shape.setdefault(parse_template(template), template)
            except ValueError as error:
                doubts.append(f"Left out: {error}")
    return [by_shape[shape] for shape in sorted(by_shape, key=_narrowest_first)]


def _narrowest_first(template: Template) -> list[tuple[int, int, str]]:
    """`/users/me` before `/users/{id}.json`, that before `/users/{id}`, and that before `/users/**`."""
    order = [
        (0, 0, each) if isinstance(each, str) else (1, -len(each[0] + each[1]), "*".join(each))
        for each in template.segments
    ]
    return [*order, (2, 0, "")] if template.open_ended else order


def _credential_headers(description: Description, settings: Settings, doubts: list[str]) -> list[str]:
    """With those that are set already, since this list takes their place."""
    names = list(settings.defaults.credential_headers)
    for name in description.credentials.get("header", ()):
        try:
            names += HEADERS.read([name])
        except ValueError as error:
            doubts.append(f"A security scheme was left out: {error}")
    return list(dict.fromkeys(names))

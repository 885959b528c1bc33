"""What a write invalidates: its own URL (RFC 9111 §4.4), and the family of paths around it.

Paths are compared by their stems, so that `/items/7`, `/items/7/`, `/items/7.json` and
`/items/7?fields=a` are one path.
"""

import re
from enum import Enum, auto
from typing import NamedTuple
from urllib.parse import unquote

from proxy.config.patterns import path_values
from proxy.rules.paths import loose_path, plain_path
from proxy.rules.routes import Route

Segments = tuple[str, ...]
ANY = "*"
_STAR = "%2A"  # in a stem, so that no client's path is taken for a pattern

_FORMAT_SUFFIX = re.compile(r"(?<=[^/])(?:\.[A-Za-z][A-Za-z0-9]{0,7})+(?=/|$)")
_NAME = re.compile(r"[A-Za-z_.~$:-]{1,40}|v\d{1,2}(?:\.\d{1,2})?(?:(?:alpha|beta)\d?)?")
_SUBJECT = re.compile(r"([^(]+)\(.*\)|(.+):[a-z]+")  # of OData's `items(7)`, or of `7:cancel`
_PLACEHOLDER = re.compile(r"\{(\w+)\}")


class WriteResult(Enum):
    """What a write's status says of the stored responses."""

    CHANGED = auto()  # by this write, or by an earlier one that this one ran into
    UNKNOWN = auto()  # a gateway gave up on it, so it may still be carried out
    SUSPECT = auto()  # it failed, perhaps half-way. Only learned TTLs give way, since they are our guess
    REFUSED = auto()


def write_result(method: str, status: int) -> WriteResult:
    # A POST gets 404 from many a path that only takes GET.
    if status < 400 or status in (409, 412) or (status in (404, 410) and method != "POST"):
        return WriteResult.CHANGED
    if status in (502, 504):
        return WriteResult.UNKNOWN
    return WriteResult.SUSPECT if status >= 500 and status not in (501, 503) else WriteResult.REFUSED


class PathPattern(NamedTuple):
    segments: Segments  # ANY stands for any one
    below: bool = False  # it takes in all that lies below too

    def matches(self, path: Segments) -> bool:
        depth = len(self.segments)
        if len(path) < depth or (len(path) > depth and not self.below):
            return False
        return all(wanted in (ANY, segment) for wanted, segment in zip(self.segments, path, strict=False))


def stem(target: str) -> Segments:
    """The segments of a target's path, less the ways in which one path can be spelled."""
    path, _ = loose_path(plain_path(target.partition("?")[0]))
    if "." in path:
        path = _FORMAT_SUFFIX.sub("", path)
    if "%" in path:
        path = unquote(path, errors="surrogateescape")
    # ASP.NET and Express, for two, route without regard to case. Elsewhere this only costs a fetch.
    path = path.lower().strip("/").replace(ANY, _STAR)
    return tuple(path.split("/")) if path else ()


def looks_like_id(segment: str) -> bool:
    return not _NAME.fullmatch(segment)


def family(method: str, target: str, route: Route) -> list[PathPattern]:
    """The paths whose learned TTLs end with a write: its own, its collection, and what lies below an id."""
    if route.settings.invalidates == ():
        return []
    path = stem(target)
    if not path:
        return [PathPattern(path)]
    # A slug reads like a name, but PUT, PATCH and DELETE are aimed at an item.
    is_item = method != "POST" and len(path) > 1
    ends_in_id = is_item or looks_like_id(path[-1]) or route.name.rstrip("/").endswith("}")
    patterns = [PathPattern(path, below=ends_in_id)]
    if len(path) > 1 or ends_in_id:  # the root is no collection of the names under it
        patterns.append(PathPattern(path[:-1]))
    if subject := _SUBJECT.fullmatch(path[-1]):
        name = subject[1] or subject[2]
        patterns.append(PathPattern((*path[:-1], name), below=looks_like_id(name)))
    return patterns


def may_have_made(method: str, target: str, status: int) -> PathPattern | None:
    """Where a new item lies, if only the body says which it is. Many frameworks answer that with 200."""
    if status not in (201, 202) and not (status == 200 and method == "POST"):
        return None
    path = stem(target)
    # What lies below an id is in its family.
    return None if status == 200 and path and looks_like_id(path[-1]) else PathPattern((*path, ANY))


def named_paths(target: str, route: Route) -> list[PathPattern]:
    """The route's `invalidates`, with what the written path gives for their `{names}`."""
    if not route.settings.invalidates:
        return []
    values = {} if route.automatic else path_values(route.name, plain_path(target.partition("?")[0]))
    patterns = []
    for template in route.settings.invalidates:
        filled = _PLACEHOLDER.sub(lambda name: values.get(name[1], ANY), template.removesuffix("/**"))
        segments = tuple(ANY if _STAR in segment else segment for segment in stem(filled))
        patterns.append(PathPattern(segments, below=template.endswith("/**")))
    return patterns

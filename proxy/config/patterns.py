"""The two small languages of the config file: path templates and JSON paths."""

import json
import re
from functools import lru_cache
from urllib.parse import quote

# A JSON path is a tuple of steps: a member name, an array index, ANY, or DEEP before another step.
ANY = ("*",)
DEEP = ("..",)
Step = str | int | tuple[str]
JsonPath = tuple[Step, ...]

_STEP = re.compile(r"""(\.\.?)([^.\[\]\s]+)|(\.\.)?\[(?:(\*)|(\d{1,9})|'([^']*)'|("(?:[^"\\]|\\.)*"))\]""")
_PLACEHOLDER = re.compile(r"\{\w+\}|\*")


@lru_cache(maxsize=1024)
def json_path(text: str) -> JsonPath:
    """Parse `$.a.b`, `$.items[*].at`, `$.items[0]`, `$['odd name']` or `$..at` (at any depth)."""
    steps: list[Step] = []
    position = 1
    while match := _STEP.match(text, position):
        dots, name, deep, star, index, single, double = match.groups()
        if dots == ".." or deep:
            steps.append(DEEP)
        if star or name == "*":
            steps.append(ANY)
        elif index:
            steps.append(int(index))
        else:
            steps.append(json.loads(double) if double else name or single)
        position = match.end()
    if not text.startswith("$") or not steps or position != len(text):
        raise ValueError(f"{text!r} is not a JSON path such as $.meta.time, $.items[*].id or $..time")
    return tuple(steps)


@lru_cache(maxsize=4096)
def path_template(text: str) -> re.Pattern[str]:
    """Compile `/a/{id}/b`, `/a/*.json` or `/a/**`. A trailing slash makes no difference."""
    if not text.startswith("/") or re.search(r"[?#\s]", text):
        raise ValueError(f"{text!r} is not a path such as /products/{{id}}: start with /, with no query")
    body = text.removesuffix("/**")
    if "**" in body or re.search(r"[{}]", _PLACEHOLDER.sub("", body)):
        raise ValueError(f"{text!r}: write a placeholder as {{name}} or *, and /** only at the end")
    if any(len(_PLACEHOLDER.findall(segment)) > 1 for segment in body.split("/")):
        raise ValueError(f"{text!r}: a segment takes one placeholder at most")
    literals = (_quoted(part) for part in _PLACEHOLDER.split(body.rstrip("/")))
    pattern = "[^/]+".join(re.escape(part) for part in literals)
    return re.compile(pattern + ("/?" if body == text else "(?:/.*)?"), re.DOTALL)


def path_values(template: str, path: str) -> dict[str, str]:
    """What each `{name}` of a template stands for in a path that the template matches."""
    values = {}
    for pattern, segment in zip(template.split("/"), path.split("/"), strict=False):
        if named := re.fullmatch(r"(.*)\{(\w+)\}(.*)", pattern):
            before, after = (len(_quoted(named[group])) for group in (1, 3))
            values[named[2]] = segment[before : len(segment) - after]
    return values


def _quoted(literal: str) -> str:
    return quote(literal, safe="/%:@!$&'()+,;=~")

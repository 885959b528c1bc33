"""The kinds of value a setting can have: how each is parsed, and its JSON Schema."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from proxy import logs
from proxy.config import addresses, headers, patterns, quantities
from proxy.config.quantities import NUMBER

Written = str | list[str]
Expand = Callable[[str], str]


@dataclass(frozen=True)
class Kind:
    metavar: str
    parse: Callable[[str], Any]
    schema: dict[str, Any]

    def read(self, value: Written, expand: Expand = str) -> Any:
        if not isinstance(value, str):
            raise ValueError("expected one value, not a list")
        if not (text := expand(value).strip()):
            raise ValueError("the value is empty")
        return self.parse(text)


class ListKind(Kind):
    """`parse` takes one item."""

    def read(self, value: Written, expand: Expand = str) -> Any:
        items = expand(value).split(",") if isinstance(value, str) else map(expand, value)
        return tuple(dict.fromkeys(self.parse(item.strip()) for item in items if item.strip()))


class _PathsOrNone(ListKind):
    def read(self, value: Written, expand: Expand = str) -> Any:
        text = expand(value if isinstance(value, str) else ",".join(value)).strip()
        if value == [] or text.lower() in ("none", "false", "off", "no"):
            return ()
        if not text:
            raise ValueError("the value is empty; write none, or paths such as /users/{id}/orders")
        return super().read(value, expand)


class _HeaderLines(ListKind):
    """Lines are split before variables are filled in, so no variable can add a header."""

    def read(self, value: Written, expand: Expand = str) -> Any:
        if isinstance(value, str) and re.search(r"[,;] ?[A-Za-z][\w-]*: ", value):
            raise ValueError("give each header a line of its own, or a flag of its own")
        lines = value.splitlines() if isinstance(value, str) else value
        return headers.each_once(self.parse(expand(line)) for line in lines if line.strip())


def _budget(text: str) -> float:
    if not 0 <= (share := quantities.share(text)) < 1:
        raise ValueError(f"{text!r} must be at least 0% and under 100%")
    return share


def _jitter(text: str) -> float:
    share = quantities.share(text)
    clamped = min(max(share, 0.0), 1.0)
    if clamped != share:
        logs.warning("jitter is outside 0-100% and was clamped", given=text, used=f"{clamped:.0%}")
    return clamped


def _positive(parse: Callable[[str], float]) -> Callable[[str], float]:
    def checked(text: str) -> float:
        if (value := parse(text)) <= 0:
            raise ValueError(f"{text!r} must be more than zero")
        return value

    return checked


def _switch(text: str) -> bool:
    if text.lower() not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError(f"{text!r} is neither true nor false")
    return text.lower() in ("true", "yes", "on", "1")


def _matching(pattern: str, what: str, convert: Callable[[str], Any] = str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError(f"{text!r} is not {what}")
        return convert(text)

    return parse


def _valid(check: Callable[[str], object]) -> Callable[[str], str]:
    def parse(text: str) -> str:
        check(text)
        return text

    return parse


def choice(options: Iterable[str]) -> Kind:
    by_name = {str(option): option for option in options}

    def parse(text: str) -> str:
        if text.lower() not in by_name:
            raise ValueError(f"{text!r} is not one of {', '.join(by_name)}")
        return by_name[text.lower()]

    return Kind("|".join(by_name), parse, {"enum": list(by_name)})


def _list_of(metavar: str, parse: Callable[[str], Any], item_type: str = "string") -> Kind:
    schema = {"type": ["array", "string"], "items": {"type": item_type}}
    return ListKind(f"{metavar},...", parse, schema)


def _quantity(units: str, **bounds: float) -> dict[str, Any]:
    return {"type": ["string", "number"], "pattern": rf"^{NUMBER}\s*({units})?$", "minimum": 0, **bounds}


_STRING = {"type": "string"}
BUDGET = Kind("SHARE", _budget, _quantity("%", exclusiveMaximum=1))
JITTER = Kind("SHARE", _jitter, BUDGET.schema)
DURATION = Kind("DURATION", quantities.duration, _quantity("ms|s|m|h|d"))
TIMEOUT = Kind("DURATION", _positive(quantities.duration), DURATION.schema)
SIZE = Kind("SIZE", _positive(quantities.size), _quantity("([kKmMgG]i?)?[bB]?"))
COUNT = Kind("N", _positive(quantities.count), {"type": "integer", "minimum": 1})
SWITCH = Kind("true|false", _switch, {"type": "boolean"})
FILE = Kind("FILE", _matching(r"[^\0]+", "a file name"), _STRING)
SECRET = Kind("TEXT", str, _STRING)
PREFIX = Kind("NAME", _matching(r"[\w.:-]{1,64}", "a name of letters, digits and . : _ -"), _STRING)
TEMPLATE = Kind("PATH", _valid(patterns.path_template), {"type": "string", "pattern": "^/"})
RATE = Kind("RATE", quantities.rate, _STRING)
ADDRESS = Kind("HOST:PORT", addresses.tcp_address, {"type": ["string", "integer"]})
LISTENER = Kind("HOST:PORT", addresses.listen_address, ADDRESS.schema)
UPSTREAM = Kind("URL", addresses.upstream_url, _STRING)
PROXY = Kind("URL", addresses.proxy_url, _STRING)
REDIS = Kind("URL", addresses.redis_url, _STRING)
JSON_PATHS = _list_of("PATH", _valid(patterns.json_path))
HEADERS = _list_of("NAME", _matching(r"[\w!#$%&'+.^`|~-]+\*?", "a header name, or a prefix and *", str.lower))
PARAMETERS = _list_of("NAME", _matching(r"[^&=*\s]+\*?", "a parameter name, or a prefix and *"))
STATUSES = _list_of("CODE", _matching(r"(?!206|304)[2-5]\d\d", "a status that can be stored", int), "integer")
COOKIES = _list_of("NAME", _matching(r"[^\0- *,;=\x7f]+\*?|\*", "a cookie name, or a prefix and *"))
PATHS_OR_NONE = _PathsOrNone("none|PATH,...", TEMPLATE.parse, JSON_PATHS.schema)
HEADER_LINES = _HeaderLines(
    "'NAME: VALUE'",
    headers.upstream_header,
    {
        "type": ["object", "array", "string"],
        "additionalProperties": {"type": ["string", "number", "boolean"]},
    },
)

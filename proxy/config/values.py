"""The kinds of value a setting can have: how each is parsed, and its JSON Schema."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from proxy import logs
from proxy.config import addresses, patterns

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?"
_SECONDS = {"": 1.0, "ms": 0.001, "s": 1.0, "m": 60.0, "h": 3600.0, "d": 86400.0}
_BYTES = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30}
_TEN_YEARS = 3650 * 86400.0


@dataclass(frozen=True)
class Kind:
    """`parse` takes one text. A list's kind also has `collect`, which takes the parsed items."""

    metavar: str
    parse: Callable[[str], Any]
    schema: dict[str, Any]
    collect: Callable[[Iterable[Any]], Any] | None = None

    def read(self, value: str | list[str]) -> Any:
        if self.collect is not None:
            items = value.split(",") if isinstance(value, str) else value
            return self.collect(self.parse(item.strip()) for item in items if item.strip())
        if not isinstance(value, str):
            raise ValueError("expected one value, not a list")
        if not value.strip():
            raise ValueError("the value is empty")
        return self.parse(value.strip())


def _share(text: str) -> float:
    match = re.fullmatch(rf"(-?{_NUMBER})\s*(%?)", text)
    if match is None:
        raise ValueError(f"{text!r} is not a share such as 5% or 0.05")
    if not match[2] and float(match[1]) >= 1:
        raise ValueError(f"{text!r} is ambiguous; write {text}% or a fraction such as 0.05")
    return float(match[1]) / (100 if match[2] else 1)


def _budget(text: str) -> float:
    if not 0 <= (share := _share(text)) < 1:
        raise ValueError(f"{text!r} must be at least 0% and under 100%")
    return share


def _jitter(text: str) -> float:
    share = _share(text)
    clamped = min(max(share, 0.0), 1.0)
    if clamped != share:
        logs.warning("jitter is outside 0-100% and was clamped", given=text, used=f"{clamped:.0%}")
    return clamped


def _duration(text: str) -> float:
    match = re.fullmatch(rf"({_NUMBER})\s*(ms|s|m|h|d|)", text)
    if match is None:
        raise ValueError(f"{text!r} is not a duration such as 250ms, 30s, 5m, 1h or 30d")
    if (seconds := float(match[1]) * _SECONDS[match[2]]) > _TEN_YEARS:
        raise ValueError(f"{text!r} is more than ten years")
    return seconds


def _size(text: str) -> int:
    match = re.fullmatch(rf"({_NUMBER})\s*(?:([kmg])i?)?b?", text.lower())
    if match is None:
        raise ValueError(f"{text!r} is not a size such as 64KiB, 8MiB or 1GiB")
    return int(float(match[1]) * _BYTES[match[2] or ""])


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
    return Kind(f"{metavar},...", parse, schema, lambda items: tuple(dict.fromkeys(items)))


def _quantity(units: str, **bounds: float) -> dict[str, Any]:
    return {"type": ["string", "number"], "pattern": rf"^{_NUMBER}\s*({units})?$", "minimum": 0, **bounds}


_STRING = {"type": "string"}
BUDGET = Kind("SHARE", _budget, _quantity("%", exclusiveMaximum=1))
JITTER = Kind("SHARE", _jitter, BUDGET.schema)
DURATION = Kind("DURATION", _duration, _quantity("ms|s|m|h|d"))
TIMEOUT = Kind("DURATION", _positive(_duration), DURATION.schema)
SIZE = Kind("SIZE", _positive(_size), _quantity("([kKmMgG]i?)?[bB]?"))
COUNT = Kind("N", _positive(_matching(r"\d{1,9}", "a whole number", int)), {"type": "integer", "minimum": 1})
SWITCH = Kind("true|false", _switch, {"type": "boolean"})
FILE = Kind("FILE", _matching(r"[^\0]+", "a file name"), _STRING)
TEXT = Kind("TEXT", str, _STRING)
PREFIX = Kind("NAME", _matching(r"[\w.:-]{1,64}", "a name of letters, digits and . : _ -"), _STRING)
TEMPLATE = Kind("PATH", _valid(patterns.path_template), {"type": "string", "pattern": "^/"})
ADDRESS = Kind("HOST:PORT", addresses.listen_address, {"type": ["string", "integer"]})
UPSTREAM = Kind("URL", addresses.upstream_url, {"type": "string", "pattern": "^https?://"})
REDIS = Kind("URL", addresses.redis_url, _STRING)
JSON_PATHS = _list_of("PATH", _valid(patterns.json_path))
HEADERS = _list_of("NAME", _matching(r"[\w!#$%&'+.^`|~-]+\*?", "a header name, or a prefix and *", str.lower))
PARAMETERS = _list_of("NAME", _matching(r"[^&=*\s]+\*?", "a parameter name, or a prefix and *"))
STATUSES = _list_of("CODE", _matching(r"(?!206|304)[2-5]\d\d", "a status that can be stored", int), "integer")

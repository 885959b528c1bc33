"""Writes a route's settings as the YAML that gives them."""

import json
import re
from collections.abc import Mapping
from enum import Enum

from proxy.config import RouteSettings

_SHARES = ("budget", "jitter")
_PLACEHOLDER_SIGN = re.compile(r"(?<=[/.@-]):|(?<=/)\$(?=[a-z])")  # to Express, and to Remix


def _quoted(text: str) -> str:
    """JSON's quoting is YAML's too, but for surrogate pairs, and for what the config reads as a variable."""
    quoted = json.dumps(text.replace("${", "$${"), ensure_ascii=False)
    return "".join(each if each.isprintable() else f"\\U{ord(each):08x}" for each in quoted)


def _written(name: str, value: object) -> str:
    match value:
        case bool():
            return str(value).lower()
        case float() if name in _SHARES:
            return f"{value * 100:.12g}%"
        case float():
            return f"{value:.12g}s"
        case () if name == "invalidates":
            return "none"
        case tuple():
            return f"[{', '.join(_quoted(item) if isinstance(item, str) else str(item) for item in value)}]"
        case None:
            return "null"
        case Enum():
            return str(value.value)
        case _:
            return str(value)


def own_settings(settings: RouteSettings, defaults: RouteSettings) -> dict[str, object]:
    return {name: value for name, value in vars(settings).items() if value != getattr(defaults, name)}


def entry(path: str, values: Mapping[str, object]) -> str:
    lines = [f"  {name}: {_written(name, value)}" for name, value in values.items()]
    literal = _PLACEHOLDER_SIGN.sub(r"\\\g<0>", path)
    if literal.endswith("$"):  # a last one is an anchor
        literal = literal[:-1] + "\\$$"
    return "\n".join([f"- path: {_quoted(literal)}", *lines])

"""Finds the JSON fields that make a route seem to change on every fetch."""

import json
import re
from collections import Counter, deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

_MOST_PATHS = 16
_DEEPEST = 32
_PLAIN_NAME = re.compile(r"[A-Za-z_][\w-]*", re.ASCII)


def _differences(old: Any, new: Any, path: str, depth: int) -> Iterator[str]:
    if old == new:
        return
    if depth and isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        for name in old:
            step = f".{name}" if _PLAIN_NAME.fullmatch(name) else f"[{json.dumps(name)}]"
            yield from _differences(old[name], new[name], path + step, depth - 1)
    elif depth and isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for before, after in zip(old, new, strict=True):
            yield from _differences(before, after, path + "[*]", depth - 1)
    else:
        # A change of shape is a change of content, and no field to ignore.
        yield "$" if isinstance(old, dict | list) or isinstance(new, dict | list) or len(path) > 200 else path


def differing_paths(old: Any, new: Any) -> frozenset[str]:
    """The paths at which two documents differ; `$` stands for whatever has no path of its own."""
    paths = frozenset(islice(_differences(old, new, "$", _DEEPEST), 10_000))
    return paths if len(paths) <= _MOST_PATHS else frozenset("$")


class Suspects:
    """The last few comparisons on a route."""

    ENOUGH = 6

    def __init__(self) -> None:
        self._recent: deque[frozenset[str]] = deque(maxlen=2 * self.ENOUGH)

    def __len__(self) -> int:
        return len(self._recent)

    def add(self, paths: frozenset[str]) -> None:
        self._recent.append(paths)

    def volatile(self) -> list[str]:
        """The paths that differed every time, if ignoring them would have made most fetches the same."""
        if len(self._recent) < self.ENOUGH:
            return []
        counts = Counter(path for paths in self._recent for path in paths)
        always = {path for path, count in counts.items() if count >= 0.9 * len(self._recent)} - {"$"}
        explained = sum(paths <= always for paths in self._recent)
        return sorted(always) if 2 * explained >= len(self._recent) else []

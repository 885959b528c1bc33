"""Finds the path that a route was probably meant for."""

import re
from collections.abc import Iterable, Iterator

_PLACEHOLDER = re.compile(r"\{.*\}|<.*>|\[.*\]|\(.*\)|^[:$].*|\*+|^\d+$")
_PREFIX = re.compile(r"api|v\d+")
_SHORTEST_WITH_A_SLIP = 5
_LONGEST_WITH_A_SLIP = 64


def _words(template: str) -> list[str]:
    """Its literal segments, without case, punctuation, plurals or a prefix such as /api/v1."""
    literals = (_PLACEHOLDER.sub("", segment) for segment in template.lower().split("/"))
    words = (re.sub(r"\.(json|xml|html)$|[\W_]", "", literal) for literal in literals)
    return [word.removesuffix("s") for word in words if word and not _PREFIX.fullmatch(word)]


def _near(template: str) -> Iterator[str]:
    """Two templates that are one slip of the finger apart have one of these in common."""
    text = "".join(_words(template))
    yield text
    if _SHORTEST_WITH_A_SLIP <= len(text) <= _LONGEST_WITH_A_SLIP:
        yield from (text[:place] + text[place + 1 :] for place in range(len(text)))


class Similar:
    """A lookup costs the same however many templates there are. The first of several wins."""

    def __init__(self, templates: Iterable[str]) -> None:
        self._near: dict[str, str] = {}
        self._longer: dict[str, str] = {}  # by their words, less the first or the last
        for template in templates:
            for text in _near(template):
                self._near.setdefault(text, template)
            words = _words(template)
            for shorter in (words[1:], words[:-1]):
                self._longer.setdefault("".join(shorter), template)
        self._near.pop("", None)
        self._longer.pop("", None)

    def to(self, template: str) -> str | None:
        words = _words(template)
        near = next((self._near[text] for text in _near(template) if text in self._near), None)
        return near or self._longer.get("".join(words)) or self._near.get("".join(words[1:]))

"""What to purge, from the words that it was asked in.

A purge that falls short fails in silence, and one that goes too far costs a few misses. So where a
target can be read in two ways, both are purged.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from proxy.config.patterns import PLACEHOLDER, parse_template
from proxy.config.route_table import RouteTable
from proxy.config.spellings import read_route
from proxy.errors import UserError

_ORIGIN = re.compile(r"https?://[^/?#]*", re.IGNORECASE)
_STARS_AT_END = re.compile(r"\.\*$|\*\*?$")
_BETWEEN_TARGETS = re.compile(r"(?<=[^,\s])[,\s]++(?=/\w|https?://)")  # as in "/a, /b"


@dataclass
class Purge:
    # By kind. URLs and prefixes are still as typed.
    targets: dict[str, list[str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def add(self, kind: str, *texts: str) -> None:
        if texts:
            self.targets.setdefault(kind, []).extend(texts)


def read_purge(
    wanted: Mapping[str, Sequence[str]], configured: RouteTable, known: Collection[str], base: str = ""
) -> Purge:
    """`known` has the name of every route, automatic ones too. `base` is the upstream's base path."""
    reader = _Reader(configured, known, base)
    readers = {"url": reader.url, "prefix": reader.prefix, "route": reader.route, "tag": reader.tag}
    for kind, texts in wanted.items():
        for text in texts:
            if kind in ("url", "prefix"):
                for each in dict.fromkeys([text.strip(), *_BETWEEN_TARGETS.split(text.strip())]):
                    readers[kind](each)
            elif kind in readers:
                readers[kind](text.strip())
            else:
                reader.purge.add(kind, text)
    return reader.purge


class _Reader:
    def __init__(self, configured: RouteTable, known: Collection[str], base: str) -> None:
        self.purge = Purge()
        self._configured, self._known, self._base = configured, known, base

    def url(self, text: str) -> None:
        if not self._pattern(text, is_prefix=False):
            self.purge.add("url", text)

    def prefix(self, text: str) -> None:
        if re.search(r"[^/*.]\*$", text):  # a prefix needs no star, so one that ends a word is its own
            self.purge.add("prefix", text)
            self.purge.warnings.append(
                f"the star in the prefix {text} was taken as it is; did you mean {text[:-1]}?"
            )
        elif not self._pattern(text, is_prefix=True):
            self.purge.add("prefix", text)

    def _pattern(self, text: str, is_prefix: bool) -> bool:
        """Add what the text covers as a pattern. True if that covers the text itself."""
        found = _ORIGIN.match(text)
        origin = found[0] if found else ""
        target = "/*" if text in ("*", "**", ".*") else text.removeprefix(origin)
        stem = _STARS_AT_END.sub("", target)
        path = stem.partition("?")[0]
        is_regex = target.startswith(("^", "~"))
        templates = self._templates(target if is_regex else path, must=is_regex)
        is_literal = templates in ((), (path,)) and not any(map(PLACEHOLDER.search, templates))
        if is_regex or not is_literal:
            goes_on = is_prefix or (stem != target and stem == path and not is_regex)
            for template in templates:
                self._template(template, goes_on)
                if origin and self._base and template.startswith(self._base + "/"):  # the upstream's own URL
                    self._template(template.removeprefix(self._base), goes_on)
            return is_regex
        if stem == target:
            return False
        if target.endswith("/**"):
            self._tree(origin + stem.removesuffix("/"))
        else:
            self.purge.add("prefix", origin + stem)
        if stem.endswith("?") and not is_prefix:
            self.purge.add("url", origin + path)
        return True

    def _templates(self, path: str, must: bool) -> tuple[str, ...]:
        try:
            return read_route(path).templates
        except ValueError as error:
            if must:
                raise UserError(str(error)) from None
            if "*" in path and path.startswith("/"):
                start = path.partition("*")[0]
                self.purge.warnings.append(
                    f"{path} was taken as it is; for all that it may cover, purge {start}*"
                )
            return ()

    def _tree(self, root: str) -> None:
        self.purge.add("prefix", root + "/")
        if root and not _ORIGIN.fullmatch(root):
            self.purge.add("prefix", root + "?")
            self.purge.add("url", root)

    def _template(self, template: str, goes_on: bool) -> None:
        """With `goes_on`, also every path that only starts as the template does."""
        root = template.removesuffix("/**")
        if not PLACEHOLDER.search(root):
            if root != template or goes_on:
                self._tree(root.rstrip("/"))
            else:
                self.purge.add("url", root)
            return
        variants = [template]
        if goes_on and root == template:
            variants = [root.rstrip("/") + "/**"]
            if not root.endswith("/") and not PLACEHOLDER.search(root.rpartition("/")[2]):
                variants.append(root + "*/**")
        for variant in variants:
            # A template covers the paths of automatic routes. A configured route goes by its name, whole.
            self.purge.add("route", *dict.fromkeys([variant, *self._configured.covering(variant)]))

    def route(self, text: str) -> None:
        if text in self._known or text == "(other)":
            self.purge.add("route", text)
            return
        for template in self._templates(text, must=True):
            shape = parse_template(template)
            namesakes = [
                name for name in self._configured.overlapping(template) if parse_template(name) == shape
            ]
            self.purge.add("route", *(namesakes or [template]))
            if not namesakes and not self._is_known(template):
                others = self._configured.overlapping(template)
                hint = f"; its paths may belong to {', '.join(others[:3])}" if others else ""
                self.purge.warnings.append(f"this instance knows no route named {text}{hint}")

    def _is_known(self, template: str) -> bool:
        """Automatic routes call every placeholder {id}."""
        return re.sub(r"\{\w+\}|(?<!\*)\*(?!\*)", "{id}", template.rstrip("/") or "/") in self._known

    def tag(self, text: str) -> None:
        """Surrogate-Key puts spaces between tags and Cache-Tag commas, so each may be inside the other's."""
        parts = [*text.split(), *map(str.strip, text.split(","))]
        self.purge.add("tag", *dict.fromkeys([text, *filter(None, parts)]))
        if "*" in text:
            self.purge.warnings.append(f"the tag {text} was taken as it is: tags have no wildcards")

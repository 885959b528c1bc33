"""Path templates in a tree of their segments, so that a lookup costs the same however many there are."""

from collections.abc import Iterable, Iterator

from proxy.config.patterns import Affixes, Segment, parse_template

_NO_ROUTE = 2**62
_ANY_TEXT = "\0"  # in no literal, so only a placeholder matches it
_ANY_DEPTH = 20


class _Node:
    __slots__ = ("affix_lengths", "below", "children", "here")

    def __init__(self) -> None:
        self.children: dict[Segment, _Node] = {}
        self.affix_lengths: set[tuple[int, int]] = set()  # of the children that are placeholders
        self.here = _NO_ROUTE  # the place in the order of the first template that ends here
        self.below = _NO_ROUTE  # and of the first that ends here with /**

    def matching(self, segment: str) -> list["_Node"]:
        children = self.children
        found = [children[segment]] if segment in children else []
        length = len(segment)
        for before, after in self.affix_lengths:
            if before + after < length and (
                child := children.get((segment[:before], segment[length - after :]))
            ):
                found.append(child)
        return found

    def overlapping(self, segment: Segment) -> list["_Node"]:
        if isinstance(segment, str):
            return self.matching(segment)
        return [child for other, child in self.children.items() if _can_agree(segment, other)]

    def family(self) -> Iterator["_Node"]:
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting += node.children.values()


def _can_agree(placeholder: Affixes, other: Segment) -> bool:
    prefix, suffix = placeholder
    if isinstance(other, str):
        return len(other) > len(prefix + suffix) and other.startswith(prefix) and other.endswith(suffix)
    starts = prefix.startswith(other[0]) or other[0].startswith(prefix)
    return starts and (suffix.endswith(other[1]) or other[1].endswith(suffix))


class RouteTable:
    def __init__(self, templates: Iterable[str]) -> None:
        self._templates = list(templates)
        self._root = _Node()
        for order, text in enumerate(self._templates):
            template, node = parse_template(text), self._root
            for segment in template.segments:
                if not isinstance(segment, str):
                    node.affix_lengths.add((len(segment[0]), len(segment[1])))
                if segment not in node.children:
                    node.children[segment] = _Node()
                node = node.children[segment]
            if template.open_ended:
                node.below = min(node.below, order)
            else:
                node.here = min(node.here, order)

    def first(self, path: str) -> str | None:
        """The first template that matches a path whose escapes are plain."""
        best, nodes = _NO_ROUTE, [self._root]
        for segment in path.removesuffix("/").split("/")[1:]:
            following: list[_Node] = []
            for node in nodes:
                if node.below < best:
                    best = node.below
                following += node.matching(segment)
            nodes = following
            if not nodes:
                break
        for node in nodes:
            best = min(best, node.here, node.below)
        return None if best == _NO_ROUTE else self._templates[best]

    def _taker(self, text: str) -> str | None:
        """The first template that matches every path that this one does."""
        template = parse_template(text)
        parts = (each if isinstance(each, str) else _ANY_TEXT.join(each) for each in template.segments)
        sample = "".join(f"/{part}" for part in parts)
        if not template.open_ended:
            return self.first(sample)
        deep = self.first(sample + f"/{_ANY_TEXT}" * _ANY_DEPTH)
        return deep if deep and len(parse_template(deep).segments) <= len(template.segments) else None

    def hider(self, text: str) -> str | None:
        """An earlier template that takes every path of this one, which is in the table."""
        taker = self._taker(text)
        return None if taker == text else taker

    def covering(self, text: str) -> list[str]:
        """The templates that are the first match of some path of this one, and perhaps a few more."""
        found, taker = self.overlapping(text), self._taker(text)
        return found[: found.index(taker) + 1] if taker in found else found

    def overlapping(self, text: str) -> list[str]:
        """The templates that match some path that this one does, in their order."""
        template, nodes = parse_template(text), [self._root]
        orders = set()
        for segment in template.segments:
            orders |= {node.below for node in nodes}
            nodes = [child for node in nodes for child in node.overlapping(segment)]
        if template.open_ended:
            nodes = [relative for node in nodes for relative in node.family()]
        orders |= {order for node in nodes for order in (node.here, node.below)}
        return [self._templates[order] for order in sorted(orders - {_NO_ROUTE})]

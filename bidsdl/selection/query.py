"""Matches a query against the annotation of an event, and returns how long the match lasts.

Bracketed parts of a query are evaluated by hedtools, within each group. Outside brackets, this module evaluates `&&`,
`||` and `~` over the whole event, because hedtools' `~A` matches any event that has some group without A.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import reduce
from typing import Any

from bidsdl.core import cells
from bidsdl.core.text import normalize_name
from bidsdl.core.timeline import INSTANT
from bidsdl.errors import BidsdlError
from bidsdl.hed import parsing
from bidsdl.hed.annotator import HedElement
from bidsdl.hed.hedtools import SearchResult, Token, expressions, hed
from bidsdl.hed.query_syntax import Node, parse_query
from bidsdl.hed.schema import Tag, Vocabulary
from bidsdl.selection.segments import Extent

_MAX_RESULTS = 2000

GetExtent = Callable[[HedElement], Extent | None]
"""Returns the extent of a timed group, or None for any other element."""


@dataclass(frozen=True)
class Match:
    """A successful match of a query against one event."""

    extents: tuple[Extent, ...] = ()
    """The extents of the timed groups that matched. If there are none, the event's extent applies."""
    by_tag: bool = True
    """False if the event matched only through a negation."""


class Term:
    """One tag of a query. It also matches the tag's descendants, unless it is quoted. `*` matches any text."""

    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        self.text = text
        self.is_pattern = "*" in text
        self._is_quoted = text.startswith('"')
        head, star, tail = text.strip('"').partition("*")
        self.tag = vocabulary.resolve(head)
        separator = "/" if head.endswith("/") else ""
        self._pattern = _short_form(self.tag) + separator + normalize_name(star + tail)

    def matches(self, tag: Tag) -> bool:
        if self.is_pattern:
            return fnmatchcase(_short_form(tag), self._pattern)
        wanted = self.tag.suffix
        if not self.tag.path:
            # A word that is in no schema can be the dataset's own tag, or its extension of a schema tag.
            return any(_equal_parts(wanted, tag.suffix[i : i + len(wanted)]) for i in range(len(tag.suffix)))
        if not wanted and not self._is_quoted:
            return _canonical_name(self.tag.name) in map(_canonical_name, tag.path)
        suffix = tag.suffix if self._is_quoted else tag.suffix[: len(wanted)]
        return _canonical_name(self.tag.name) == _canonical_name(tag.name) and _equal_parts(wanted, suffix)


def _canonical_name(name: str) -> str:
    """Treat `Def-expand` as `Def`."""
    return "def" if name == "def-expand" else name


def _short_form(tag: Tag) -> str:
    return normalize_name("/".join(filter(None, (_canonical_name(tag.name), *tag.suffix))))


def _equal_parts(first: Sequence[str], second: Sequence[str]) -> bool:
    """Compare two tag suffixes, ignoring letter case and the formatting of numbers."""

    def normalize(parts: Sequence[str]) -> list[str | None]:
        return [cells.clean(normalize_name(part)) for part in parts]

    return normalize(first) == normalize(second)


class Query:
    """A parsed HED query, with its terms resolved in a dataset's vocabulary."""

    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        self.text = text
        self._vocabulary = vocabulary
        self._root = parse_query(text, is_tag=lambda word: bool(vocabulary.resolve(word).path))
        self.terms = {term: Term(term, vocabulary) for term in self._root.terms()}
        self._cache: dict[tuple[int, HedElement], bool] = {}

    def match(self, elements: Sequence[HedElement], get_extent: GetExtent) -> Match | None:
        """Match one event. `Offset` groups are ignored, and an event that has nothing else never matches."""
        searchable = [element for element in elements if element.marker != "offset"]
        if elements and not searchable:
            return None
        return self._match_node(self._root, searchable, get_extent)

    def _match_node(self, node: Node, elements: list[HedElement], get_extent: GetExtent) -> Match | None:
        if node.kind not in ("not", "any", "all"):
            matching = [element for element in elements if self._matches_element(node, element)]
            return Match(tuple(filter(None, map(get_extent, matching)))) if matching else None

        results = [self._match_node(child, elements, get_extent) for child in node.children]
        matches = [match for match in results if match]
        if node.kind == "not":
            return None if matches else Match(by_tag=False)
        by_tag = any(match.by_tag for match in matches)
        if node.kind == "any":
            extents = [extent for match in matches for extent in match.extents]
            return Match(_unique(extents), by_tag) if matches else None

        if len(matches) < len(results):
            return None
        timed = [match.extents for match in matches if match.extents]
        if not timed:
            return Match((), by_tag)
        shared = reduce(_intersect, timed)
        return Match(shared, by_tag) if shared else None

    def _matches_element(self, node: Node, element: HedElement) -> bool:
        key = (id(node), element)
        if key not in self._cache:
            if node.kind == "tag":
                self._cache[key] = any(map(self.terms[node.text].matches, element.tags))
            else:
                parsed = hed.HedString(parsing.unparse(element.expanded), self._vocabulary.schema)
                self._cache[key] = bool(self._to_expression(node).handle_expr(parsed))
        return self._cache[key]

    def _to_expression(self, node: Node) -> Any:
        """Translate a node into a hedtools query expression."""
        children = [self._to_expression(child) for child in node.children]
        if node.kind == "tag":
            return _TermExpression(self.terms[node.text], self._vocabulary)
        if node.kind == "wildcard":
            return expressions.ExpressionWildcardNew(Token(node.text))
        if node.kind == "all":
            return reduce(lambda left, right: _BoundedAnd(Token("&&"), left, right), children)
        if node.kind == "any":
            return reduce(lambda left, right: expressions.ExpressionOr(Token("||"), left, right), children)
        if node.kind == "not":
            return expressions.ExpressionNegation(Token("~"), right=children[0])
        if node.kind == "[":
            return expressions.ExpressionDescendantGroup(Token("["), right=children[0])
        optional_part = children[1] if len(children) > 1 else None
        group = expressions.ExpressionExactMatch(Token("{"), left=optional_part, right=children[0])
        group.optional = "none" if node.kind == "{:" else "any"
        return group


def _unique(extents: list[Extent]) -> tuple[Extent, ...]:
    return tuple(dict.fromkeys(extents))


def _intersect(first: tuple[Extent, ...], second: tuple[Extent, ...]) -> tuple[Extent, ...]:
    pairs = [(a, b) for a in first for b in second]
    intersections = [a.intersection(b) for a, b in pairs]
    if overlaps := [extent for extent in intersections if extent.stop > extent.start + INSTANT]:
        return _unique(overlaps)
    # Two groups that start together share that instant, even if one of them has zero length.
    return _unique([Extent(a.start, a.start) for a, b in pairs if abs(a.start - b.start) < INSTANT])


class _TermExpression(expressions.Expression):
    """Finds the groups that contain a term: directly if `exact` is set, otherwise at any depth."""

    def __init__(self, term: Term, vocabulary: Vocabulary) -> None:
        super().__init__(Token("term"))
        self._term, self._vocabulary = term, vocabulary

    def handle_expr(self, hed_group: Any, exact: bool = False) -> list[Any]:
        groups = hed_group.get_all_groups()
        # hedtools compares groups by content, so the key has to be their identity.
        parents = {id(child): group for group in groups for child in group.groups()}
        results = []
        for group in groups:
            for child in group.tags():
                tag = self._vocabulary.resolve(child.org_tag)
                if not self._term.matches(tag):
                    continue
                # Expansion wraps a `Def` tag in a new group. It still counts as directly in its original group.
                direct_levels = 2 if tag.name == "def-expand" else 1
                container, member = group, child
                while container is not None and (direct_levels > 0 or not exact):
                    results.append(SearchResult(container, member))
                    container, member = parents.get(id(container)), container
                    direct_levels -= 1
        return results


class _BoundedAnd(expressions.ExpressionAnd):
    """An `&&` that raises an error if the number of matches explodes, as it does with many wildcards in one group."""

    def handle_expr(self, hed_group: Any, exact: bool = False) -> list[Any]:
        results = super().handle_expr(hed_group, exact)
        if len(results) > _MAX_RESULTS:
            raise BidsdlError(f"The query can match one group in over {_MAX_RESULTS:,} ways. Use fewer wildcards.")
        return results

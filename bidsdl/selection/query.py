"""Matches a query against the annotation of an event, and returns how long the match lasts.

Bracketed parts of a query are evaluated by hedtools, within each group. Outside brackets, this module evaluates `&&`,
`||` and `~` over the whole event, because hedtools' `~A` matches any event that has some group without A.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import reduce
from typing import Any, NamedTuple

from bidsdl.core import cells
from bidsdl.core.text import normalize_name
from bidsdl.errors import BidsdlError
from bidsdl.hed import parsing
from bidsdl.hed.annotator import HedElement
from bidsdl.hed.hedtools import SearchResult, Token, expressions, hed
from bidsdl.hed.query_syntax import Node, parse_query
from bidsdl.hed.schema import Tag, Vocabulary
from bidsdl.selection.segments import Extent

_MAX_RESULTS = 2000


class Place(NamedTuple):
    """The row that a matching element is written in, and the time that it covers."""

    row: int
    extent: Extent
    is_timed: bool
    """Whether the extent is that of an `Onset` or `Duration` group, rather than that of the row."""


Locate = Callable[[HedElement], list[Place] | None]
"""Returns the places of one of an event's elements, or None if the element describes the whole recording."""


@dataclass(frozen=True)
class Match:
    """The ways in which an event meets a query, or a part of one."""

    places: tuple[Place, ...] = ()
    """Where the event's own tags matched."""
    everywhere: bool = False
    """Whether the event matched as a whole: through a negation, or a tag of the recording."""
    in_context: bool = False
    """Whether a span around the event matched. That meets one side of an `&&`, but selects nothing by itself."""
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
        self._cache: dict[tuple[int, HedElement], tuple[bool, bool]] = {}

    def match(self, elements: Sequence[HedElement], locate: Locate) -> Match | None:
        """Match the elements of one event, which must not include its `Offset` groups."""
        match = self._match_node(self._root, elements, locate)
        return match if match and (match.places or match.everywhere) else None

    def _match_node(self, node: Node, elements: Sequence[HedElement], locate: Locate) -> Match | None:
        if node.kind not in ("not", "any", "all"):
            matches = []
            for element in elements:
                is_own, in_context = self._matches_element(node, element)
                if is_own:
                    places = locate(element)
                    matches.append(Match(everywhere=True) if places is None else Match(tuple(places)))
                elif in_context:
                    matches.append(Match(in_context=True))
            return reduce(_either, matches) if matches else None

        results = [self._match_node(child, elements, locate) for child in node.children]
        matches = [match for match in results if match]
        if node.kind == "not":
            return None if matches else Match(everywhere=True, by_tag=False)
        if node.kind == "any":
            return reduce(_either, matches) if matches else None
        return reduce(_both, matches) if len(matches) == len(results) else None

    def _matches_element(self, node: Node, element: HedElement) -> tuple[bool, bool]:
        """Return whether a term or a group matches an element through its own tags, and whether through its context."""
        key = (id(node), element)
        if key not in self._cache:
            if node.kind == "tag":
                matches = self.terms[node.text].matches
                self._cache[key] = any(map(matches, element.tags)), any(map(matches, element.context))
            else:
                parsed = hed.HedString(parsing.unparse(element.expanded), self._vocabulary.schema)
                found = bool(self._to_expression(node).handle_expr(parsed))
                names_own_tag = any(self.terms[term].matches(tag) for term in node.terms() for tag in element.tags)
                self._cache[key] = found and (names_own_tag or not element.context), found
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


def _unique(places: Iterable[Place]) -> tuple[Place, ...]:
    return tuple(dict.fromkeys(places))


def _either(first: Match, second: Match) -> Match:
    return Match(
        _unique(first.places + second.places),
        first.everywhere or second.everywhere,
        first.in_context or second.in_context,
        first.by_tag or second.by_tag,
    )


def _both(first: Match, second: Match) -> Match:
    """Combine two matches of one event. All their extents start with the event, so they always intersect."""
    places: list[Place] = []
    for match, other in ((first, second), (second, first)):
        if other.everywhere or other.in_context:
            places += match.places
        for extent, is_timed in dict.fromkeys((place.extent, place.is_timed) for place in other.places):
            for place in match.places:
                # A tag without a time of its own describes the timed group beside it.
                if place.is_timed == is_timed:
                    places.append(place._replace(extent=place.extent.intersection(extent)))
                else:
                    places.append(place if place.is_timed else Place(place.row, extent, is_timed))
    is_unplaced = all(match.everywhere or match.in_context for match in (first, second))
    return Match(
        _unique(places),
        first.everywhere and second.everywhere,
        is_unplaced and (first.in_context or second.in_context),
        first.by_tag or second.by_tag,
    )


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

"""Matches a query against an event's annotation, and says for how long the match lasts.

Brackets are matched by hedtools, within each group. `&&`, `||` and `~` outside them speak of the whole event;
hedtools' own `~` is true of any event that has some other group.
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


@dataclass(frozen=True)
class Match:
    extents: tuple[Extent, ...] = ()
    """Those of the timed groups that matched. With none, the event's own extent applies."""
    by_tag: bool = True
    """False where the event matched only by lacking something."""


class Term:
    """One tag of a query. It matches its descendants, unless it is quoted; `*` stands for any text."""

    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        self.text = text
        self._exact = text.startswith('"')
        self.is_pattern = "*" in text
        start, star, end = text.strip('"').partition("*")
        self.tag = vocabulary.resolve(start)
        self._pattern = _short(self.tag) + "/" * start.endswith("/") + normalize_name(star + end)

    def matches(self, tag: Tag) -> bool:
        if self.is_pattern:
            return fnmatchcase(_short(tag), self._pattern)
        if not self.tag.path:
            # A word that no schema has can be a dataset's own tag, or its extension of one.
            size = len(self.tag.rest)
            return any(_same(self.tag.rest, tag.rest[i : i + size]) for i in range(len(tag.rest)))
        if not (self.tag.rest or self._exact):
            return _as_def(self.tag.name) in map(_as_def, tag.path)
        rest = tag.rest if self._exact else tag.rest[: len(self.tag.rest)]
        return _as_def(self.tag.name) == _as_def(tag.name) and _same(self.tag.rest, rest)


def _as_def(name: str) -> str:
    return "def" if name == "def-expand" else name


def _short(tag: Tag) -> str:
    return normalize_name("/".join(filter(None, (_as_def(tag.name), *tag.rest))))


def _same(first: Sequence[str], second: Sequence[str]) -> bool:
    return [cells.clean(normalize_name(part)) for part in first] == [
        cells.clean(normalize_name(part)) for part in second
    ]


class Query:
    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        self.text = text
        self._vocabulary = vocabulary
        self._root = parse_query(text, is_tag=lambda word: bool(vocabulary.resolve(word).path))
        self.terms = {term: Term(term, vocabulary) for term in self._root.terms()}
        self._metadata: dict[tuple[int, HedElement], bool] = {}

    def match(self, items: Sequence[HedElement], extent_of: Callable[[HedElement], Extent | None]) -> Match | None:
        """Match one event. An `Offset` group matches nothing, and an event of those alone is no event."""
        present = [item for item in items if item.marker != "offset"]
        return None if items and not present else self._match(self._root, present, extent_of)

    def _match(
        self, node: Node, items: list[HedElement], extent_of: Callable[[HedElement], Extent | None]
    ) -> Match | None:
        if node.kind not in ("not", "any", "all"):
            found = [item for item in items if self._is_in(node, item)]
            return Match(tuple(filter(None, map(extent_of, found)))) if found else None
        results = [self._match(child, items, extent_of) for child in node.children]
        matches = [match for match in results if match]
        if node.kind == "not":
            return None if matches else Match(by_tag=False)
        by_tag = any(match.by_tag for match in matches)
        if node.kind == "any":
            return Match(_distinct([e for match in matches for e in match.extents]), by_tag) if matches else None
        if len(matches) < len(results):
            return None
        timed = [match.extents for match in matches if match.extents]
        shared = reduce(_intersection, timed) if timed else ()
        return Match(shared, by_tag) if shared or not timed else None

    def _is_in(self, node: Node, item: HedElement) -> bool:
        key = (id(node), item)
        if key not in self._metadata:
            if node.kind == "tag":
                self._metadata[key] = any(map(self.terms[node.text].matches, item.tags))
            else:
                parsed = hed.HedString(parsing.unparse(item.expanded), self._vocabulary.schema)
                self._metadata[key] = bool(self._expression(node).handle_expr(parsed))
        return self._metadata[key]

    def _expression(self, node: Node) -> Any:
        """Translate a node into hedtools' expressions."""
        children = [self._expression(child) for child in node.children]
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
        group = expressions.ExpressionExactMatch(Token("{"), left=next(iter(children[1:]), None), right=children[0])
        group.optional = "none" if node.kind == "{:" else "any"
        return group


def _distinct(extents: list[Extent]) -> tuple[Extent, ...]:
    return tuple(dict.fromkeys(extents))


def _intersection(first: tuple[Extent, ...], second: tuple[Extent, ...]) -> tuple[Extent, ...]:
    shared = [a.shared_with(b) for a in first for b in second]
    # Two groups that start together share that instant even if one of them has no length.
    instants = [a for a in first for b in second if abs(a.start - b.start) < INSTANT]
    kept = [extent for extent in shared if extent.stop > extent.start + INSTANT]
    return _distinct(kept or [Extent(a.start, a.start) for a in instants])


class _TermExpression(expressions.Expression):
    """Finds the groups that hold a term. A definition counts as standing where its `Def` stood."""

    def __init__(self, term: Term, vocabulary: Vocabulary) -> None:
        super().__init__(Token("term"))
        self._term, self._vocabulary = term, vocabulary

    def handle_expr(self, hed_group: Any, exact: bool = False) -> list[Any]:
        groups = hed_group.get_all_groups()
        # hedtools compares groups by content, so equal groups are told apart by identity.
        parents = {id(child): group for group in groups for child in group.groups()}
        results = []
        for group in groups:
            for child in group.tags():
                tag = self._vocabulary.resolve(child.org_tag)
                if self._term.matches(tag):
                    holder, levels = group, 2 if tag.name == "def-expand" else 1
                    while holder is not None and (levels > 0 or not exact):
                        results.append(SearchResult(holder, child))
                        holder, child, levels = parents.get(id(holder)), holder, levels - 1
        return results


class _BoundedAnd(expressions.ExpressionAnd):
    """Refuses a query whose ways to match multiply without end, as many wildcards in one group do."""

    def handle_expr(self, hed_group: Any, exact: bool = False) -> list[Any]:
        results = super().handle_expr(hed_group, exact)
        if len(results) > _MAX_RESULTS:
            raise BidsdlError(f"The query can match one group in over {_MAX_RESULTS:,} ways. Use fewer wildcards.")
        return results

"""Matches a HED query against the set of tags that a dataset has."""

from bidsdl.core.formatting import close_matches
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError
from bidsdl.hed.query_syntax import Node, parse_query
from bidsdl.hed.schema import Tag, Vocabulary
from bidsdl.selection.query import Term

SCHEMAS = ["8.5.0", "score_1.0.0"]
"""The schemas whose tags the catalogue lists, and whose hierarchy its search follows. Sleep stages are SCORE's."""


class TagQuery:
    """A query about whole datasets. The catalogue does not know which tags share an event, so groups are an error."""

    def __init__(self, text: str) -> None:
        self._vocabulary = Vocabulary(SCHEMAS, [])
        self._root = parse_query(text)
        if _has_groups(self._root):
            raise BidsdlError(
                f"{option('hed', text)}: the catalogue lists each dataset's tags, but not their groups. "
                "Join tags with && (and), || (or) and ~ (not), without [ ], { } or ?."
            )
        self._terms = {word: Term(word, self._vocabulary) for word in self._root.terms()}
        for word, term in self._terms.items():
            if not term.tag.path and not term.is_pattern:
                guesses = close_matches(word, self._vocabulary.names())
                fix = f"Did you mean {guesses[0]}?" if guesses else "Search for it as a plain word instead."
                raise BidsdlError(f'{option("hed", text)}: "{word}" is not a HED tag. {fix}')

    def matches(self, tags: list[str]) -> bool:
        return self._holds(self._root, [self._vocabulary.resolve(tag) for tag in tags])

    def _holds(self, node: Node, tags: list[Tag]) -> bool:
        if node.kind == "tag":
            return any(map(self._terms[node.text].matches, tags))
        results = [self._holds(child, tags) for child in node.children]
        if node.kind == "not":
            return not results[0]
        return all(results) if node.kind == "all" else any(results)


def _has_groups(node: Node) -> bool:
    return node.kind not in ("tag", "all", "any", "not") or any(map(_has_groups, node.children))

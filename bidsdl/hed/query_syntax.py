"""Parses HED queries: hedtools' search language plus the common spellings of its operators."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

from bidsdl.core import limits
from bidsdl.errors import BidsdlError

_TOKEN = re.compile(
    r"""(?P<space>\s+)
    | (?P<all>&&?|,|and(?![^\s()\[\]{}~!"]))
    | (?P<any>\|\|?|or(?![^\s()\[\]{}~!"]))
    | (?P<not>[~!@]|not(?![^\s()\[\]{}~!"]))
    | (?P<bracket>[()\[\]{}:])
    | (?P<wildcard>\?{1,3})
    | (?P<tag>"[^"]+"|(?:(?P<prefix>[a-z]+):(?=[a-z]))?[^\s()\[\]{}:,&|~!?"]+)
    """,
    re.VERBOSE | re.IGNORECASE,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Node:
    """A node in the syntax tree of a query."""

    kind: str
    """`tag`, `wildcard`, `all`, `any`, `not`, `[`, `{`, or `{:` for a group that may contain only what is listed."""
    children: tuple["Node", ...] = ()
    text: str = ""

    def terms(self) -> list[str]:
        """Return the text of every tag in this subtree."""
        if self.kind == "tag":
            return [self.text]
        return [term for child in self.children for term in child.terms()]


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    position: int


def parse_query(query: str, is_tag: Callable[[str], bool] = lambda word: False) -> Node:
    """Parse a query into a syntax tree.

    Args:
        query: The query text.
        is_tag: Returns whether a word is a HED tag. This distinguishes `{Face:Famous}`, where the colon separates two
            tags, from `{sc:Sleep}`, where it ends a library prefix.

    Raises:
        BidsdlError: If the syntax is invalid. The message points at the position of the error.
    """
    if not isinstance(query, str):
        raise BidsdlError(f'A query must be text, such as "Eyes-closed", not {query!r}.')
    return _Parser(unicodedata.normalize("NFC", query), is_tag).parse()


class _Parser:
    """A recursive descent parser."""

    def __init__(self, query: str, is_tag: Callable[[str], bool]) -> None:
        self._query = query
        self._tokens: list[_Token] = []
        position = 0
        while position < len(query):
            match = _TOKEN.match(query, position)
            if match is None:
                self._fail(position, "this quote is not closed, or is empty")
            if match["prefix"] and is_tag(match["prefix"]):
                self._add_token(_Token("tag", match["prefix"], position))
                position = match.end("prefix")
                continue
            if match.lastgroup != "space":
                kind = match[0] if match.lastgroup == "bracket" else str(match.lastgroup)
                self._add_token(_Token(kind, match[0], position))
            position = match.end()
        if sum(token.kind in ("tag", "wildcard") for token in self._tokens) > limits.QUERY_TERMS:
            self._fail(0, f"it has more terms than the limit of {limits.QUERY_TERMS}")
        # From here on the list is a stack, with the next token last.
        self._tokens = [_Token("end", "", len(query)), *reversed(self._tokens)]

    def _add_token(self, token: _Token) -> None:
        last = self._tokens[-1] if self._tokens else None
        # A value may contain spaces, as in `Duration/2 s`, so a plain word continues the value before it.
        if last and last.kind == token.kind == "tag" and "/" in last.text and "/" not in token.text:
            self._tokens[-1] = _Token("tag", f"{last.text} {token.text}", last.position)
        else:
            self._tokens.append(token)

    def parse(self) -> Node:
        node = self._parse_or(0)
        self._expect("end", "this bracket was never opened" if self._tokens[-1].kind in ")]}" else "expected && or ||")
        return node

    def _fail(self, position: int, cause: str) -> NoReturn:
        start = max(position - 60, 0)
        excerpt = re.sub(r"\s", " ", self._query[start : position + 40])
        raise BidsdlError(
            f"The query cannot be read: {cause}.\n    {excerpt}\n    {' ' * (position - start)}^\n"
            'Join tags with && (and), || (or) and ~ (not), as in "Sensory-event && ~Auditory-presentation".'
        )

    def _accept(self, kind: str) -> bool:
        """Consume the next token if it is of this kind, and return whether it was."""
        if self._tokens[-1].kind != kind:
            return False
        self._tokens.pop()
        return True

    def _expect(self, kind: str, cause: str) -> None:
        if not self._accept(kind):
            self._fail(self._tokens[-1].position, cause)

    def _parse_or(self, depth: int) -> Node:
        operands = [self._parse_and(depth)]
        while self._accept("any"):
            operands.append(self._parse_and(depth))
        return operands[0] if len(operands) == 1 else Node("any", tuple(operands))

    def _parse_and(self, depth: int) -> Node:
        operands = [self._parse_operand(depth)]
        while self._accept("all"):
            operands.append(self._parse_operand(depth))
        return operands[0] if len(operands) == 1 else Node("all", tuple(operands))

    def _parse_operand(self, depth: int) -> Node:
        token = self._tokens.pop()
        if depth > limits.QUERY_NESTING:
            self._fail(token.position, f"it is nested deeper than the limit of {limits.QUERY_NESTING} levels")
        if token.kind in ("tag", "wildcard"):
            return Node(token.kind, text=token.text)
        if token.kind == "not":
            return Node("not", (self._parse_operand(depth + 1),))
        if token.kind not in _CLOSING:
            self._fail(token.position, "expected a tag")

        kind, children = token.kind, [self._parse_or(depth + 1)]
        if kind == "{" and self._accept(":"):
            kind = "{:"
            if self._tokens[-1].kind != "}":
                children.append(self._parse_or(depth + 1))
        self._expect(_CLOSING[token.kind], f"expected {_CLOSING[token.kind]}, && or ||")
        return children[0] if kind == "(" else Node(kind, tuple(children))

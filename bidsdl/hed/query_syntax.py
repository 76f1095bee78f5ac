"""Parses a HED query: hedtools' search language, in the ordinary spellings, with errors that point at the place."""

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
    kind: str
    """`tag`, `wildcard`, `all`, `any`, `not`, `[`, `{`, or `{:` for a group with nothing but what is listed."""
    children: tuple["Node", ...] = ()
    text: str = ""

    def terms(self) -> list[str]:
        return [self.text] if self.kind == "tag" else [term for child in self.children for term in child.terms()]


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    position: int


def parse_query(query: str, is_tag: Callable[[str], bool] = lambda word: False) -> Node:
    """Parse a query. `is_tag` tells `{Face:Famous}` from `{sc:Sleep}`, where the word is a library's prefix."""
    if not isinstance(query, str):
        raise BidsdlError(f'A query must be text, such as "Eyes-closed", not {query!r}.')
    return _Parser(unicodedata.normalize("NFC", query), is_tag).parse()


class _Parser:
    def __init__(self, query: str, is_tag: Callable[[str], bool]) -> None:
        self._query = query
        self._tokens: list[_Token] = []
        position = 0
        while position < len(query):
            match = _TOKEN.match(query, position)
            if match is None:
                self._fail(position, "this quote is not closed, or is empty")
            if match["prefix"] and is_tag(match["prefix"]):
                self._add(_Token("tag", match["prefix"], position))
                position = match.end("prefix")
                continue
            if match.lastgroup != "space":
                self._add(
                    _Token(match[0] if match.lastgroup == "bracket" else str(match.lastgroup), match[0], position)
                )
            position = match.end()
        if sum(token.kind in ("tag", "wildcard") for token in self._tokens) > limits.QUERY_TERMS:
            self._fail(0, f"it has more terms than the limit of {limits.QUERY_TERMS}")
        self._tokens = [_Token("end", "", len(query)), *reversed(self._tokens)]

    def _add(self, token: _Token) -> None:
        last = self._tokens[-1] if self._tokens else token
        # A value may hold spaces, as in Duration/2 s.
        if last is not token and last.kind == token.kind == "tag" and "/" in last.text and "/" not in token.text:
            self._tokens[-1] = _Token("tag", f"{last.text} {token.text}", last.position)
        else:
            self._tokens.append(token)

    def parse(self) -> Node:
        node = self._any(0)
        self._expect("end", "this bracket was never opened" if self._tokens[-1].kind in ")]}" else "expected && or ||")
        return node

    def _fail(self, position: int, cause: str) -> NoReturn:
        start = max(position - 60, 0)
        shown = re.sub(r"\s", " ", self._query[start : position + 40])
        raise BidsdlError(
            f"The query cannot be read: {cause}.\n    {shown}\n    {' ' * (position - start)}^\n"
            'Join tags with && (and), || (or) and ~ (not), as in "Sensory-event && ~Auditory-presentation".'
        )

    def _take(self, kind: str) -> bool:
        found = self._tokens[-1].kind == kind
        if found:
            self._tokens.pop()
        return found

    def _expect(self, kind: str, cause: str) -> None:
        if not self._take(kind):
            self._fail(self._tokens[-1].position, cause)

    def _any(self, depth: int) -> Node:
        options = [self._all(depth)]
        while self._take("any"):
            options.append(self._all(depth))
        return options[0] if len(options) == 1 else Node("any", tuple(options))

    def _all(self, depth: int) -> Node:
        parts = [self._one(depth)]
        while self._take("all"):
            parts.append(self._one(depth))
        return parts[0] if len(parts) == 1 else Node("all", tuple(parts))

    def _one(self, depth: int) -> Node:
        token = self._tokens.pop()
        if depth > limits.QUERY_NESTING:
            self._fail(token.position, f"it is nested deeper than the limit of {limits.QUERY_NESTING} levels")
        if token.kind in ("tag", "wildcard"):
            return Node(token.kind, text=token.text)
        if token.kind == "not":
            return Node("not", (self._one(depth + 1),))
        if token.kind not in _CLOSING:
            self._fail(token.position, "expected a tag")
        kind, children = token.kind, [self._any(depth + 1)]
        if kind == "{" and self._take(":"):
            kind = "{:"
            children += [] if self._tokens[-1].kind == "}" else [self._any(depth + 1)]
        self._expect(_CLOSING[token.kind], f"expected {_CLOSING[token.kind]}, && or ||")
        return children[0] if kind == "(" else Node(kind, tuple(children))

"""Assembles each event's HED annotation, with its references filled in and its definitions expanded.

hedtools' own assembly goes through pandas for every table, which takes 25 ms a recording, and compares values
as raw text. Here each distinct tag or group is expanded and parsed once for the whole dataset.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

from bidsdl.bids.events import Events
from bidsdl.bids.tables import Row
from bidsdl.core import cells, limits
from bidsdl.core.text import normalize_name
from bidsdl.errors import BidsdlError, RecordingError
from bidsdl.hed import parsing
from bidsdl.hed.annotation_files import get_hed
from bidsdl.hed.parsing import Tree
from bidsdl.hed.schema import Tag, Vocabulary

_REFERENCE = re.compile(r"\{([^{}]*)\}")


@dataclass(frozen=True, eq=False)
class HedElement:
    """One top-level tag or group of an annotation."""

    expanded: Tree
    """With its definitions filled in."""
    tags: tuple[Tag, ...]
    marker: str | None
    """`onset` or `offset`, in a group that has one."""
    anchor: str
    """What an `Offset` must share with the `Onset` that it closes: the definition, and its value."""
    delay: float
    duration: float | None


@dataclass(frozen=True)
class RecordingAnnotations:
    """A recording's annotations."""

    events: list[tuple[HedElement, ...]]
    whole: tuple[HedElement, ...]
    """What an annotation file says of the whole recording. Every event has these too."""


class Annotator:
    """Annotates the recordings of one dataset, and remembers the definitions and tags that it met."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        self.definitions: set[str] = set()
        self.undefined: set[str] = set()
        """The names that a `Def` uses and nothing defines."""
        self._expanders: dict[frozenset[tuple[str, Tree]], _Expander] = {}
        self._defined: dict[str, dict[str, Tree]] = {}

    def annotate(self, events: Events, entities: dict[str, str]) -> RecordingAnnotations:
        templates = {column: entry["hed"] for column, entry in events.sidecar.items() if entry.get("hed")}
        try:
            texts = [*hed_strings(templates.values()), *(event.cells.get("hed", "") for event in events.events)]
            expander = self._expander(texts)
            referenced = {
                normalize_name(name) for text in hed_strings(templates.values()) for name in _REFERENCE.findall(text)
            }
            entity_cells = {key: value for key, value in entities.items() if key not in events.columns}
            placed = (templates.keys() | {"hed"}) - referenced
            template_of = cache(lambda column, cell: get_hed(templates.get(column), cell))
            whole = expander.items(_assemble(entity_cells, placed, template_of))
            rows = (event.written or event.cells for event in events.events)
            annotated = [expander.items(_assemble(row, placed, template_of)) for row in rows]
        except BidsdlError as error:
            raise RecordingError(f"The HED of {events.path or 'a recording'}, or of its sidecar: {error}") from None
        return RecordingAnnotations([own + whole for own in annotated], whole)

    def _expander(self, texts: Iterable[str]) -> "_Expander":
        definitions: dict[str, Tree] = {}
        for text in texts:
            if "definition/" in text.casefold():
                if text not in self._defined:
                    self._defined[text] = dict(filter(None, map(self._definition, parsing.parse(text))))
                definitions |= self._defined[text]
        key = frozenset(definitions.items())
        if key not in self._expanders:
            self._expanders[key] = _Expander(self.vocabulary, definitions, self.undefined)
        return self._expanders[key]

    def _definition(self, tree: Tree) -> tuple[str, Tree] | None:
        tag = _own_tag(tree, "definition", self.vocabulary)
        if tag is None or not tag.rest:
            return None
        self.definitions.add(tag.rest[0])
        content = tuple(
            child for child in tree if not (isinstance(child, str) and self.vocabulary.resolve(child) == tag)
        )
        return normalize_name(tag.rest[0]), content


def _own_tag(tree: Tree, name: str, vocabulary: Vocabulary) -> Tag | None:
    """Return the tag with this name that stands directly in a group."""
    children = () if isinstance(tree, str) else tree
    tags = (vocabulary.resolve(child) for child in children if isinstance(child, str))
    return next((tag for tag in tags if tag.name == name), None)


def hed_strings(templates: Iterable[Any]) -> list[str]:
    """Return every annotation in the `HED` entries of a sidecar."""
    entries = (entry.values() if isinstance(entry, dict) else [entry] for entry in templates)
    return [text for entry in entries for text in entry if isinstance(text, str)]


def _assemble(row: Row, placed: set[str], template_of: Callable[[str, str], str]) -> list[str]:
    """Return the annotation of each `placed` cell. A column that others refer to appears only where they put it."""

    done: dict[str, str] = {}

    def annotation(column: str, within: tuple[str, ...] = ()) -> str:
        cell = row.get(column)
        if cell is None or column == "hed":
            return cell or ""
        if column in within or len(within) > limits.DEFINITION_DEPTH:
            raise BidsdlError(
                f"{{{column}}} refers to itself, or through over {limits.DEFINITION_DEPTH} columns. Remove a reference."
            )
        if column not in done:
            text = template_of(column, cell)
            # A definition's own `#` waits for the value of its `Def`.
            if "#" in text and "definition/" not in text.casefold():
                text = parsing.replaced(text, "#", parsing.as_value(cell))
            for name in set(_REFERENCE.findall(text)):
                text = parsing.replaced(text, f"{{{name}}}", annotation(normalize_name(name), (*within, column)))
            done[column] = text
        return done[column]

    return [annotation(column) for column in row if column in placed]


class _Expander:
    """Turns annotations into items, under one set of definitions."""

    def __init__(self, vocabulary: Vocabulary, definitions: dict[str, Tree], undefined: set[str]) -> None:
        self._vocabulary = vocabulary
        self._undefined = undefined
        self._definitions = definitions
        self._by_text: dict[str, tuple[HedElement, ...]] = {}
        self._by_tree: dict[Tree, HedElement] = {}
        self._room = 0

    def items(self, texts: list[str]) -> tuple[HedElement, ...]:
        for text in texts:
            if text not in self._by_text:
                self._room = limits.ANNOTATION_CHARACTERS
                trees = [tree for tree in parsing.parse(text) if not _own_tag(tree, "definition", self._vocabulary)]
                self._by_text[text] = tuple(map(self._item, trees))
        return tuple(item for text in texts for item in self._by_text[text])

    def _item(self, tree: Tree) -> HedElement:
        if tree not in self._by_tree:
            expanded = self._expand(tree, (), 0)
            delay, duration = (_own_tag(tree, name, self._vocabulary) for name in ("delay", "duration"))
            self._by_tree[tree] = HedElement(
                expanded=expanded,
                tags=tuple(map(self._vocabulary.resolve, parsing.tags(expanded))),
                marker=next((name for name in ("offset", "onset") if _own_tag(tree, name, self._vocabulary)), None),
                anchor=self._anchor(expanded),
                delay=parsing.seconds(delay.value) if delay and delay.rest else 0,
                duration=parsing.seconds(duration.value) if duration and duration.rest else None,
            )
        return self._by_tree[tree]

    def _anchor(self, expanded: Tree) -> str:
        children = () if isinstance(expanded, str) else expanded
        for child in children:
            if tag := _own_tag(child, "def-expand", self._vocabulary):
                return "/".join(cells.clean(normalize_name(part)) or "" for part in tag.rest)
        # HED wants a definition here. Without one, the group's other tags say what starts and ends.
        tags = map(self._vocabulary.resolve, parsing.tags(expanded))
        timing = ("onset", "offset", "delay", "duration")
        return ",".join(sorted(normalize_name(f"{tag.name}/{tag.value}") for tag in tags if tag.name not in timing))

    def _expand(self, tree: Tree, within: tuple[str, ...], depth: int) -> Tree:
        if not isinstance(tree, str):
            if depth >= 2 * limits.ANNOTATION_NESTING:
                raise BidsdlError(f"its definitions nest deeper than the limit of {depth} groups. Flatten them.")
            return tuple(self._expand(child, within, depth + 1) for child in tree)
        self._room -= len(tree)
        if self._room < 0:
            raise BidsdlError(
                f"its definitions expand past the limit of {limits.ANNOTATION_CHARACTERS:,} characters. Shorten them."
            )
        tag = self._vocabulary.resolve(tree)
        if tag.name != "def" or not tag.rest:
            return tree
        name = normalize_name(tag.rest[0])
        if name in within or len(within) >= limits.DEFINITION_DEPTH:
            raise BidsdlError(
                f"Def/{tag.rest[0]} is defined by itself, or through more than the limit of "
                f"{limits.DEFINITION_DEPTH} definitions. Write its tags out."
            )
        if name not in self._definitions:
            self._undefined.add(tag.rest[0])
        content = parsing.unparse(self._definitions.get(name, ()))[1:-1]
        children = parsing.parse(parsing.replaced(content, "#", "/".join(tag.rest[1:])))
        return (f"Def-expand/{tag.value}", *(self._expand(child, (*within, name), depth + 1) for child in children))

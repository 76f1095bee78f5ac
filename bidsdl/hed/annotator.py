"""Assembles the HED annotation of each event: substitutes column references and expands definitions.

hedtools can do this too, but it goes through pandas for every table, which takes 25 ms per recording, and it compares
values as raw text. This module expands and parses each distinct tag or group once for the whole dataset.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

from bidsdl.bids.events.recording_events import Events
from bidsdl.bids.tables.table import Row
from bidsdl.core import cells, limits
from bidsdl.core.text import normalize_name
from bidsdl.errors import BidsdlError, RecordingError
from bidsdl.hed import parsing
from bidsdl.hed.annotation_files import get_hed
from bidsdl.hed.parsing import Tree
from bidsdl.hed.schema import Tag, Vocabulary

_COLUMN_REFERENCE = re.compile(r"\{([^{}]*)\}")
_TIMING_TAGS = ("onset", "offset", "delay", "duration")


@dataclass(frozen=True, eq=False)
class HedElement:
    """One top-level tag or group of an annotation."""

    expanded: Tree
    """The tag or group, with its definitions expanded."""
    tags: tuple[Tag, ...]
    """All tags in `expanded`, at any depth, except those in `context`."""
    context: tuple[Tag, ...]
    """The tags of a span that began earlier: those of an `Inset` group's definition, or of an `Event-context` group."""
    marker: str | None
    """`onset` or `offset` if the group contains that tag, otherwise None."""
    anchor: str
    """The definition's name and value. An `Offset` closes the `Onset` that has the same anchor."""
    delay: float
    """The group's `Delay` in seconds, or 0."""
    duration: float | None
    """The group's `Duration` in seconds, or None."""


@dataclass(frozen=True)
class RecordingAnnotations:
    """The HED annotations of one recording."""

    events: list[tuple[HedElement, ...]]
    """The elements of each event. They include those of `whole_recording`."""
    whole_recording: tuple[HedElement, ...]
    """The elements that an annotation file attaches to the recording's entities, such as its task."""


class Annotator:
    """Annotates the recordings of one dataset, and keeps track of the definitions that they declare and use."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        self.definitions: set[str] = set()
        """The names of all definitions seen so far."""
        self.undefined: set[str] = set()
        """The names that a `Def` tag uses but that have no definition."""
        self._expanders: dict[frozenset[tuple[str, Tree]], _Expander] = {}
        self._definitions_by_text: dict[str, dict[str, Tree]] = {}

    def annotate(self, events: Events, entities: dict[str, str]) -> RecordingAnnotations:
        """Return the annotations of a recording, given its events and the entities in its file name."""
        entries = {column: entry["hed"] for column, entry in events.sidecar.items() if entry.get("hed")}
        if not (entries or events.events):
            return RecordingAnnotations([], ())
        sidecar_texts = hed_strings(entries.values())
        referenced = {normalize_name(name) for text in sidecar_texts for name in _COLUMN_REFERENCE.findall(text)}
        # A column that another one refers to appears only in place of the reference.
        top_level = (entries.keys() | {"hed"}) - referenced
        entity_cells = {key: value for key, value in entities.items() if key not in events.columns}
        get_template = cache(lambda column, cell: get_hed(entries.get(column), cell))
        try:
            expander = self._get_expander([*sidecar_texts, *(event.cells.get("hed", "") for event in events.events)])
            whole_recording = expander.elements(_assemble_row(entity_cells, top_level, get_template))
            rows = (event.written or event.cells for event in events.events)
            by_event = [expander.elements(_assemble_row(row, top_level, get_template)) for row in rows]
        except BidsdlError as error:
            raise RecordingError(f"Invalid HED in {events.path or 'a recording'} or its sidecar: {error}") from None
        return RecordingAnnotations([elements + whole_recording for elements in by_event], whole_recording)

    def _get_expander(self, texts: Iterable[str]) -> "_Expander":
        """Return the expander for the definitions in these texts. Recordings with equal definitions share one."""
        definitions: dict[str, Tree] = {}
        for text in texts:
            if "definition/" in text.casefold():
                if text not in self._definitions_by_text:
                    parsed = map(self._parse_definition, parsing.parse(text))
                    self._definitions_by_text[text] = dict(filter(None, parsed))
                definitions |= self._definitions_by_text[text]
        key = frozenset(definitions.items())
        if key not in self._expanders:
            self._expanders[key] = _Expander(self.vocabulary, definitions, self.undefined)
        return self._expanders[key]

    def _parse_definition(self, tree: Tree) -> tuple[str, Tree] | None:
        """Return the normalized name and the content of a `Definition` group, or None for anything else."""
        tag = _find_direct_tag(tree, "definition", self.vocabulary)
        if tag is None or not tag.suffix:
            return None
        self.definitions.add(tag.suffix[0])
        content = tuple(child for child in tree if not isinstance(child, str) or self.vocabulary.resolve(child) != tag)
        return normalize_name(tag.suffix[0]), content


def hed_strings(entries: Iterable[Any]) -> list[str]:
    """Return every annotation in the `HED` entries of a sidecar."""
    texts_by_entry = (entry.values() if isinstance(entry, dict) else [entry] for entry in entries)
    return [text for texts in texts_by_entry for text in texts if isinstance(text, str)]


def _find_direct_tag(tree: Tree, name: str, vocabulary: Vocabulary) -> Tag | None:
    """Return the first tag with this name among the direct children of a group."""
    children = () if isinstance(tree, str) else tree
    tags = (vocabulary.resolve(child) for child in children if isinstance(child, str))
    return next((tag for tag in tags if tag.name == name), None)


def _assemble_row(row: Row, top_level: set[str], get_template: Callable[[str, str], str]) -> list[str]:
    """Return the annotation of each cell in the `top_level` columns, with `#` and `{column}` substituted."""
    assembled: dict[str, str] = {}

    def assemble(column: str, referrers: tuple[str, ...] = ()) -> str:
        cell = row.get(column)
        if cell is None or column == "hed":
            return cell or ""
        if column in referrers or len(referrers) > limits.DEFINITION_DEPTH:
            raise BidsdlError(
                f"{{{column}}} refers to itself, or is reached through more than {limits.DEFINITION_DEPTH} "
                "references. Remove a reference."
            )
        if column not in assembled:
            text = get_template(column, cell)
            # The `#` in a definition is substituted later, with the value of the `Def` tag.
            if "#" in text and "definition/" not in text.casefold():
                text = parsing.substitute(text, "#", parsing.escape_value(cell))
            for name in set(_COLUMN_REFERENCE.findall(text)):
                text = parsing.substitute(text, f"{{{name}}}", assemble(normalize_name(name), (*referrers, column)))
            assembled[column] = text
        return assembled[column]

    return [assemble(column) for column in row if column in top_level]


class _Expander:
    """Parses annotations into elements under one set of definitions, and caches the results."""

    def __init__(self, vocabulary: Vocabulary, definitions: dict[str, Tree], undefined: set[str]) -> None:
        self._vocabulary = vocabulary
        self._undefined = undefined
        self._definitions = definitions
        self._by_text: dict[str, tuple[HedElement, ...]] = {}
        self._by_tree: dict[Tree, HedElement] = {}
        self._characters_left = 0

    def elements(self, texts: list[str]) -> tuple[HedElement, ...]:
        """Return the elements of these annotations, without their `Definition` groups."""
        for text in texts:
            if text not in self._by_text:
                self._characters_left = limits.ANNOTATION_CHARACTERS
                trees = [tree for tree in parsing.parse(text) if not self._find_tag(tree, "definition")]
                self._by_text[text] = tuple(map(self._make_element, trees))
        return tuple(element for text in texts for element in self._by_text[text])

    def _find_tag(self, tree: Tree, name: str) -> Tag | None:
        return _find_direct_tag(tree, name, self._vocabulary)

    def _make_element(self, tree: Tree) -> HedElement:
        if tree not in self._by_tree:
            expanded = self._expand(tree, (), 0)
            delay, duration = self._find_tag(tree, "delay"), self._find_tag(tree, "duration")
            own, context = self._split_context(expanded)
            self._by_tree[tree] = HedElement(
                expanded=expanded,
                tags=tuple(map(self._vocabulary.resolve, parsing.iter_tags(own))),
                context=tuple(map(self._vocabulary.resolve, parsing.iter_tags(context))),
                marker=next((name for name in ("offset", "onset") if self._find_tag(tree, name)), None),
                anchor=self._get_anchor(expanded),
                delay=parsing.parse_seconds(delay.value) if delay and delay.suffix else 0,
                duration=parsing.parse_seconds(duration.value) if duration and duration.suffix else None,
            )
        return self._by_tree[tree]

    def _split_context(self, expanded: Tree) -> tuple[Tree, Tree]:
        """Separate what happens at an event from what only goes on around it."""
        if self._find_tag(expanded, "event-context"):
            return (), expanded
        if not self._find_tag(expanded, "inset"):
            return expanded, ()
        anchors = tuple(child for child in expanded if self._find_tag(child, "def-expand"))[:1]
        return tuple(child for child in expanded if child not in anchors), anchors

    def _get_anchor(self, expanded: Tree) -> str:
        children = () if isinstance(expanded, str) else expanded
        for child in children:
            if tag := self._find_tag(child, "def-expand"):
                return "/".join(cells.clean(normalize_name(part)) or "" for part in tag.suffix)
        # HED requires a definition here. If there is none, the group's other tags identify what starts or ends.
        tags = map(self._vocabulary.resolve, parsing.iter_tags(expanded))
        names = [normalize_name(f"{tag.name}/{tag.value}") for tag in tags if tag.name not in _TIMING_TAGS]
        return ",".join(sorted(names))

    def _expand(self, tree: Tree, enclosing: tuple[str, ...], depth: int) -> Tree:
        """Replace each `Def` tag with a `Def-expand` group. `enclosing` lists the definitions being expanded."""
        if not isinstance(tree, str):
            if depth >= 2 * limits.ANNOTATION_NESTING:
                raise BidsdlError(f"its definitions nest deeper than the limit of {depth} groups. Flatten them.")
            return tuple(self._expand(child, enclosing, depth + 1) for child in tree)

        self._characters_left -= len(tree)
        if self._characters_left < 0:
            raise BidsdlError(
                f"its definitions expand past the limit of {limits.ANNOTATION_CHARACTERS:,} characters. Shorten them."
            )
        tag = self._vocabulary.resolve(tree)
        if tag.name != "def" or not tag.suffix:
            return tree

        name = normalize_name(tag.suffix[0])
        if name in enclosing or len(enclosing) >= limits.DEFINITION_DEPTH:
            raise BidsdlError(
                f"Def/{tag.suffix[0]} is defined by itself, or through more than the limit of "
                f"{limits.DEFINITION_DEPTH} definitions. Replace it with its tags."
            )
        if name not in self._definitions:
            self._undefined.add(tag.suffix[0])
        content = parsing.unparse(self._definitions.get(name, ()))[1:-1]
        children = parsing.parse(parsing.substitute(content, "#", "/".join(tag.suffix[1:])))
        return (f"Def-expand/{tag.value}", *(self._expand(child, (*enclosing, name), depth + 1) for child in children))

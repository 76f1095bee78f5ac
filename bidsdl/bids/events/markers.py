"""Finds the rows of events.tsv that mark a break, a bad segment or an amplifier's status instead of an event.

Some texts, such as `bad_outcome`, could be either. The table and its sidecar then decide.
"""

import re
from collections import defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

from bidsdl.bids.tables.sidecars import describe_value
from bidsdl.bids.tables.table import Row
from bidsdl.core import cells
from bidsdl.core.hints import option
from bidsdl.core.text import normalize_name
from bidsdl.core.timeline import Marker, MarkerKind, classify_marker

MARKER_COLUMNS = ("trial_type", "event_type", "value", "type")
"""The columns that usually hold the name of an event."""
ColumnValue = tuple[str, str]
"""A column's key and one of its values."""

_NOT_NAMES = ("onset", "duration", "sample", "response_time", "stim_file", "hed")
_CODE_COLUMN = re.compile(r"code|event|marker|trigger|label|type|value|annotation")
_GENERIC_NAME = re.compile(r"status|comment|annotation|marker|event|trigger|stimulus|art[ie]fact", re.IGNORECASE)
"""Matches what exporters write as the type of every marker, beside its name in another column."""
_ABOUT_THE_SIGNAL = re.compile(
    r"art[ie]fact|nois|reject|exclu|unusable|discard|remov|discontinu|boundary|break|blink|movement|muscle"
    r"|\b(segment|span|interval|period|data|signal|eeg)s?\b",
    re.IGNORECASE,
)
_MAX_NAMES = 50
"""A column with more words than this holds stimuli, among which may be the word `bad`."""
_PRIORITY: tuple[MarkerKind, ...] = ("skip", "break", "bad", "check", "status")


class RowMarker(NamedTuple):
    """The cell that makes a row a marker."""

    kind: MarkerKind
    text: str
    is_asked_for: bool
    """Whether the selection names the cell, which makes the row an event as well."""


class MarkerFinder:
    """Decides which rows of one table are markers.

    Args:
        rows: The rows of the table.
        sidecar: The description of each column.
        asked_for: The values that the selection names.
    """

    def __init__(self, rows: list[Row], sidecar: dict[str, dict[str, Any]], asked_for: Collection[ColumnValue]) -> None:
        self._sidecar = sidecar
        self._asked_for = {(column, normalize_name(value)) for column, value in asked_for}
        self._values: dict[str, set[str]] = defaultdict(set)
        for column in set().union(*rows).difference(_NOT_NAMES):
            self._values[column] = {row[column] for row in rows if column in row}
        self._candidates: dict[str, dict[str, Marker]] = defaultdict(dict)
        self.event_names: set[str] = set()
        """The texts that look like a break or a bad segment, but that the table uses for events."""
        self.notes: list[str] = []
        """A message for each text that was taken as a marker although it may be an event."""
        for column, values in sorted(self._values.items()):
            for cell in values:
                # Of all numbers only a negative one can be a marker, and most cells of a large table are numbers.
                if (not cell[0].isdigit() or "," in cell) and (marker := classify_marker(cell)):
                    if not self._names_an_event(column, cell, marker):
                        self._candidates[column][cell] = marker
                    elif marker.kind == "bad" or not marker.certain:
                        self.event_names.add(cell)

    def find(self, row: Row) -> RowMarker | None:
        """Return what a row marks, or None if it is an ordinary event."""
        if row.get("type") == "Epoch" and "STATUS" in self._values["type"]:
            # This is FieldTrip's name for the start of a BioSemi recording, and for each restart after a pause.
            return RowMarker("break", "New epoch", ("type", "epoch") in self._asked_for)
        found = [
            (column, row[column], markers[row[column]])
            for column, markers in self._candidates.items()
            if row.get(column) in markers and self._marks_row(row, column, markers[row[column]])
        ]
        if not found:
            return None
        column, cell, marker = min(found, key=lambda each: (_PRIORITY.index(each[2].kind), not _is_certain(*each)))
        is_asked_for = any((key, normalize_name(text)) in self._asked_for for key, text, _ in found)
        if marker.kind in ("status", "check"):
            return RowMarker(marker.kind, cell, is_asked_for)
        if is_asked_for and marker.kind == "bad":
            self.event_names.add(cell)
        elif (
            not is_asked_for and not _is_certain(column, cell, marker) and not (marker.certain and marker.kind == "bad")
        ):
            meaning = "a BAD span" if marker.kind == "bad" else "a discontinuity"
            self.notes.append(
                f'"{cell}" in the column {column} was taken as {meaning}. '
                f"If it is an event, give it HED with {option('annotate', 'FILE')}"
            )
        return RowMarker(marker.kind, cell, is_asked_for)

    def _names_an_event(self, column: str, cell: str, marker: Marker) -> bool:
        """Return whether the sidecar or the rest of the column shows that a text like a marker's is a condition."""
        if marker.kind in ("status", "check"):
            return False
        entry = self._sidecar.get(column, {})
        hed, levels = entry.get("hed"), entry.get("levels")
        has_hed = bool(cells.level(hed, cell) if isinstance(hed, dict) else hed)
        if has_hed and not _is_certain(column, cell, marker):
            return True
        if marker.certain:
            return False
        opposite = normalize_name(cell).replace("bad", "good", 1)
        if marker.kind == "bad" and opposite in map(normalize_name, self._values[column]):
            return True
        if _is_certain(column, cell, marker):
            return False
        description = describe_value(levels, cell)
        if normalize_name(description) not in ("", normalize_name(cell)) and not _ABOUT_THE_SIGNAL.search(description):
            return True
        return column not in MARKER_COLUMNS and sum(value.isalpha() for value in self._values[column]) > _MAX_NAMES

    def _marks_row(self, row: Row, column: str, marker: Marker) -> bool:
        """Return whether a cell says what its row is. It may instead be a property of an event, or a missing value."""
        cell = row[column]
        others = [row[key] for key in MARKER_COLUMNS if key != column and key in row]
        if normalize_name(cell) == "status":
            # BioSemi's trigger channel has this name, and exporters write it as the type of every trigger.
            return column in MARKER_COLUMNS and not any(key != column and _CODE_COLUMN.search(key) for key in row)
        is_named = any(
            cells.number(other) is None and not _GENERIC_NAME.fullmatch(other) and not classify_marker(other)
            for other in others
        )
        if cells.number(cell) is not None:
            is_code = column in MARKER_COLUMNS or (not others and bool(_CODE_COLUMN.search(column)))
            return is_code and not is_named
        if marker.kind in ("status", "check"):
            return column in MARKER_COLUMNS or not is_named
        if column in MARKER_COLUMNS:
            is_first = column == next(key for key in MARKER_COLUMNS if key in row)
            if is_first or cell.removeprefix("Comment/").startswith(("BAD ", "bad_", "Bad_")):
                return True
        return marker.certain or cell.removeprefix("Comment/").startswith("BAD_") or not is_named


def _is_certain(column: str, cell: str, marker: Marker) -> bool:
    """Return whether a cell is a marker even if it has HED."""
    if marker.kind == "bad":
        is_usual_spelling = cell.removeprefix("Comment/").startswith(("BAD_", "BAD ", "Bad Interval"))
        return column in MARKER_COLUMNS and (is_usual_spelling or (marker.certain and cell.startswith("BAD")))
    # `boundary` may be a word on the screen.
    return marker.certain and (column in MARKER_COLUMNS or normalize_name(cell) != "boundary")


def is_status(text: str) -> bool:
    """Return whether a value is an amplifier's status, which is no class unless it is asked for by name."""
    marker = classify_marker(text)
    return marker is not None and marker.kind in ("status", "check")

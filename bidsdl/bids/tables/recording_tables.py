"""Joins a table about subjects, sessions or scans to the recordings that its rows describe."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bidsdl.bids.tables.demographics import STANDARD_COLUMNS, DescribedRow, read_standard_column
from bidsdl.bids.tables.sidecars import (
    Description,
    Sidecar,
    listed_values,
    lists_codes,
    means_missing,
    normalize_sidecar,
)
from bidsdl.bids.tables.table import Row, Table, first_ambiguous_number, read_table
from bidsdl.core import cells
from bidsdl.core.formatting import join_truncated
from bidsdl.core.text import normalize_name, peek, read_json
from bidsdl.errors import BidsdlError, warn

PARTICIPANT = "participant"
"""The name of participants.tsv among the tables."""

_DATE_NAME = re.compile(
    r"(acq|acquisition|recording|scan|session|start)[ _]?time|(.*[ _])?(date|datetime|dob)([ _].*)?"
)
_DATE = re.compile(
    r"([0-9]{4}\W[0-9]{1,2}\W[0-9]{1,2}|[0-9]{1,2}\W[0-9]{1,2}\W[0-9]{4}|[0-9]{1,2}/[0-9]{1,2}/[0-9]{2}"
    r"|[0-9]{1,2}\W(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W[0-9]{2,4})([t ].*)?",
    re.IGNORECASE,
)
_AGE_NOT_IN_YEARS = re.compile(rb'"age[^"]*"[^}]*\b(month|week|day)s?\b', re.IGNORECASE)
"""Matches the text of a sidecar whose entry for the age speaks of another unit."""
_TIME_OF_DAY = re.compile(r"[0-9]{1,2}:[0-9]{2}:[0-9]{2}([.,][0-9]+)?")


@dataclass(frozen=True)
class TableColumn:
    """A column of a `RecordingTable`."""

    name: str
    description: Description = field(default_factory=dict)
    is_optional: bool = False
    """Whether it is shown and stored only on request: it holds dates, or repeats a standard column."""
    is_alias: bool = False
    """Whether a standard column says the same under another name, as `sex` does for `Gender`."""


@dataclass(frozen=True)
class RecordingTable:
    """What one table, such as participants.tsv or all the scans.tsv files, says about each recording."""

    name: str
    """`participant`, `session`, `scan`, or the name of a file in phenotype/."""
    columns: dict[str, TableColumn] = field(default_factory=dict)
    """The columns, by their key in the rows."""
    rows: dict[str, Row] = field(default_factory=dict)
    """The row of each recording that has one, by recording name."""
    conflicts: dict[str, dict[str, str]] = field(default_factory=dict)
    """For each recording whose rows disagree, the error message by column key. Those cells are missing."""
    unreadable: dict[str, str] = field(default_factory=dict)
    """The error message for each recording whose file could not be read."""

    def problem(self, key: str, recording: str) -> str | None:
        """Return the reason why a column's value is unknown for a recording, or None if nothing is wrong."""
        return self.unreadable.get(recording) or self.conflicts.get(recording, {}).get(key)


@dataclass(frozen=True)
class DescribedTable:
    """One file with its sidecar."""

    table: Table
    sidecar: Sidecar


def read_described(path: Path, sidecars: Iterable[Path], required: Sequence[str], notes: list[str]) -> DescribedTable:
    """Read a table and its sidecars, of which later ones win.

    A sidecar that cannot be read only adds a note, unless it may say that the ages are not in years.
    """
    content: dict[str, Any] = {}
    for sidecar_path in sidecars:
        try:
            content |= read_json(sidecar_path)
        except BidsdlError as error:
            if _AGE_NOT_IN_YEARS.search(peek(sidecar_path) or b""):
                raise
            notes.append(f"{error} Its Levels and Units are not used")
    table = read_table(path, required, notes, normalize_sidecar(content))
    for key, name in table.columns.items():
        texts = [row[key] for row in table.rows if key in row]
        if (ambiguous := first_ambiguous_number(texts)) and cells.are_numbers(texts):
            notes.append(
                f'{path}: the {name} "{ambiguous}" was read as {cells.number(ambiguous):g}. If its mark separates '
                "thousands, remove it"
            )
    return DescribedTable(table, normalize_sidecar(content, table.twins))


def prepare_columns(name: str, files: list[DescribedTable], identifiers: list[str]) -> dict[str, TableColumn]:
    """Return the columns of a table's files without the `identifiers`, and add the standard columns to their rows."""
    rows = [(row, file.sidecar) for file in files for row in file.table.rows]
    columns: dict[str, TableColumn] = {}
    for file in files:
        for key, spelling in file.table.columns.items():
            if key not in columns or not columns[key].description:
                columns[key] = TableColumn(columns[key].name if key in columns else spelling, file.sidecar.get(key, {}))
    columns = {key: column for key, column in columns.items() if key not in identifiers}
    for key, column in columns.items():
        present = _drop_missing_numbers(key, column.description, [row for row, _ in rows])
        if _holds_dates(normalize_name(key), present):
            columns[key] = replace(column, is_optional=True)
    if files:
        place = str(files[0].table.path) if len(files) == 1 else f"{name}s.tsv"
        _add_standard_columns(name, columns, rows, place)
    return columns


def _holds_dates(name: str, values: set[str]) -> bool:
    """Return whether a column holds dates or times of day, which can identify a person."""
    if _DATE_NAME.fullmatch(name) and not name.startswith("age"):
        return True
    patterns = (_DATE, _TIME_OF_DAY) if "time" in name else (_DATE,)
    return sum(any(pattern.fullmatch(value) for pattern in patterns) for value in values) > len(values) / 2


def _drop_missing_numbers(key: str, description: Description, rows: list[Row]) -> set[str]:
    """In a column of numbers, remove the cells that stand for a missing one. Return the values that remain."""
    present = {row[key] for row in rows if key in row}
    if not cells.are_numbers(present) or all(map(cells.is_blank, present)):
        return present
    listed = listed_values(description)
    # A dose of `none` is not an unknown dose.
    missing = {cell for cell in present - listed if cells.is_blank(cell) and cell.casefold() != "none"}
    if listed and not lists_codes(description):
        missing |= {cell for cell in present if means_missing(description, cell)}
    for row in rows if missing else ():
        if row.get(key) in missing:
            del row[key]
    return present - missing


def _add_standard_columns(table: str, columns: dict[str, TableColumn], rows: list[DescribedRow], place: str) -> None:
    def copy(source: str, key: str, is_optional: bool) -> None:
        if key not in columns:
            columns[key] = TableColumn(key, columns[source].description, is_optional)
            for row in (row for row, _ in rows if source in row):
                row[key] = row[source]

    # Outside participants.tsv, `hand` is more often the hand that was used or stimulated.
    names = {key: column.name for key, column in columns.items() if key != "hand" or table == PARTICIPANT}
    found = {name: read_standard_column(name, names, rows, place) for name in STANDARD_COLUMNS}
    for name, standard in found.items():
        if name in columns:
            # The cells stay available as they are written: in the index if they say more, and otherwise on request.
            if table == PARTICIPANT and names[name] != name:
                copy(name, names[name], is_optional=True)
            if standard:
                says_more = standard.source == name and standard.is_lossy
                copy(name, f"{table}_{name}" if table == PARTICIPANT else f"{name}_as_written", not says_more)
            columns[name] = replace(columns[name], name=name)
        if standard:
            # An Edinburgh score says more than left or right.
            if standard.source not in found and not standard.is_lossy and not standard.source.startswith("ehq"):
                columns[standard.source] = replace(columns[standard.source], is_alias=True)
            columns[name] = TableColumn(name, {"units": "years"} if name == "age" else {})
            for (row, _), value in zip(rows, standard.values, strict=True):
                row.pop(name, None)
                if value:
                    row[name] = value


def match_labels(written: Iterable[str], known: Iterable[str], prefix: str) -> dict[str, str]:
    """Return the entity label that each cell of an identifier column stands for.

    A cell matches a `known` label with or without its prefix, such as `sub-`. Letter case, punctuation and leading
    zeros are ignored too, unless that makes the match ambiguous.
    """

    def simplify(label: str) -> str:
        """Return a label's words and numbers, so that `P_01` equals `p1`, but `1-1` differs from `11`."""
        return " ".join(part.lstrip("0") for part in re.findall(r"[0-9]+|[^\W0-9_]+", normalize_name(label)))

    labels = {cell: cell[len(prefix) :] if normalize_name(cell).startswith(prefix) else cell for cell in written}
    known = set(known)
    unclaimed = defaultdict(list)
    for label in known - set(labels.values()):
        unclaimed[simplify(label)].append(label)
    for cell, label in labels.items():
        similar = unclaimed.get(simplify(label), [])
        if label not in known and len(similar) == 1:
            labels[cell] = similar[0]
    return labels


def group_rows(rows: list[Row], column: str, known: Iterable[str], prefix: str) -> dict[str, list[Row]]:
    """Group rows by the entity label in a column. Rows without one are left out."""
    labels = match_labels((row[column] for row in rows if column in row), known, prefix)
    groups = defaultdict(list)
    for row in rows:
        if column in row:
            groups[labels[row[column]]].append(row)
    return dict(groups)


def add_rows(table: RecordingTable, recording: str, rows: list[Row], listing: str) -> None:
    """Give a recording the cells on which its rows agree. `listing` starts the message about any others."""
    if len(rows) == 1:
        table.rows[recording] = rows[0]
    elif rows:
        values = {key: {row[key] for row in rows if key in row} for key in table.columns}
        table.rows[recording] = {key: min(found) for key, found in values.items() if len(found) == 1}
        if differing := [key for key, found in values.items() if len(found) > 1]:
            names = [table.columns[key].name for key in differing if not table.columns[key].is_optional]
            names = names or [table.columns[key].name for key in differing]
            message = f"{listing} more than once, with different {join_truncated(names)}. Keep one of those rows."
            table.conflicts[recording] = dict.fromkeys(differing, message)


def warn_about_problems(table: RecordingTable, notes: Iterable[str]) -> None:
    """Issue each different note, and one warning each for the table's unreadable files and conflicting rows."""
    for note in dict.fromkeys(notes):
        warn(f"{note}.")
    conflicts = (
        message
        for messages in table.conflicts.values()
        for key, message in messages.items()
        if not table.columns[key].is_optional
    )
    for problems in (table.unreadable.values(), conflicts):
        if messages := list(dict.fromkeys(problems)):
            more = f" There are {len(messages) - 1} more such problems." if len(messages) > 1 else ""
            warn(f"{messages[0]} Until then, those values are n/a.{more}")

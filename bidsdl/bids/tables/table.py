"""Reads TSV files as they were saved: with any separator, decimal commas, twin columns or other missing values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bidsdl.bids.tables.records import split_table
from bidsdl.bids.tables.sidecars import Description, Sidecar, listed_values, means_missing
from bidsdl.core import cells, limits
from bidsdl.core.formatting import join_truncated
from bidsdl.core.text import normalize_name, read_text
from bidsdl.errors import BidsdlError

Row = dict[str, str]
"""The cells of a row, by column key: the name in lower case, except for `Table.twins`. Missing values are left out."""

_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[,.][0-9]{3}")
"""Matches a number such as `1,234`, whose mark may be a thousands separator."""

_GROUPED_NUMBERS = [
    (re.compile(rf"[+-]?[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+({point}[0-9]+)?"), re.compile(group), point)
    for group, point in ((",", r"\."), (r"\.", ","), ("[\u00a0\u202f\u2009']", "[.,]"))
]
"""For each way to separate thousands: a number that is written in that way, its separator, and its decimal mark."""

_Columns = dict[str, tuple[str, Sequence[str]]]
"""The name and the cells of each column, by its key."""


@dataclass(frozen=True)
class Table:
    """The content of a TSV file, as text."""

    path: Path
    columns: dict[str, str]
    """The name of each column as the file spells it, by its key."""
    rows: list[Row]
    lines: list[int]
    """The line of the file on which each row ends."""

    @property
    def twins(self) -> list[str]:
        """The columns whose name differs from another's only in case. The key of such a column keeps its case."""
        return [key for key in self.columns if key != normalize_name(key)]

    def numbers(self, column: str) -> list[float | None]:
        """Return a column as numbers, with None for missing values. Text or an ambiguous number is an error."""
        texts = [row.get(column) for row in self.rows]
        values = [cells.number(text) for text in texts]
        ambiguous = first_ambiguous_number([text for text in texts if text])
        for line, text, value in zip(self.lines, texts, values, strict=True):
            place = f'{self.path}, line {line}: the {column} "{text}"'
            if value is None and not cells.is_blank(text):
                raise BidsdlError(f"{place} is not a number. Write a plain number such as 12.5, or n/a.")
            if ambiguous and text == ambiguous:
                raise BidsdlError(
                    f"{place} may have a decimal comma or a thousands separator. "
                    "Write every number with a decimal point, and no other mark."
                )
        return values


def first_ambiguous_number(texts: list[str]) -> str | None:
    """Return the first number in a column whose comma or point could be a decimal mark or a thousands separator."""
    with_comma = [text for text in texts if "," in text]
    if all(map(_MAYBE_THOUSANDS.fullmatch, with_comma)):
        return with_comma[0] if with_comma else None
    # The column uses decimal commas, so a point in it may separate thousands.
    return next((text for text in texts if "." in text and _MAYBE_THOUSANDS.fullmatch(text)), None)


def read_table(
    path: Path, required: Sequence[str], notes: list[str] | None = None, sidecar: Sidecar | None = None
) -> Table:
    """Read a table whose header has at least one of the `required` columns.

    Args:
        path: The file.
        required: Column names, in lower case.
        notes: A list to which a message is appended for each guess that had to be made.
        sidecar: The descriptions of the columns. A value that they list is never taken for a missing one.
    """
    notes, sidecar = [] if notes is None else notes, sidecar or {}
    lines = read_text(path, limits.TABLE_BYTES, notes).split("\n")
    if len(lines) > limits.TABLE_ROWS + 2:
        raise BidsdlError(
            f"{path} has more rows than the limit of {limits.TABLE_ROWS:,}. Check that it is the right file."
        )
    records = split_table(path, lines, required, notes)
    texts = list(zip(*records.rows, strict=True)) or [()] * len(records.header)
    named = [(name, column) for name, column in zip(records.header, texts, strict=True) if name]
    columns = _assign_keys([part for each in named for part in _split_joined(*each, sidecar)], path, notes)
    values = {key: _interpret(column, sidecar.get(key, {})) for key, (_, column) in columns.items()}
    _drop_r_missing_values(values, sidecar, notes)

    rows: list[Row] = [{} for _ in records.rows]
    for key, (_, column) in columns.items():
        for row, value in zip(rows, map(values[key].get, column), strict=True):
            if value is not None:
                row[key] = value
    return Table(path, {key: name for key, (name, _) in columns.items()}, rows, records.lines)


def _split_joined(name: str, column: Sequence[str], sidecar: Sidecar) -> list[tuple[str, Sequence[str]]]:
    """Split a column that is really several which the sidecar describes, with spaces between them in place of tabs."""
    names = name.split()
    if len(names) > 1 and normalize_name(name) not in sidecar and all(normalize_name(n) in sidecar for n in names):
        parts = [cell.split() for cell in column]
        if parts and all(len(part) == len(names) for part in parts):
            return list(zip(names, zip(*parts, strict=True), strict=True))
    return [(name, column)]


def _assign_keys(named: list[tuple[str, Sequence[str]]], path: Path, notes: list[str]) -> _Columns:
    """Give each column a key. Of twin columns, the one that is spelled as in BIDS, or else the first, is the main one.

    A twin with the same cells as the main column is left out.
    """
    main: dict[str, int] = {}
    for i, (name, _) in enumerate(named):
        key = normalize_name(name)
        bids_name = "HED" if key == "hed" else key
        if key not in main or name == bids_name != named[main[key]][0]:
            main[key] = i

    columns: _Columns = {}
    for i, (name, column) in enumerate(named):
        key = normalize_name(name)
        main_name, main_column = named[main[key]]
        if i == main[key]:
            columns[key] = name, column
        elif list(map(cells.clean, column)) == list(map(cells.clean, main_column)):
            continue
        elif name not in (key, main_name, *columns):
            columns[name] = name, column
        else:
            number = 2
            while f"{key}_{number}" in main or f"{key}_{number}" in columns:
                number += 1
            columns[f"{key}_{number}"] = f"{name}_{number}", column
            notes.append(
                f'{path.name.rpartition("_")[2]} has different columns named "{name}". The first is used under that '
                f"name, and another is called {name}_{number}"
            )
    return columns


def _interpret(column: Sequence[str], description: Description) -> dict[str, str | None]:
    """Return the value of each different text in a column, or None for a missing value."""
    values = {text: cells.clean(text) for text in set(column)}
    listed = listed_values(description)
    if not listed:
        return _without_thousands_separators(values)
    for text, value in values.items():
        written = text.strip()
        if written == value or written not in listed:
            continue
        if value is None:
            is_word = written.isalpha() and written != "NaN" and not means_missing(description, written)
            values[text] = written if is_word else None
        elif any(other != written and cells.clean(other) == value for other in listed):
            values[text] = written  # The sidecar tells `1.0` from `1`.
    return values


def _without_thousands_separators(values: dict[str, str | None]) -> dict[str, str | None]:
    """Remove thousands separators from a column of numbers, if one such as `1,234.5` shows what they are."""
    odd = next(
        (value for value in values.values() if not (cells.is_blank(value) or cells.number(value) is not None)), None
    )
    for grouped, separator, point in _GROUPED_NUMBERS if odd else ():
        numbers = [value for value in values.values() if value and not cells.is_blank(value)]
        # Without a decimal mark anywhere, `101,102,103` may be a list.
        is_proven = point == "[.,]" or any((match := grouped.fullmatch(text)) and match[2] for text in numbers)
        if is_proven and all(
            grouped.fullmatch(text) or re.fullmatch(rf"[+-]?[0-9]+({point}[0-9]+)?", text) for text in numbers
        ):
            # The cells as written are needed, since `1.000` has been cleaned to `1`.
            return {text: value and cells.clean(separator.sub("", text)) for text, value in values.items()}
    return values


def _drop_r_missing_values(values: dict[str, dict[str, str | None]], sidecar: Sidecar, notes: list[str]) -> None:
    """Take `NA` for a missing value where the table or the sidecar shows that it is one. It may also be a word."""
    unlisted = [
        key
        for key, column in values.items()
        if "NA" in column.values()
        and ("NA" not in listed_values(sidecar.get(key, {})) or means_missing(sidecar[key], "NA"))
    ]
    if not unlisted:
        return
    numeric = [key for key in unlisted if _holds_numbers(key, set(values[key].values()))]
    uses_only_na = bool(numeric) and not any("n/a" in column for column in values.values())
    guessed = [key for key in unlisted if key not in numeric and (uses_only_na or sidecar.get(key, {}).get("levels"))]
    for key in numeric + guessed:
        values[key] = {text: None if value == "NA" else value for text, value in values[key].items()}
    if guessed:
        notes.append(
            f'"NA" in {join_truncated(guessed)} was read as a missing value. If it is a real one, list it under the '
            "column's Levels"
        )


def _holds_numbers(key: str, values: set[str | None]) -> bool:
    is_numeric_in_bids = key in ("onset", "duration", "sample", "response_time", "age")
    return cells.are_numbers(values) and (is_numeric_in_bids or not all(map(cells.is_blank, values)))

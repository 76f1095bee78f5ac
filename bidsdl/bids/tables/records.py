"""Splits the text of a table into a header and rows of equal width, whatever separates its cells."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

from bidsdl.core import cells, limits
from bidsdl.core.text import normalize_name
from bidsdl.errors import BidsdlError

_SEPARATORS = "\t;,|"
_MAX_HEADER_SEARCH_LINES = 20
_SPACED_CELLS = (
    re.compile(r"\"([^\"]*)\"(?!\S)|'([^']*)'(?!\S)|(\S+(?: \S+)*)"),
    re.compile(r"\"([^\"]*)\"(?!\S)|'([^']*)'(?!\S)|(\S+)"),
)
"""A cell of a table that is separated by spaces. In the first pattern, a single space is part of the cell."""

_Record = tuple[int, list[str]]
"""The line on which a row ends, and its cells."""


@dataclass(frozen=True)
class Records:
    """A table before its cells are interpreted. Every row is as wide as the header."""

    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    """The line of the file on which each row ends."""


def split_table(path: Path, lines: list[str], required: Sequence[str], notes: list[str]) -> Records:
    """Split a table whose header has at least one of the `required` columns. Lines above the header are skipped."""
    if all(_is_empty(line) or line.strip() == "n/a" for line in lines):
        return Records([], [], [])
    first_lines = list(
        islice(((i, line) for i, line in enumerate(lines) if not _is_empty(line)), _MAX_HEADER_SEARCH_LINES)
    )
    found = _find_header(first_lines, required)
    if found is None:
        separator, records = " ", _split_at_spaces(path, lines, first_lines, required)
    else:
        start, separator = found
        records = [(start + line, row) for line, row in _split_at("\n".join(lines[start:]), separator, path)]

    header = [name.strip().strip('"') for name in records[0][1]]
    if not any(normalize_name(name) == required[0] for name in header):
        header = [required[0] if _is_required(name, required[:1]) else name for name in header]
    while header and not header[-1]:
        header.pop()
    if len(header) > limits.TABLE_COLUMNS:
        raise BidsdlError(
            f"{path} has more columns than the limit of {limits.TABLE_COLUMNS:,}. Check that it is the right file."
        )
    keys = [normalize_name(name) for name in records[0][1][: len(header)]]
    if not any(normalize_name(name) in required for name in header):
        raise _no_header_error(path, required, separator.join(header))
    body = [(line, row) for line, row in records[1:] if _is_data(row, keys)]
    # Columns without a name at the end of the header still hold the place of their cells.
    rows = _fit_rows(path, body, len(records[0][1]), separator, notes)
    return Records(header, [row[: len(header)] for row in rows], [line for line, _ in body])


def _is_required(name: str, required: Sequence[str]) -> bool:
    """Return whether a name is a required one. The first of those may be written as words, as in `Participant ID`."""
    key = normalize_name(name)
    return key in required or key.replace(" ", "").replace("-", "") == required[0].replace("_", "")


def _is_empty(line: str) -> bool:
    return not line.strip(" " + _SEPARATORS)


def _is_data(row: list[str], keys: list[str]) -> bool:
    """Return False for an empty row, a comment, or a repetition of the header."""
    if not any(cell.strip() for cell in row) or (len(row) == 1 < len(keys) and row[0].startswith("#")):
        return False
    return normalize_name(row[0]) != keys[0] or list(map(normalize_name, row[: len(keys)])) != keys


def _find_header(first_lines: list[tuple[int, str]], required: Sequence[str]) -> tuple[int, str] | None:
    """Return the index of the header line and the separator that it uses, or None if no separator gives a header."""
    candidates = []
    for (i, line), (_, next_line) in pairwise([*first_lines, first_lines[-1]]):
        for separator in _SEPARATORS:
            names = [normalize_name(name).strip('"').strip() for name in line.split(separator, limits.TABLE_COLUMNS)]
            if any(_is_required(name, required) for name in names):
                width = sum(map(bool, names))
                # Stop at the first clear header. A later row with the HED `(Def/A, Onset, B)` would look like one too.
                if width > 1 and separator in next_line:
                    return i, separator
                candidates.append((width, i, separator))
    return max(candidates, key=lambda candidate: candidate[0])[1:] if candidates else None


def _no_header_error(path: Path, required: Sequence[str], line: str) -> BidsdlError:
    return BidsdlError(
        f'{path} has no column named "{required[0]}". Its first line must be the header, with tabs between '
        f"the names; it is {line[:80]!r}."
    )


def _split_at(text: str, separator: str, path: Path) -> list[_Record]:
    """Split text at a separator. If the quotes do not pair up, they are plain text."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.TABLE_BYTES))
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONE):
        reader = csv.reader(io.StringIO(text), delimiter=separator, quoting=quoting, strict=True)
        try:
            records = [(reader.line_num, record) for record in reader]
        except csv.Error:
            continue
        # A cell with both a newline and a separator means that two stray quotes have merged several rows.
        if '"' not in text or not any("\n" in cell and separator in cell for _, row in records for cell in row):
            return records
    raise BidsdlError(f"{path} cannot be split into rows. Save it again as tab-separated text.")


def _spaced_cells(pattern: re.Pattern[str], line: str) -> list[str]:
    return ["".join(groups) for groups in pattern.findall(line)]


def _split_at_spaces(
    path: Path, lines: list[str], first_lines: list[tuple[int, str]], required: Sequence[str]
) -> list[_Record]:
    """Split a table at spaces. An empty cell leaves no trace there, so every row must be as wide as the header."""
    error = _no_header_error(path, required, first_lines[0][1])
    for start, header_line in first_lines:
        for pattern in _SPACED_CELLS:
            header = _spaced_cells(pattern, header_line)
            if not any(normalize_name(name) in required for name in header):
                continue
            numbered = enumerate(lines[start:], start + 1)
            records = [(number, _spaced_cells(pattern, line)) for number, line in numbered if not _is_empty(line)]
            uneven = next((record for record in records if len(record[1]) != len(header)), None)
            if uneven is None:
                return records
            error = _width_error(path, uneven, len(header), "spaces")
    raise error


def _width_error(path: Path, record: _Record, width: int, separator: str) -> BidsdlError:
    return BidsdlError(
        f"{path}, line {record[0]}: split at {separator}, it has {len(record[1])} cells where the header has {width}. "
        "Use one tab between cells, and no other separator."
    )


def _fit_rows(path: Path, body: list[_Record], width: int, separator: str, notes: list[str]) -> list[list[str]]:
    """Return the rows with exactly `width` cells each. Cells that a row omits are its last ones."""
    rows = [row for _, row in body]
    if all(len(row) == width for row in rows):
        return rows
    if _start_with_row_numbers(rows, width):
        return [row[1:] for row in rows]

    regular = [row for row in rows if len(row) == width]
    kinds = [{_cell_kind(row[i]) for row in regular} for i in range(width)]

    def count_misfits(row: list[str]) -> float:
        """Count the cells of a kind that their column does not have. An empty cell counts less."""
        unlike = [cell for cell, kind in zip(row, kinds, strict=False) if _cell_kind(cell) not in (*kind, "missing")]
        return sum(1 if cell.strip() else 0.4 for cell in unlike)

    words = [{cell for cell in {row[i] for row in regular} if _cell_kind(cell) == "text"} for i in range(width)]
    fitted = []
    name = path.name.rpartition("_")[2]
    for line, row in body:
        if any(cell.strip() for cell in row[width:]):
            if separator == ",":  # A decimal comma or a comma in a text would shift the cells after it.
                raise _width_error(path, (line, row), width, '","')
            filled = [cell for cell in row if cell.strip()]
            if len(filled) == width and (not regular or count_misfits(filled) < count_misfits(row)):
                row, note = filled, "doubled separators, which were read as one"
            else:
                note = "more cells than its header has names. Their last cells were left out"
            if (note := f"{name} has rows with {note}") not in notes:
                notes.append(note)
        elif len(row) == 1 < width:
            row = next((split for split in _other_splits(row[0]) if len(split) == width), row)
        if (len(row) < width or any(cell.strip() for cell in row[width:])) and (word := _find_shifted_word(row, words)):
            raise BidsdlError(
                f'{path}, line {line}: it has {len(row)} cells where the header has {width}, and "{word}" is not in '
                "its usual column. Give the row one cell for each column, with n/a for a missing value."
            )
        fitted.append(row[:width] + [""] * (width - len(row)))
    return fitted


def _find_shifted_word(row: list[str], words: list[set[str]]) -> str | None:
    """Return a cell that shows that a row lacks or has extra cells in its middle. `words` has those of each column."""

    def fits(position: int, column: int) -> bool:
        return 0 <= position < len(row) and 0 <= column < len(words) and row[position] in words[column]

    shift = len(words) - len(row)
    # The word belongs where it would be if the row were aligned at its end, and nothing else fits there.
    shifted = (i for i in range(len(row)) if fits(i, i + shift) and not fits(i, i) and not fits(i + shift, i + shift))
    return next((row[i] for i in shifted), None)


def _cell_kind(cell: str) -> str:
    if cells.is_blank(cell.strip()):
        return "missing" if cell.strip() else "empty"
    return "text" if cells.number(cell) is None else "number"


def _start_with_row_numbers(rows: list[list[str]], width: int) -> bool:
    """Return whether every row starts with its number, which R writes without a name in the header."""
    if any(len(row) != width + 1 or not row[-1].strip() for row in rows):
        return False
    is_numbered = [row[0] for row in rows] == [str(number) for number in range(1, len(rows) + 1)]
    # The first real column holds onsets or names, which differ from row to row.
    return is_numbered and len({row[1] for row in rows}) > max(len(rows) / 2, 1)


def _other_splits(line: str) -> Iterator[list[str]]:
    """Yield the ways to split a row that was typed with another separator than the rest of its table."""
    yield from (line.split(separator) for separator in _SEPARATORS)
    yield from (_spaced_cells(pattern, line) for pattern in _SPACED_CELLS)

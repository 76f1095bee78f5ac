"""Reads TSV files as people and spreadsheets save them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

from bidsdl.core import cells, limits
from bidsdl.core.text import normalize_name, read_text
from bidsdl.errors import BidsdlError

Row = dict[str, str]
"""A row's cells by folded column name. An empty or `n/a` cell is left out."""

_SEPARATORS = "\t;,|"
_TITLE_LINES = 20
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[,.][0-9]{3}")


@dataclass(frozen=True)
class Table:
    path: Path
    columns: dict[str, str]
    """Each column's spelling, by its folded name."""
    rows: list[Row]
    lines: list[int]
    """The line of the file on which each row ends."""

    def numbers(self, column: str) -> list[float | None]:
        """Return a column that must hold numbers, with None where it has no value."""
        texts = [row.get(column) for row in self.rows]
        values = [cells.number(text) for text in texts]
        commas, points = ([text for text in texts if text and mark in text] for mark in ",.")
        # A point is a decimal point, unless others in its column show that the comma is.
        doubtful = commas if all(map(_THOUSANDS.fullmatch, commas)) else list(filter(_THOUSANDS.fullmatch, points))
        for line, text, value in zip(self.lines, texts, values, strict=True):
            place = f'{self.path}, line {line}: the {column} "{text}"'
            if value is None and not cells.is_blank(text):
                raise BidsdlError(f"{place} is not a number. Write a plain number such as 12.5, or n/a.")
            if text in doubtful[:1]:
                raise BidsdlError(
                    f"{place} may have a decimal comma or a thousands separator. "
                    "Write every number with a decimal point, and no other mark."
                )
        return values


def read_table(path: Path, required: Sequence[str], notes: list[str] | None = None) -> Table:
    """Read the table whose header has one of the `required` columns. Lines above that header are a title."""
    lines = read_text(path, limits.TABLE_BYTES, notes).split("\n")
    if len(lines) > limits.TABLE_ROWS + 2:
        raise BidsdlError(
            f"{path} has more rows than the limit of {limits.TABLE_ROWS:,}. Check that it is the right file."
        )
    if not any(line.strip(" " + _SEPARATORS) for line in lines):
        return Table(path, {}, [], [])
    first, separator = _find_header(path, lines, required)
    records = _records("\n".join(lines[first:]), separator, path)
    header = [name.strip() for name in next(records)[1]]
    while header and not header[-1]:
        header.pop()
    if len(header) > limits.TABLE_COLUMNS:
        raise BidsdlError(
            f"{path} has more columns than the limit of {limits.TABLE_COLUMNS:,}. Check that it is the right file."
        )
    keys = [normalize_name(name).strip('"') for name in header]
    if not any(name in keys for name in required):
        raise _no_header(path, required, lines[first])
    counts = Counter(keys)
    repeated = next((name for name, key in zip(header, keys, strict=True) if key and counts[key] > 1), None)
    if repeated:
        raise BidsdlError(f'{path} has two columns named "{repeated}". Rename or remove one.')

    rows, numbers = [], []
    for line, record in records:
        if not any(cell.strip() for cell in record) or [normalize_name(cell) for cell in record[: len(keys)]] == keys:
            continue
        _check_width(f"{path}, line {first + line}", record, len(keys), separator)
        cleaned = ((key, cells.clean(cell)) for key, cell in zip(keys, record, strict=False) if key)
        rows.append({key: cell for key, cell in cleaned if cell is not None})
        numbers.append(first + line)
    return Table(path, {key: name for key, name in zip(keys, header, strict=True) if key}, rows, numbers)


def _find_header(path: Path, lines: list[str], required: Sequence[str]) -> tuple[int, str]:
    """Return the header's line and its separator."""
    filled = list(islice(((i, line) for i, line in enumerate(lines) if line.strip(" " + _SEPARATORS)), _TITLE_LINES))
    candidates = []
    for (i, line), (_, below) in pairwise([*filled, filled[-1]]):
        for separator in _SEPARATORS:
            names = [normalize_name(name).strip('"').strip() for name in line.split(separator, limits.TABLE_COLUMNS)]
            if any(name in names for name in required):
                width = sum(map(bool, names))
                # The rows below must not be searched: `(Def/A, Onset, B)` has a cell "Onset" between commas.
                if width > 1 and separator in below:
                    return i, separator
                candidates.append((width, i, separator))
    if not candidates:
        raise _no_header(path, required, filled[0][1])
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _no_header(path: Path, required: Sequence[str], line: str) -> BidsdlError:
    return BidsdlError(
        f'{path} has no column named "{required[0]}". Its first line must be the header, with tabs between '
        f"the names, not spaces or another separator; it is {line[:80]!r}."
    )


def _records(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Split text into records, each with its last line. Quotes group cells only where they pair up sensibly."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.TABLE_BYTES))
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONE):
        reader = csv.reader(io.StringIO(text), delimiter=separator, quoting=quoting, strict=True)
        try:
            records = [(reader.line_num, record) for record in reader]
        except csv.Error:
            continue
        # Two stray quotes would otherwise swallow the rows between them.
        if not any("\n" in cell and separator in cell for _, record in records for cell in record):
            return iter(records)
    raise BidsdlError(f"{path} cannot be split into rows. Save it again as tab-separated text.")


def _check_width(place: str, record: list[str], width: int, separator: str) -> None:
    """Refuse a row whose cells may stand under the wrong columns. Only trailing empty cells may be left off."""
    too_many = any(cell.strip() for cell in record[width:])
    run_together = len(record) == 1 < width and re.search(r"[\s;,|]", record[0].strip())
    if too_many or run_together:
        between = "tabs" if separator == "\t" else f'"{separator}"'
        raise BidsdlError(
            f"{place}: split at {between}, it has {len(record)} cells where the header has {width}. "
            "Use one tab between cells, and no other separator."
        )

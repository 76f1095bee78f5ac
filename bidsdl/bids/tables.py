"""Reads TSV files, including those that were saved with another separator, a decimal comma or a title."""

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
"""The cells of a row, by column name in lower case. Empty and `n/a` cells are left out."""

_SEPARATORS = "\t;,|"
_MAX_HEADER_SEARCH_LINES = 20
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[,.][0-9]{3}")
"""Matches a number such as `1,234`, whose mark may be a thousands separator."""


@dataclass(frozen=True)
class Table:
    """The content of a TSV file, as text."""

    path: Path
    columns: dict[str, str]
    """The name of each column as the file spells it, by its name in lower case."""
    rows: list[Row]
    lines: list[int]
    """The line of the file on which each row ends."""

    def numbers(self, column: str) -> list[float | None]:
        """Return a column as numbers, with None for missing values. Text or an ambiguous number is an error."""
        texts = [row.get(column) for row in self.rows]
        values = [cells.number(text) for text in texts]
        ambiguous = _first_ambiguous_number([text for text in texts if text])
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


def _first_ambiguous_number(texts: list[str]) -> str | None:
    """Return the first number in a column whose comma or point could be a decimal mark or a thousands separator."""
    with_comma = [text for text in texts if "," in text]
    if all(map(_MAYBE_THOUSANDS.fullmatch, with_comma)):
        return with_comma[0] if with_comma else None
    # The column uses decimal commas, so a point in it may separate thousands.
    return next((text for text in texts if "." in text and _MAYBE_THOUSANDS.fullmatch(text)), None)


def read_table(path: Path, required: Sequence[str], notes: list[str] | None = None) -> Table:
    """Read a table whose header has at least one of the `required` columns. Lines above the header are skipped.

    If the encoding had to be guessed, a message is appended to `notes`.
    """
    lines = read_text(path, limits.TABLE_BYTES, notes).split("\n")
    if len(lines) > limits.TABLE_ROWS + 2:
        raise BidsdlError(
            f"{path} has more rows than the limit of {limits.TABLE_ROWS:,}. Check that it is the right file."
        )
    if all(map(_is_empty, lines)):
        return Table(path, {}, [], [])
    header_line, separator = _find_header(path, lines, required)
    records = _split_records("\n".join(lines[header_line:]), separator, path)
    header = [name.strip() for name in next(records)[1]]
    while header and not header[-1]:
        header.pop()
    if len(header) > limits.TABLE_COLUMNS:
        raise BidsdlError(
            f"{path} has more columns than the limit of {limits.TABLE_COLUMNS:,}. Check that it is the right file."
        )
    keys = [normalize_name(name).strip('"') for name in header]
    if not any(name in keys for name in required):
        raise _no_header_error(path, required, lines[header_line])
    counts = Counter(keys)
    repeated = next((name for name, key in zip(header, keys, strict=True) if key and counts[key] > 1), None)
    if repeated:
        raise BidsdlError(f'{path} has two columns named "{repeated}". Rename or remove one.')

    rows, line_numbers = [], []
    for line, record in records:
        repeats_header = [normalize_name(cell) for cell in record[: len(keys)]] == keys
        if repeats_header or not any(cell.strip() for cell in record):
            continue
        _check_width(f"{path}, line {header_line + line}", record, len(keys), separator)
        cleaned = ((key, cells.clean(cell)) for key, cell in zip(keys, record, strict=False) if key)
        rows.append({key: cell for key, cell in cleaned if cell is not None})
        line_numbers.append(header_line + line)
    columns = {key: name for key, name in zip(keys, header, strict=True) if key}
    return Table(path, columns, rows, line_numbers)


def _is_empty(line: str) -> bool:
    return not line.strip(" " + _SEPARATORS)


def _find_header(path: Path, lines: list[str], required: Sequence[str]) -> tuple[int, str]:
    """Return the index of the header line, and the separator that it uses."""
    nonempty = ((i, line) for i, line in enumerate(lines) if not _is_empty(line))
    first_lines = list(islice(nonempty, _MAX_HEADER_SEARCH_LINES))
    candidates = []
    for (i, line), (_, next_line) in pairwise([*first_lines, first_lines[-1]]):
        for separator in _SEPARATORS:
            names = [normalize_name(name).strip('"').strip() for name in line.split(separator, limits.TABLE_COLUMNS)]
            if any(name in names for name in required):
                width = sum(map(bool, names))
                # Stop at the first clear header. A later row with the HED `(Def/A, Onset, B)` would look like one too.
                if width > 1 and separator in next_line:
                    return i, separator
                candidates.append((width, i, separator))
    if not candidates:
        raise _no_header_error(path, required, first_lines[0][1])
    _, i, separator = max(candidates, key=lambda candidate: candidate[0])
    return i, separator


def _no_header_error(path: Path, required: Sequence[str], line: str) -> BidsdlError:
    return BidsdlError(
        f'{path} has no column named "{required[0]}". Its first line must be the header, with tabs between '
        f"the names, not spaces or another separator; it is {line[:80]!r}."
    )


def _split_records(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Return each record with the number of its last line. If the quotes do not pair up, they are plain text."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.TABLE_BYTES))
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONE):
        reader = csv.reader(io.StringIO(text), delimiter=separator, quoting=quoting, strict=True)
        try:
            records = [(reader.line_num, record) for record in reader]
        except csv.Error:
            continue
        # A cell with both a newline and a separator means that two stray quotes have merged several rows.
        if not any("\n" in cell and separator in cell for _, record in records for cell in record):
            return iter(records)
    raise BidsdlError(f"{path} cannot be split into rows. Save it again as tab-separated text.")


def _check_width(place: str, record: list[str], width: int, separator: str) -> None:
    """Raise an error if the cells of a row may be in the wrong columns. Only trailing cells may be omitted."""
    has_extra_cells = any(cell.strip() for cell in record[width:])
    uses_other_separator = len(record) == 1 < width and re.search(r"[\s;,|]", record[0].strip())
    if has_extra_cells or uses_other_separator:
        separator_name = "tabs" if separator == "\t" else f'"{separator}"'
        raise BidsdlError(
            f"{place}: split at {separator_name}, it has {len(record)} cells where the header has {width}. "
            "Use one tab between cells, and no other separator."
        )

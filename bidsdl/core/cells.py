"""Interprets the text of a table cell as a missing value, a number, or a level in a sidecar."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import TypeVar

T = TypeVar("T")

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_INTEGER_WITH_POINT = re.compile(r"(-?[0-9]+)\.0*")
_MISSING_NUMBER_SPELLINGS = {"na", "nan", "null", "none", "-"}


def clean(cell: str) -> str | None:
    """Strip a cell and write `1.0` as `1`. Return None if the cell is empty or `n/a`."""
    cell = cell.strip()
    if cell.casefold() in ("", "n/a", "#n/a", "nan"):
        return None
    integer = _INTEGER_WITH_POINT.fullmatch(cell)
    return integer[1] if integer else cell


def number(value: object) -> float | None:
    """Parse a finite number with a decimal point or comma. Return None for anything else."""
    text = str(value).strip().replace("\u2212", "-")
    if not _NUMBER.fullmatch(text):
        return None
    result = float(text.replace(",", "."))
    return result if math.isfinite(result) else None


def is_blank(cell: str | None) -> bool:
    """Return whether a cell in a numeric column is one of the usual spellings of a missing value."""
    return cell is None or cell.casefold() in _MISSING_NUMBER_SPELLINGS


def are_numbers(cells: Iterable[str | None]) -> bool:
    """Return whether every cell is a number or a missing value."""
    return all(is_blank(cell) or number(cell) is not None for cell in cells)


def level(levels: Mapping[str, T], cell: str) -> T | None:
    """Look a cell up in a sidecar's `Levels` or `HED`.

    Without an exact match, a key that is the same number, or the same text in another case, is used if it is unique.
    """
    if cell in levels:
        return levels[cell]
    value = number(cell)
    if value is None:
        matches = [entry for key, entry in levels.items() if key.strip().casefold() == cell.casefold()]
    else:
        matches = [entry for key, entry in levels.items() if number(key) == value]
    return matches[0] if len(matches) == 1 else None


def natural(text: str) -> list[tuple[int, str]]:
    """Return a key for natural sorting, which puts run-2 before run-12."""
    parts = re.split(r"([0-9]{1,18})", text)
    return [(int(part) if i % 2 else 0, part) for i, part in enumerate(parts)]

"""What the text of a table's cell means: nothing, a number, or a level of a sidecar."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import TypeVar

T = TypeVar("T")

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_WHOLE = re.compile(r"(-?[0-9]+)\.0*")
_NO_NUMBER = {"na", "nan", "null", "none", "-"}


def clean(cell: str) -> str | None:
    """Return a cell without padding, `1.0` as `1`, and None for one that is empty or `n/a`."""
    cell = cell.strip()
    if cell.casefold() in ("", "n/a", "#n/a", "nan"):
        return None
    whole = _WHOLE.fullmatch(cell)
    return whole[1] if whole else cell


def number(value: object) -> float | None:
    """Return the finite number that a value spells, with a decimal point or comma, or None."""
    text = str(value).strip().replace("\u2212", "-")
    if not _NUMBER.fullmatch(text):
        return None
    result = float(text.replace(",", "."))
    return result if math.isfinite(result) else None


def is_blank(cell: str | None) -> bool:
    """Tell whether a cell in a column of numbers is one of the usual ways to write "no value"."""
    return cell is None or cell.casefold() in _NO_NUMBER


def are_numbers(cells: Iterable[str | None]) -> bool:
    return all(is_blank(cell) or number(cell) is not None for cell in cells)


def level(levels: Mapping[str, T], cell: str) -> T | None:
    """Return a sidecar's entry for a cell: the same text, else the one same number or word in another case."""
    if cell in levels:
        return levels[cell]
    value = number(cell)
    if value is None:
        found = [entry for key, entry in levels.items() if key.strip().casefold() == cell.casefold()]
    else:
        found = [entry for key, entry in levels.items() if number(key) == value]
    return found[0] if len(found) == 1 else None


def natural(text: str) -> list[tuple[int, str]]:
    """Return a key that sorts run-2 before run-12."""
    parts = re.split(r"([0-9]{1,18})", text)
    return [(int(part) if i % 2 else 0, part) for i, part in enumerate(parts)]

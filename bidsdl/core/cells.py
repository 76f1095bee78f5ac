"""Interprets the text of a table cell as a missing value, a number, or a level in a sidecar."""

import math
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import TypeVar

T = TypeVar("T")

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_INTEGER_WITH_POINT = re.compile(r"(-?[0-9]+)\.0*")
_ASCII_FORMS = {0x2212: ord("-")} | {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
"""The minus sign, and the full-width characters that East Asian keyboards type."""
_SPACING = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")
_MISSING = {"", "n/a", "n\\a", "n.a.", "n.a", "<na>", "nan", "-nan", "<missing>", "<undefined>"}
_MISSING |= {"#n/a", "#na", "#nv", "#null!", "#value!", "#div/0!", "#num!", "#ref!", "#name?"}
"""How BIDS, spreadsheets, pandas and MATLAB write a missing value. None of these is a word."""
_MISSING_AMONG_NUMBERS = {"na", "nat", "null", "nil", "none", "nd", "n/d", "n.d.", "unk", "unknown", "missing"}
_MISSING_AMONG_NUMBERS |= {"inf", "-inf", "undefined", "not available", "not applicable", "[]", ".", "?", "??", "???"}
_MISSING_AMONG_NUMBERS |= {"-", "--", "---", "\u2013", "\u2014", *_MISSING}
"""In a column of text, these may be real values: a condition `none`, a stimulus `?`, or `NA` for negative affect."""


def clean(cell: str) -> str | None:
    """Strip a cell and write `1.0` as `1`. Return None if the cell is empty, `n/a` or another sure missing value."""
    cell = cell.strip()
    if cell.casefold() in _MISSING:
        return None
    integer = _INTEGER_WITH_POINT.fullmatch(cell)
    return integer[1] if integer else cell


def number(value: object) -> float | None:
    """Parse a finite number with a decimal point or comma. Return None for anything else."""
    return _parse_number(str(value))


@lru_cache(maxsize=4096)  # The same few texts fill the tables and sidecars of thousands of recordings.
def _parse_number(text: str) -> float | None:
    text = text.strip()
    if not text.isascii():
        text = text.translate(_ASCII_FORMS)
    if not _NUMBER.fullmatch(text):
        return None
    result = float(text.replace(",", "."))
    return result if math.isfinite(result) else None


def is_blank(cell: str | None) -> bool:
    """Return whether a cell in a numeric column is one of the usual spellings of a missing value."""
    return cell is None or cell.casefold() in _MISSING_AMONG_NUMBERS


def are_numbers(cells: Iterable[str | None]) -> bool:
    """Return whether every cell is a number or a missing value."""
    return all(is_blank(cell) or number(cell) is not None for cell in cells)


def equal_numbers(cells: Iterable[str | None]) -> list[list[str]]:
    """Return each group of different cells that are the same number, such as `1.1` and `1.10`."""
    spellings: dict[tuple[float, float], list[str]] = {}
    for cell in set(cells):
        if cell is not None and (value := number(cell)) is not None:
            # Rounding writes -0 beside 0, which does not make them codes.
            spellings.setdefault((value, math.copysign(1, value)), []).append(cell)
    return sorted(sorted(group) for group in spellings.values() if len(group) > 1)


def fold(text: str) -> str:
    """Return text in lower case, with one space for each run of whitespace and control characters."""
    return _SPACING.sub(" ", text).strip().casefold()


def level(levels: Mapping[str, T], cell: str) -> T | None:
    """Look a cell up in a sidecar's `Levels` or `HED`.

    Without an exact match, a key that is the same number, or the same text in another case or spacing, is used if it
    is unique.
    """
    if cell in levels:
        return levels[cell]
    value = number(cell)
    if value is None:
        matches = [entry for key, entry in levels.items() if key.strip().casefold() == cell.casefold()]
        matches = matches or [entry for key, entry in levels.items() if fold(key) == fold(cell)]
    else:
        matches = [entry for key, entry in levels.items() if number(key) == value]
    return matches[0] if len(matches) == 1 else None


def natural(text: str) -> list[tuple[int, str]]:
    """Return a key for natural sorting, which puts run-2 before run-12."""
    parts = re.split(r"([0-9]{1,18})", text)
    return [(int(part) if i % 2 else 0, part) for i, part in enumerate(parts)]

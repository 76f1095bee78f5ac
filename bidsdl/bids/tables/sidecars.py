"""The JSON sidecar of a table, which describes its columns."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from bidsdl.core import cells
from bidsdl.core.text import get_entry, normalize_name

Description = dict[str, Any]
"""What a sidecar says about one column, such as its `levels` and `units`. The entry names are in lower case."""
Sidecar = dict[str, Description]
"""The description of each column, by the column's key in the rows of the table."""

_NUMBER = r"[+-]?[0-9]+([.,][0-9]+)?"
_RANGE = re.compile(
    rf"([<>≤≥]=?|=[<>]|above|below|over|under)\s*{_NUMBER}"
    rf"|[\[(]?{_NUMBER}\s*(-|\u2013|to|\.\.)\s*{_NUMBER}[\])]?"
    rf"|{_NUMBER}\s*(\+|(or|and) (more|less|above|below|over|under|higher|lower))"
)
_MEANS_MISSING = re.compile(r"n/?a|missing( value| data)?|no data|unknown|not (available|applicable|reported|recorded)")


def normalize_sidecar(content: dict[str, Any], twins: Collection[str] = ()) -> Sidecar:
    """Keep the column descriptions of a sidecar, with column and entry names in lower case.

    A name keeps its case if it is among the table's `twins`, or if the sidecar also has it in lower case.
    """
    sidecar = {}
    for name, entries in content.items():
        if isinstance(entries, dict):
            key = normalize_name(name)
            is_twin = name in twins or key in content
            sidecar[name if is_twin else key] = {normalize_name(entry): value for entry, value in entries.items()}
    return sidecar


def get_levels(description: Mapping[str, Any]) -> dict[str, Any]:
    """Return a column's `Levels`, or an empty dict if it has none."""
    levels = description.get("levels")
    return levels if isinstance(levels, dict) else {}


def describe_value(levels: Any, value: str) -> str:
    """Return what a column's `Levels` say that a value means, on one line. It is empty if they say nothing."""
    if not isinstance(levels, dict):
        return ""
    entry = cells.level(levels, value)
    if entry is None:
        entry = levels.get(f"x{value}")  # MATLAB writes the key `1` as `x1`.
    text = get_entry(entry, "Description") or entry
    return " ".join(text.split()) if isinstance(text, str) else ""


def level_text(description: Mapping[str, Any], cell: str) -> str:
    """Return what a column's description says that a cell means, in lower case."""
    return normalize_name(describe_value(description.get("levels"), cell))


def means_missing(description: Mapping[str, Any], cell: str) -> bool:
    """Return whether a column's `Levels` explain a cell, such as `999`, as a missing value."""
    return bool(_MEANS_MISSING.fullmatch(level_text(description, cell).rstrip(".")))


def listed_values(description: Mapping[str, Any]) -> set[str]:
    """Return the values that a column's `Levels` or `HED` list."""
    listings = [description.get("levels"), description.get("hed")]
    return {value for listing in listings if isinstance(listing, dict) for value in listing}


def lists_codes(description: Mapping[str, Any]) -> bool:
    """Return whether a column's `Levels` list its values.

    Those of a score do not. They explain ranges, such as `19 - 23`, or only the number that stands for a missing one.
    """
    levels = description.get("levels")
    if not isinstance(levels, dict):
        return isinstance(levels, list) and bool(levels)
    codes = [level for level in levels if not (cells.is_blank(level) or means_missing(description, level))]
    return bool(codes) and not any(_RANGE.fullmatch(normalize_name(code)) for code in codes)


def get_units(description: Mapping[str, Any]) -> str:
    """Return a column's `Units` in lower case. They are empty if it has none."""
    units = normalize_name(str(description.get("units") or ""))
    return "" if cells.is_blank(units) else units

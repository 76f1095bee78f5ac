"""Gives the sex, age and handedness in a table their standard names and values."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

from bidsdl.bids.tables.sidecars import Description, Sidecar, get_units, level_text, means_missing
from bidsdl.bids.tables.table import Row
from bidsdl.core import cells
from bidsdl.core.formatting import join_truncated
from bidsdl.core.text import normalize_name
from bidsdl.errors import notify, warn

_AGE_UNITS = {
    "years": (1.0, r"y|yo|yrs?|years?"),
    "months": (12.0, r"m|mos?|mths?|months?"),
    "weeks": (365.25 / 7, r"w|wks?|weeks?"),
    "days": (365.25, r"d|days?"),
}
"""How many of each unit make a year, and its spellings."""
_AGE_UNIT = "|".join(spellings for _, spellings in _AGE_UNITS.values())
_AGE_PART = re.compile(rf"([0-9]+(?:[.,][0-9]+)?)[ -]*({_AGE_UNIT})(?![a-z])")
_AGE_WITH_UNITS = re.compile(rf"p?({_AGE_PART.pattern}[ ,.]*(and )?)+(-?old)?")
"""Matches `9 years`, `2y 3m`, DICOM's `018M` and ISO 8601's `P2Y3M`."""
_CAPPED_AGE = re.compile(r"(?:>=?|≥)\s*(8[5-9]|90)|(8[5-9]|90)\s*\+")
"""Matches `89+`, which stands for the highest ages in order to protect privacy."""
_MAX_AGE = 125
_MAX_SEX_CODES = 4
_MAX_AMBIDEXTROUS_SCORE = 40
"""Edinburgh handedness scores from -40 to 40 count as ambidextrous."""

_SOURCE_NAMES = {
    "sex": ("sex", "gender", "biological sex|sex at birth"),
    "age": ("age", "age (in )?(years?|yrs?|y)", f"age (in )?({_AGE_UNIT})", "age (at )?(scan|recording|acq time)"),
    "handedness": ("handedness", "hand", "ehq total", "dominant hand|hand dominance|hand laterality"),
}
"""For each standard column, patterns for the names of the columns that it can be read from, in order of preference."""
_SPELLINGS = {
    "sex": {
        "F": ("f", "w", "female", "woman", "girl"),
        "M": ("m", "male", "man", "boy"),
        "O": ("o", "other", "nb", "non binary", "nonbinary", "intersex", "diverse"),
    },
    "handedness": {
        "L": ("l", "left", "lh"),
        "R": ("r", "right", "rh"),
        "A": ("a", "ambidextrous", "ambidexter", "ambi", "amb", "b", "both", "lr", "rl", "mixed"),
    },
}
STANDARD_COLUMNS = tuple(_SOURCE_NAMES)

DescribedRow = tuple[Row, Sidecar]
"""A row with the sidecar of its file."""


@dataclass(frozen=True)
class StandardColumn:
    """The sex, age or handedness of each row of a table."""

    source: str
    """The key of the column that it was read from."""
    values: list[str | None]
    is_lossy: bool
    """Whether the source says more, because it has other units or cells that could not be read."""


def read_standard_column(
    name: str, columns: dict[str, str], rows: list[DescribedRow], place: str
) -> StandardColumn | None:
    """Return one of the `STANDARD_COLUMNS`, or None if the table has no column that it can be read from.

    Args:
        name: The standard column.
        columns: The name of each column of the table, by its key.
        rows: The rows of the table.
        place: The name of the table in messages.
    """
    source = _find_source(name, columns, rows)
    if name != "handedness" and (swapped := _find_swapped(columns, rows)):
        source = swapped[name]
        if name == "sex":
            notify(f"{place} has ages under {columns[swapped['age']]} and sexes under {columns[source]}: swapped back.")
    if source is None:
        return None
    described = [(row.get(source), sidecar.get(source, {})) for row, sidecar in rows]
    originals = [None if cell and _is_missing(cell, about) else cell for cell, about in described]
    pairs = [(cell, about) for cell, (_, about) in zip(originals, described, strict=True)]
    if name == "age":
        values = _read_ages(pairs, columns[source], place)
        if not any(values) and normalize_name(source) != name:
            return None
    else:
        values = [cell and _read_letter(name, source, cell, about) for cell, about in pairs]
        if not any(values) and any(originals):
            if name == "sex" and cells.are_numbers(originals) and len(set(originals) - {None}) > _MAX_SEX_CODES:
                warn(f"{place}: {columns[source]} holds many different numbers. Check that no column has shifted.")
            return None  # Codes that the sidecar does not explain are left unchanged.
    unreadable = {cell for cell, value in zip(originals, values, strict=True) if cell and not value}
    if unreadable:
        examples = join_truncated(sorted(unreadable), 4)
        warn(f"{place}: {examples} in {columns[source]} cannot be read as {name}, so {name} is n/a in those rows.")
    return StandardColumn(source, values, values != originals if name == "age" else bool(unreadable))


def _is_missing(cell: str, description: Description) -> bool:
    return cells.is_blank(cell) or means_missing(description, cell)


def _words(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", normalize_name(text)))


def _find_source(name: str, columns: dict[str, str], rows: list[DescribedRow]) -> str | None:
    """Return the key of the preferred column that has any value. The standard name comes before its twins."""
    keys = sorted(columns, key=lambda key: key != name)
    candidates = (key for pattern in _SOURCE_NAMES[name] for key in keys if re.fullmatch(pattern, _words(key)))
    return next((key for key in candidates if any(key in row for row, _ in rows)), None)


def _find_swapped(columns: dict[str, str], rows: list[DescribedRow]) -> dict[str, str] | None:
    """Return the true sources of the sex and the age if each stands under the other's name, and None otherwise."""

    def holds(key: str, test: Callable[[str], object]) -> bool:
        return all(test(row[key]) for row, _ in rows if key in row)

    sex, age = _find_source("sex", columns, rows), _find_source("age", columns, rows)
    if sex and age and holds(age, lambda cell: _read_letter("sex", age, cell, {})) and holds(sex, cells.number):
        return {"sex": age, "age": sex}
    return None


def _read_letter(name: str, source: str, cell: str, description: Description) -> str | None:
    """Return the standard letter for a sex or a handedness, or None if the cell is not a known spelling."""
    score = cells.number(cell)
    if _words(source) == "ehq total" and score is not None:
        if abs(score) <= _MAX_AMBIDEXTROUS_SCORE:
            return "A"
        return "L" if score < 0 else "R"
    for text in (level_text(description, cell), cell):
        if "?" not in text:
            word = re.sub(r" ?hand(ed)?$", "", _words(text.partition("(")[0]))
            for letter, spellings in _SPELLINGS[name].items():
                if word in spellings:
                    return letter
    return None


def _read_ages(described: list[tuple[str | None, Description]], name: str, place: str) -> list[str | None]:
    """Return each cell of the column `name` as an age in years, or None if it is not one."""
    units = [_age_unit(name, description) for _, description in described]
    ages = [cell and _read_age(cell, unit) for (cell, _), unit in zip(described, units, strict=True)]
    if converted := sorted(set(units) - {"years"}):
        notify(f"{place} gives {name} in {join_truncated(converted)}. The column age has it in years.")
    years = [cells.number(age) for age in ages]
    known = [number for number in years if number is not None]
    if known and median(known) > _MAX_AGE:
        warn(f'{place}: most values of {name} are too high for years. Give its "Units" in the sidecar.')
        return ages
    # Numbers such as -1 and 999 stand for an unknown age.
    return [
        age if number is not None and 0 <= number <= _MAX_AGE else None for age, number in zip(ages, years, strict=True)
    ]


def _unit_named(word: str) -> str | None:
    return next((unit for unit, (_, spellings) in _AGE_UNITS.items() if re.fullmatch(spellings, word)), None)


def _age_unit(name: str, description: Description) -> str:
    """Return the unit of an age column, from its name, its `Units` or its `Description`. The default is years."""
    for text in (name, get_units(description)):
        if unit := next(filter(None, map(_unit_named, _words(text).split())), None):
            return unit
    prose = normalize_name(str(description.get("description")))
    stated = re.search(r"(?:\bin |\()(months|weeks|days)\b", prose)
    return stated[1] if stated and "year" not in prose else "years"


def _read_age(cell: str, unit: str) -> str | None:
    """Return an age in years. A unit in the cell outranks the `unit` of the column."""
    text = normalize_name(cell)
    if capped := _CAPPED_AGE.fullmatch(text):
        cell = capped[1] or capped[2]
    if (number := cells.number(cell)) is not None:
        return cell if unit == "years" else f"{number / _AGE_UNITS[unit][0]:.6g}"
    if not _AGE_WITH_UNITS.fullmatch(text):
        return None
    parts = [(cells.number(amount) or 0, _unit_named(word) or unit) for amount, word in _AGE_PART.findall(text)]
    return f"{sum(amount / _AGE_UNITS[part_unit][0] for amount, part_unit in parts):.6g}"

"""Parses the `Join` and `Until` entries of an annotation file, which say how long a marked state lasts."""

from typing import Any, NamedTuple

from bidsdl.core import cells
from bidsdl.core.text import get_entry


class Join(NamedTuple):
    """Values whose repeated markers form one run."""

    values: tuple[str, ...]
    pause: float
    """The longest time between two markers of a run, in seconds."""


def parse_joins(entry: Any) -> list[Join] | None:
    """Parse `{VALUE: PAUSE}` or `[{"Values": [VALUE, …], "Pause": PAUSE}]`. Return None if the entry is neither."""
    if isinstance(entry, dict):
        pairs = list(entry.items())
    elif isinstance(entry, list) and all(isinstance(group, dict) for group in entry):
        pairs = [(get_entry(group, "Values"), get_entry(group, "Pause")) for group in entry]
    else:
        return None
    joins = [Join(_parse_values(values) or (), cells.number(pause) or 0) for values, pause in pairs]
    listed = [value for join in joins for value in join.values]
    is_valid = all(join.values and join.pause > 0 for join in joins) and len(listed) == len(set(listed))
    return joins if is_valid else None


def parse_until(entry: Any) -> dict[str, tuple[str, ...]] | None:
    """Parse `{VALUE: [END, …]}`, in which one end needs no list. Return None if the entry has another form."""
    if not isinstance(entry, dict):
        return None
    ends = {value: parsed for value, listed in entry.items() if (parsed := _parse_values(listed)) is not None}
    return ends if len(ends) == len(entry) else None


def listed_values(column_entry: dict[str, Any]) -> list[str]:
    """Return every value that the `Join` and `Until` of a column name."""
    joined = [value for join in parse_joins(column_entry.get("join")) or () for value in join.values]
    until = parse_until(column_entry.get("until")) or {}
    return [*joined, *until, *(end for ends in until.values() for end in ends)]


def _parse_values(entry: Any) -> tuple[str, ...] | None:
    values = entry if isinstance(entry, list) else [entry]
    return tuple(map(str, values)) if all(type(value) in (str, int, float) for value in values) else None

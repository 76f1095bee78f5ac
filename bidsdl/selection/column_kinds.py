"""Decides whether the cells of a column are measurements, whole numbers that stand for classes, or text."""

import re
from dataclasses import replace
from typing import Literal

from bidsdl.bids.events.recording_events import Events
from bidsdl.bids.tables.sidecars import get_units, listed_values
from bidsdl.core import cells
from bidsdl.core.formatting import join_with_and
from bidsdl.errors import warn
from bidsdl.selection.columns import Column

Kind = Literal["number", "codes", "text"]
"""`codes` are whole numbers that stand for classes, such as sleep stages and 0/1 flags."""
Values = set[str | None]

_MEASUREMENT = re.compile(r"onset|duration|sample|response_time|(participant_)?age([ _](?!group|cat|class).*)?")
_CODE_NAME = re.compile(
    r"value|.*(^|[^a-z])(sleep)?(stages?|staging|type|code|class|group|condition|category|label|trigger|marker|sex"
    r"|gender|site|diagnosis)([^a-z].*)?"
)
_QUANTITY_NAME = re.compile(r"size|count|duration|time|age\b|years|onset|length|latency|score|sample|index|number")
_MAX_CODES = 256
_MAX_CODES_ACROSS_TABLES = 32


def _is_measurement(column: Column) -> bool:
    return bool(_MEASUREMENT.fullmatch(column.key) or get_units(column.description))


def tells_spellings_apart(column: Column, by_table: list[Values]) -> bool:
    """Return whether a column has cells such as `1.1` and `1.10`, which are one number but different codes.

    A program writes a number in one way, so two spellings in one table are two codes. Different tables may come from
    different programs, so there they count as codes only if the column has few values, and with a warning.
    """
    if _is_measurement(column):
        return False
    values = set().union(*by_table)
    groups = cells.equal_numbers(values)
    if not groups:
        return False
    listed = listed_values(column.description)
    tables: list[Values] = [set(listed), *by_table]
    if any(len(table.intersection(group)) > 1 for group in groups for table in tables):
        return True
    # A sidecar that lists only one of the spellings shows that the others mean the same.
    unexplained = [group for group in groups if cells.level(dict.fromkeys(listed, True), group[0]) is None]
    unexplained = [group for group in unexplained if len({cell.replace(",", ".") for cell in group}) > 1]
    if not unexplained or len(values) > _MAX_CODES_ACROSS_TABLES:
        return False
    warn(
        f"{column.name} has {join_with_and(unexplained[0])} in different tables, and they are kept apart as codes. "
        'If they are one number, spell it in one way, or give the column "Units" in its sidecar.'
    )
    return True


def infer_kind(column: Column, by_table: list[Values], shown: Values) -> Kind:
    """Return the kind of a column, from its values in each table, and from those that are to be `shown` or stored."""
    if column.source == "entity" or column.has_levels or not cells.are_numbers(shown):
        return "text"
    values = set().union(*by_table)
    numbers = {cells.number(value) for value in values} - {None}
    if (any(values) and not numbers) or tells_spellings_apart(column, by_table):
        return "text"
    if _is_measurement(column) or not all(is_code(number) for number in numbers if number is not None):
        return "number"
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", column.name).casefold()
    is_named_as_code = any(map(_CODE_NAME.fullmatch, (column.key, words)))
    is_named_as_code &= not _QUANTITY_NAME.search(words.replace("stage", ""))
    return "codes" if numbers == {0, 1} or (is_named_as_code and 0 < len(numbers) <= _MAX_CODES) else "number"


def is_code(number: float) -> bool:
    """Return whether a number is whole, and short enough to be the name of a class."""
    return number.is_integer() and abs(number) < 1e15


def keep_codes_apart(events: Events) -> Events:
    """Stop an unlisted code, such as `1.10`, from taking the HED or the meaning of a listed `1.1` in the same table."""
    sidecar = events.sidecar
    for key in events.columns:
        description = sidecar.get(key, {})
        listings = {
            entry: description[entry] for entry in ("hed", "levels") if isinstance(description.get(entry), dict)
        }
        groups = cells.equal_numbers(event.cells.get(key) for event in events.events) if listings else []
        for entry, listing in listings.items():
            unlisted = [cell for group in groups if listing.keys() & group for cell in group if cell not in listing]
            if unlisted:
                sidecar = sidecar | {key: sidecar[key] | {entry: listing | dict.fromkeys(unlisted, "")}}
    return events if sidecar is events.sidecar else replace(events, sidecar=sidecar)

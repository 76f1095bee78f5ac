"""Conditions on the values of columns, as `--where` and a stream's `where=` take them."""

import operator
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from bidsdl.core import cells
from bidsdl.core.arguments import as_list
from bidsdl.core.formatting import join_truncated, suggest_choices
from bidsdl.errors import BidsdlError, warn

_ORDER = {"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge}
_CONDITION = re.compile(r"([^=!<>]+)(!=|<=|>=|==?|<|>)(.*)", re.DOTALL)
_ENTITY_PREFIX = re.compile(r"^(sub|ses|task|run|acq)-")

Conditions = str | Iterable[str] | Mapping[str, Any] | None
Test = Callable[[str | None], bool]


@dataclass(frozen=True)
class Condition:
    column: str
    operator: str
    value: str

    def __str__(self) -> str:
        return f"{self.column}{self.operator}{self.value}"

    @classmethod
    def parse(cls, text: str) -> "Condition":
        match = _CONDITION.fullmatch(text.strip())
        if match is None or not match[3].strip():
            raise BidsdlError(f'--where "{text}" must be COLUMN=VALUE, or use !=, <, >, <= or >=, as in "age>10".')
        condition = cls(match[1].strip(), match[2].replace("==", "="), match[3].strip())
        if condition.operator in _ORDER and cells.number(condition.value) is None:
            raise BidsdlError(f'--where "{text}": {condition.operator} compares numbers. Use = or != for text.')
        return condition


def parse_conditions(where: Conditions) -> tuple[Condition, ...]:
    if not isinstance(where, Mapping):
        return tuple(map(Condition.parse, as_list(where)))
    if empty := [name for name, values in where.items() if not as_list(values)]:
        raise BidsdlError(f'where gives no value for "{empty[0]}". List at least one; a missing value is "n/a".')
    return tuple(Condition(name, "=", str(value)) for name, values in where.items() for value in as_list(values))


def compile_test(conditions: list[Condition], values: Iterable[str | None], is_entity: bool) -> Test:
    """Return one test of a cell for all the conditions on a column, given the values that the column takes.

    Several `=` mean any of them, and all else must hold. A missing value is `n/a`: unequal to all, ordered with none.
    """
    present = set(values)
    named = {
        condition: _meant(condition, present, is_entity) for condition in conditions if condition.operator not in _ORDER
    }
    wanted = [meant for condition, meant in named.items() if condition.operator == "="]
    for condition, meant in named.items():
        if not meant and cells.clean(condition.value) is not None:
            known = sorted(filter(None, present))
            message = f'--where {condition}: it is never "{condition.value}". {suggest_choices(condition.value, known)}'
            if condition.operator == "=" and not any(wanted):
                raise BidsdlError(message)
            warn(message)
        folded = {value.casefold() for value in meant if value}
        taken = set().union(*named.values())
        if others := sorted(value for value in present - taken if value and value.casefold() in folded):
            warn(
                f"--where {condition} does not speak of {join_truncated(others)}, in another letter case. Name those too."
            )
    passing = set().union(*wanted) if wanted else set(present)
    for condition in conditions:
        if condition.operator == "!=":
            passing -= named[condition]
        elif condition.operator in _ORDER:
            numbers = {value: number for value in present if (number := cells.number(value)) is not None}
            if not numbers:
                raise BidsdlError(f"--where {condition}: {condition.column} holds no numbers. Use = or != for text.")
            if odd := sorted(value for value in present - numbers.keys() if value and not cells.is_blank(value)):
                warn(f"--where {condition} leaves out what is not a number: {join_truncated(odd, 4)}.")
            bound, holds = cells.number(condition.value) or 0, _ORDER[condition.operator]
            passing &= {value for value, number in numbers.items() if holds(number, bound)}
    return passing.__contains__


def _meant(condition: Condition, present: set[str | None], is_entity: bool) -> set[str | None]:
    """Return the values that a condition names: as written, else as the same number, else in another case."""
    value = unicodedata.normalize("NFC", condition.value)
    text = value if is_entity and value in present else cells.clean(value)
    if is_entity and text and text not in present:
        text = _ENTITY_PREFIX.sub("", text)
    number = cells.number(text)
    if text is None or (text in present and (number is None or is_entity)):
        return {text} & present
    if number is not None:
        return {value for value in present if cells.number(value) == number}
    return {value for value in present if value and value.casefold() == text.casefold()}

"""Parses and evaluates the conditions of `where`, such as `age>10`, for selections and for streams."""

import operator
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from bidsdl.core import cells
from bidsdl.core.arguments import as_list
from bidsdl.core.formatting import join_truncated, suggest_choices
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, warn

_COMPARISONS = {"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge}
_CONDITION = re.compile(r"([^=!<>]+)(!=|<=|>=|==?|<|>)(.+)", re.DOTALL)
_ENTITY_PREFIX = re.compile(r"^(sub|ses|task|run|acq)-")

Conditions = str | Iterable[str] | Mapping[str, Any] | None
"""What `where` accepts: one condition, several, or a mapping from columns to their allowed values."""
Test = Callable[[str | None], bool]
"""A function that returns whether a cell passes. None stands for a missing value."""
_Values = set[str | None]


@dataclass(frozen=True)
class Condition:
    """A comparison of a column with a value."""

    column: str
    operator: str
    value: str

    def __str__(self) -> str:
        # A value that starts with `=` needs a space before it, or it would read back as part of the operator.
        space = " " if self.value.startswith("=") else ""
        return f"{self.column}{self.operator}{space}{self.value}"

    @classmethod
    def parse(cls, text: str) -> "Condition":
        match = _CONDITION.fullmatch(text.strip())
        if match is None or not match[3].strip():
            raise BidsdlError(f'{_quote(text)} must be COLUMN=VALUE, or use !=, <, >, <= or >=, as in "age>10".')
        condition = cls(match[1].strip(), match[2].replace("==", "="), match[3].strip())
        if condition.operator in _COMPARISONS and cells.number(condition.value) is None:
            raise BidsdlError(f"{_quote(text)}: {condition.operator} compares numbers. Use = or != for text.")
        return condition


def parse_conditions(where: Conditions) -> tuple[Condition, ...]:
    if not isinstance(where, Mapping):
        return tuple(map(Condition.parse, as_list(where)))
    if empty := [name for name, values in where.items() if not as_list(values)]:
        raise BidsdlError(f'where gives no value for "{empty[0]}". List at least one; a missing value is "n/a".')
    return tuple(Condition(name, "=", str(value)) for name, values in where.items() for value in as_list(values))


def compile_test(
    conditions: list[Condition], values: Iterable[str | None], is_entity: bool, exact: bool = True
) -> Test:
    """Combine all conditions on one column into one test of a cell.

    A cell must meet at least one of the `=` conditions, and all of the others. A missing value equals only `n/a`,
    and fails every `<` and `>`.

    Args:
        conditions: The conditions on the column.
        values: All values that occur in the column.
        is_entity: Whether the column is a BIDS entity. Its values may then be given with a prefix, as in `sub-01`.
        exact: Whether cells that are one number, such as `1.1` and `1.10`, are different codes.
    """
    present = set(values)
    matches = {
        condition: _matching_values(condition, present, is_entity, exact or is_entity)
        for condition in conditions
        if condition.operator not in _COMPARISONS
    }
    _check_matches(matches, present)
    alternatives = [matched for condition, matched in matches.items() if condition.operator == "="]
    passing = set().union(*alternatives) if alternatives else set(present)
    for condition in conditions:
        if condition.operator == "!=":
            passing -= matches[condition]
        elif condition.operator in _COMPARISONS:
            passing &= _compare(condition, present)
    return passing.__contains__


def _quote(condition: Condition | str) -> str:
    """Return a condition as the caller would write it, for a message."""
    return option("where", str(condition))


def _matching_values(condition: Condition, present: _Values, is_entity: bool, exact: bool) -> _Values:
    """Return the values that equal a condition's value.

    Numbers match in any spelling, and text in any letter case and spacing. An exact match of a text excludes others,
    and so does that of a number if `exact` is set.
    """
    written = unicodedata.normalize("NFC", condition.value)
    if written not in present:
        # Pasting the cell `=5` after `column=` makes its first character a part of the operator `==`.
        pasted: _Values = {value for value in present if value and value[0] == "=" and value[1:].strip() == written}
        if pasted:
            return pasted
    text = written if written in present else cells.clean(written)
    if is_entity and text and text not in present:
        text = _ENTITY_PREFIX.sub("", text)
    number = cells.number(text)
    if text is None or (text in present and (number is None or exact)):
        return {text} & present
    if number is not None:
        return {value for value in present if cells.number(value) == number}
    similar: _Values = {value for value in present if value and value.casefold() == text.casefold()}
    similar = similar or {value for value in present if value and cells.fold(value) == cells.fold(text)}
    return present & {None} if text == "NA" and not similar else similar


def _check_matches(matches: dict[Condition, _Values], present: _Values) -> None:
    """Report `=` and `!=` conditions that match nothing, or that miss a value only because of its letter case."""
    any_alternative_matches = any(matched for condition, matched in matches.items() if condition.operator == "=")
    unmatched = present.difference(*matches.values())
    for condition, matched in matches.items():
        if not matched and cells.clean(condition.value) is not None:
            choices = suggest_choices(condition.value, sorted(filter(None, present)))
            message = f'{_quote(condition)}: {condition.column} is never "{condition.value}". {choices}'
            if condition.operator == "=" and not any_alternative_matches:
                raise BidsdlError(message)
            warn(message)
        lower_case = {value.casefold() for value in matched if value}
        if variants := sorted(value for value in unmatched if value and value.casefold() in lower_case):
            quoted = join_truncated(f'"{value}"' for value in variants)
            additions = join_truncated(f'"{condition.column}{condition.operator}{value}"' for value in variants)
            warn(f'The condition "{condition}" does not cover {quoted}, where only the case differs. Add {additions}.')


def _compare(condition: Condition, present: _Values) -> _Values:
    """Return the values that meet a `<`, `>`, `<=` or `>=` condition."""
    numbers = {value: number for value in present if (number := cells.number(value)) is not None}
    if not numbers:
        raise BidsdlError(f"{_quote(condition)}: {condition.column} holds no numbers. Use = or != for text.")
    if texts := sorted(value for value in present - numbers.keys() if value and not cells.is_blank(value)):
        warn(f"{_quote(condition)} leaves out values that are not numbers: {join_truncated(texts, 4)}.")
    compare = _COMPARISONS[condition.operator]
    threshold = cells.number(condition.value) or 0
    return {value for value, number in numbers.items() if compare(number, threshold)}

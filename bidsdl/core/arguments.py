"""Normalizes and checks the arguments of public functions."""

from collections.abc import Iterable
from typing import Any

from bidsdl.core.formatting import suggest_choices


def as_list(value: Any) -> list[Any]:
    """Return a single value, an iterable of values or None as a list. A string is a single value."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [] if value is None else [value]


def check_keywords(options: Iterable[str], known: Iterable[str]) -> None:
    """Raise a `TypeError` for an unknown name in `**options`, as Python does for named arguments."""
    for name in options:
        if name not in known:
            raise TypeError(f'Unexpected keyword argument "{name}". {suggest_choices(name, known)}')

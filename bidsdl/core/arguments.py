"""How public functions take their arguments."""

from collections.abc import Iterable
from typing import Any

from bidsdl.core.formatting import suggest_choices


def as_list(value: Any) -> list[Any]:
    """Accept one value, several or None."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [] if value is None else [value]


def check_keywords(options: Iterable[str], known: Iterable[str]) -> None:
    """Do for `**options` what Python does for named arguments."""
    for name in options:
        if name not in known:
            raise TypeError(f'Unexpected keyword argument "{name}". {suggest_choices(name, known)}')

"""Writes other people's text so that it stays text, in a table or a terminal."""

import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_FORMULA = re.compile(r"\s*([=@]|[+-](?![0-9.]*$))")


def printable(text: str) -> str:
    return _CONTROL.sub(" ", text)


def as_tsv(table: "pd.DataFrame") -> str:
    """Write a table in which no text can start a new cell, or run as a formula in a spreadsheet."""
    texts = {name: column.map(_as_text) for name, column in table.items() if column.dtype.kind not in "iuf"}
    safe = table.assign(**texts).rename(columns=_as_text)
    return safe.to_csv(sep="\t", index=False, na_rep="n/a", lineterminator="\n")


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    return "'" * bool(_FORMULA.match(printable(cell))) + printable(cell)

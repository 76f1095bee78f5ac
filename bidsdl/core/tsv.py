"""Escapes untrusted text for TSV files and the terminal."""

import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_FORMULA = re.compile(r"\s*([=@]|[+-](?![0-9.]*$))")


def printable(text: str) -> str:
    """Replace control characters, including tabs and newlines, with spaces."""
    return _CONTROL.sub(" ", text)


def as_tsv(table: "pd.DataFrame") -> str:
    """Format a table as TSV, so that no text can start a new cell or run as a formula in a spreadsheet."""
    texts = {name: column.map(_escape) for name, column in table.items() if column.dtype.kind not in "iuf"}
    safe = table.assign(**texts).rename(columns=_escape)
    return safe.to_csv(sep="\t", index=False, na_rep="n/a", lineterminator="\n")


def _escape(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if _FORMULA.match(text) else text

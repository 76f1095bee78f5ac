"""The user's selection criteria."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsdl.core.arguments import as_list
from bidsdl.core.conditions import Condition
from bidsdl.core.hints import command, option
from bidsdl.core.text import normalize_name
from bidsdl.errors import BidsdlError
from bidsdl.hed.query_syntax import parse_query

Queries = str | Iterable[str] | Mapping[str, str] | None
Files = str | Path | Iterable[str | Path] | None


@dataclass(frozen=True)
class Selection:
    """The selection arguments. The constructor checks their syntax; they are checked against a dataset later."""

    hed: tuple[tuple[str, str], ...] = ()
    """Pairs of a label and a query."""
    during: str | None = None
    where: tuple[Condition, ...] = ()
    label: str | None = None
    extent: str | None = None
    annotate: tuple[str | Path, ...] = ()
    auto_annotate: bool = True
    schemas: tuple[Path, ...] = ()

    def __post_init__(self) -> None:
        if self.extent not in (None, "duration", "next"):
            raise BidsdlError(f'{option("extent")} must be "duration" or "next", not "{self.extent}".')
        if self.label is not None and not self.label.strip():
            raise BidsdlError(
                f"{option('label')} is empty. Give a column name; `{command('inspect', 'DATASET')}` lists them."
            )
        for label, query in self.hed:
            parse_query(query)
            if not label:
                raise BidsdlError(
                    f"{option('hed', f'={query}')} has an empty label. Write LABEL=QUERY, or the query alone."
                )
        if self.during is not None:
            parse_query(self.during)

    @property
    def queries(self) -> list[str]:
        """The queries of the classes, followed by that of `during`."""
        return [query for _, query in self.hed] + ([] if self.during is None else [self.during])

    @property
    def uses_hed(self) -> bool:
        return bool(self.hed) or self.during is not None

    @property
    def named_values(self) -> list[tuple[str, str]]:
        """The column and the value of each `=` condition. A column is listed with and without the prefix `event_`."""
        pairs = [(normalize_name(each.column), each.value) for each in self.where if each.operator == "="]
        return pairs + [(column.removeprefix("event_"), value) for column, value in pairs]

    def as_dict(self) -> dict[str, Any]:
        """Return the criteria in the form that a store's manifest saves."""
        return {
            "hed": [{"label": label, "query": query} for label, query in self.hed],
            "during": self.during,
            "where": list(map(str, self.where)),
            "label": self.label,
            "extent": self.extent,
        }


def parse_queries(hed: Queries) -> tuple[tuple[str, str], ...]:
    """Convert the `hed` argument to pairs of a label and a query."""
    pairs: list[Any]
    if isinstance(hed, Mapping):
        # A label without queries gets None, which `Selection` then reports as invalid.
        pairs = [(label, query) for label, queries in hed.items() for query in as_list(queries) or [None]]
    else:
        pairs = [_split_label(text) for text in as_list(hed)]
    return tuple((str(label).strip(), query) for label, query in pairs)


def _split_label(text: str) -> tuple[str, str]:
    """Split `LABEL=QUERY`. A query alone is its own label. An equals sign after a quote belongs to the query."""
    before_quotes = str(text).partition('"')[0]
    if "=" not in before_quotes:
        return text, text
    label, query = text.split("=", 1)
    return label, query

"""What the user asked to select, checked for form but not yet against a dataset."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsdl.core.arguments import as_list
from bidsdl.core.conditions import Condition
from bidsdl.errors import BidsdlError
from bidsdl.hed.query_syntax import parse_query

Queries = str | Iterable[str] | Mapping[str, str] | None
Files = str | Path | Iterable[str | Path] | None


@dataclass(frozen=True)
class Selection:
    hed: tuple[tuple[str, str], ...] = ()
    """Each label with its query."""
    during: str | None = None
    where: tuple[Condition, ...] = ()
    label: str | None = None
    extent: str | None = None
    annotate: tuple[str | Path, ...] = ()
    auto_annotate: bool = True
    schemas: tuple[Path, ...] = ()

    def __post_init__(self) -> None:
        if self.extent not in (None, "duration", "next"):
            raise BidsdlError(f'--extent must be "duration" or "next", not "{self.extent}".')
        if self.label is not None and not self.label.strip():
            raise BidsdlError("--label is empty. Name a column; `bidsdl inspect` lists them.")
        for label, query in self.hed:
            parse_query(query)
            if not label:
                raise BidsdlError(f'--hed "={query}" has an empty label. Write LABEL=QUERY, or the query alone.')
        if self.during is not None:
            parse_query(self.during)

    @property
    def uses_hed(self) -> bool:
        return bool(self.hed) or self.during is not None

    def as_dict(self) -> dict[str, Any]:
        return {
            "hed": [{"label": label, "query": query} for label, query in self.hed],
            "during": self.during,
            "where": list(map(str, self.where)),
            "label": self.label,
            "extent": self.extent,
        }


def parse_queries(hed: Queries) -> tuple[tuple[str, str], ...]:
    pairs: list[Any]
    if isinstance(hed, Mapping):
        pairs = [(label, query) for label, queries in hed.items() for query in as_list(queries) or [None]]
    else:
        pairs = [text.split("=", 1) if "=" in str(text).partition('"')[0] else (text, text) for text in as_list(hed)]
    return tuple((str(label).strip(), query) for label, query in pairs)

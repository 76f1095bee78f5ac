"""Chooses the participant columns of a store's index. A store keeps its choice when it grows."""

from collections.abc import Iterable
from dataclasses import dataclass

from bidsdl.conversion.results import ExistingStore
from bidsdl.core.arguments import as_list
from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError
from bidsdl.selection.columns import Column, find_column
from bidsdl.selection.metadata import DatasetMetadata
from bidsdl.store.quality import quality_columns
from bidsdl.store.tables import INDEX

_ALL, _NONE = "all", "none"


@dataclass(frozen=True)
class ColumnChoice:
    """The columns of an index, and the choice of participant columns that the manifest records."""

    columns: list[Column]
    recorded: tuple[str, ...] | None


def choose_columns(
    metadata: DatasetMetadata, requested: str | Iterable[str] | None, growing: ExistingStore | None
) -> ColumnChoice:
    """Return the entity columns, the event columns, and the participant columns that are wanted.

    Args:
        metadata: The selected recordings.
        requested: Names of participant columns, `all` or `none`. By default a `growing` store keeps its own choice,
            and a new store gets all columns that are not optional.
        growing: The store that the conversion adds to, if any.
    """
    stored = growing.tables[INDEX].column_names if growing else []
    names: tuple[str, ...] | None = (_ALL,)
    if requested is not None:
        names = tuple(name.strip() for name in as_list(requested) if name.strip() not in ("", _NONE))
    elif growing:
        names = growing.manifest.participant_columns

    if names is None:  # The store is older than the record of its choice, which its index still shows.
        wanted = {column for column in metadata.columns if column.name in stored}
    else:
        metadata = metadata.with_all_tables() if _ALL in names else metadata.with_columns(names)
        named = {name: _find_participant_column(metadata, name) for name in names if name != _ALL}
        wanted = {*named.values(), *(column for column in metadata.columns if _ALL in names and not column.is_optional)}
        names = tuple(sorted({named[name].name if name in named else _ALL for name in names}))
    columns = [column for column in metadata.columns if column.source != "participant" or column in wanted]
    if requested is None and growing:
        _check_nothing_is_lost(metadata, columns, growing)
    return ColumnChoice(columns, names)


def _find_participant_column(metadata: DatasetMetadata, name: str) -> Column:
    available = [column for column in metadata.columns if column.source == "participant"]
    column = find_column(available, name, option("participant_columns"), metadata.tables)
    if problem := next(filter(None, map(column.problem, metadata.recordings)), None):
        raise BidsdlError(f"{option('participant_columns', name)}: {problem}")
    return column


def _check_nothing_is_lost(metadata: DatasetMetadata, columns: list[Column], store: ExistingStore) -> None:
    """Raise an error if the index would lose columns because a table can no longer be read."""
    index = store.tables[INDEX]
    made_here = ("row", "label", "segment", "epoch", "onset", "split", "checksum")
    names = [column.name for column in columns]
    lost = set(index.column_names) - {*made_here, *names, *quality_columns(names)}
    problem = next((message for table in metadata.tables for message in table.unreadable.values()), None)
    if lost and problem:
        raise BidsdlError(f"{problem} Without that table, the store would lose {join_truncated(sorted(lost))}.")

"""Opens what a user gives as a store, or as a list of stores."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from bidsdl.errors import BidsdlError
from bidsdl.store.api import Store, get_reader, open_reader, open_stores
from bidsdl.store.reader import StoreReader
from bidsdl.stream.sources.aligned import Aligned
from bidsdl.stream.sources.mixed_pool import MixedPool
from bidsdl.stream.sources.pool import Pool, have_same_positions, shape_error
from bidsdl.stream.sources.windows import Windows

Stores: TypeAlias = str | Path | Store | Sequence[str | Path | Store]
StoredEpochs: TypeAlias = StoreReader | Pool | Windows | MixedPool | Aligned
"""The sources that are made of stores. They have a `manifest`, with the channels' positions and the pipeline."""
_Source = TypeVar("_Source")


def as_store_list(stores: Any) -> list[str | Path | Store] | None:
    """Return a list, a tuple or an iterator of stores as a list, or None for a single store."""
    if isinstance(stores, str | bytes | os.PathLike) or not isinstance(stores, Iterable):
        return None
    if isinstance(stores, set | frozenset | Mapping):
        raise BidsdlError(f"Give several stores as a list, in a fixed order, and not as a {type(stores).__name__}.")
    members = list(stores)
    for member in members:
        if not isinstance(member, str | os.PathLike | Store):
            raise BidsdlError(f"Each store in a list must be a path, a URL or a Store, not a {type(member).__name__}.")
    return members


def open_epochs(
    stores: Stores, storage_options: dict[str, Any] | None, window: float | None = None, *, may_differ: bool = False
) -> StoredEpochs:
    """Open one store, or pool several, and cut windows if a length is given. A list of one store is that store.

    With `may_differ`, stores that differ in their shapes, their channels' positions or their `tmin` give a `MixedPool`.
    """
    members = as_store_list(stores)
    source: StoreReader | Pool
    if members is None or len(members) == 1:
        source = open_reader(members[0] if members else stores, storage_options=storage_options)  # type: ignore[arg-type]
    else:
        readers = [get_reader(store) for store in open_stores(members, storage_options)]
        if may_differ and readers and not _are_alike(readers):
            return MixedPool(readers) if window is None else MixedPool(readers).cut_windows(window)
        source = Pool(readers)
    return source if window is None else Windows(source, window)


def _are_alike(stores: list[StoreReader]) -> bool:
    """Return whether a model would be told the same about the epochs of each store."""
    has_one_tmin = len({store.manifest.tmin for store in stores}) == 1
    return has_one_tmin and not shape_error(stores) and have_same_positions(stores)


class UniformPart(NamedTuple):
    """Some rows of a source, which all have the same channels, positions, sampling rate and length."""

    source: StoreReader | Pool | Windows | Aligned
    rows: np.ndarray
    """The rows, as `source` numbers them."""
    first_row: int
    """The number that row 0 of `source` has in the whole."""


def uniform_parts(source: StoredEpochs, rows: np.ndarray) -> Iterator[UniformPart]:
    """Divide ascending rows among the stores of a `MixedPool`, in order. Any other source is a single part."""
    if isinstance(source, MixedPool):
        for number, own_rows in source.rows_by_store(rows):
            yield UniformPart(source.parts[number], own_rows, int(source.bounds[number]))
    else:
        yield UniformPart(source, rows, 0)


def without_alignment(source: _Source | Aligned) -> _Source | StoreReader | Pool | Windows:
    """Return the source that an `Aligned` whitens, and any other source as it is."""
    return source.source if isinstance(source, Aligned) else source


def without_windows(source: StoredEpochs) -> StoreReader | Pool | MixedPool:
    """Return the source whose rows are the stored epochs."""
    if isinstance(source, MixedPool):
        return source.epochs
    source = without_alignment(source)
    return source.source if isinstance(source, Windows) else source


def rows_within(source: StoredEpochs, is_kept: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that need no stored epochs but those in a mask."""
    source = without_alignment(source)
    return source.within(is_kept) if isinstance(source, Windows | MixedPool) else is_kept


def member_stores(source: StoredEpochs) -> list[StoreReader]:
    """Return the stores that a source reads from."""
    epochs = without_windows(source)
    return [epochs] if isinstance(epochs, StoreReader) else epochs.stores


def store_bounds(source: StoredEpochs) -> np.ndarray:
    """Return the first row of each of the `member_stores`, followed by the number of rows."""
    if isinstance(source, MixedPool):
        return source.bounds
    source = without_alignment(source)
    firsts = np.cumsum([0, *map(len, member_stores(source))])[:-1]
    return np.append(source.first_from(firsts) if isinstance(source, Windows) else firsts, len(source))


def split_by_store(source: StoredEpochs, rows: np.ndarray) -> list[np.ndarray]:
    """Divide ascending rows of a source among its `member_stores`. The rows keep their numbers."""
    return np.split(rows, np.searchsorted(rows, store_bounds(source)[1:-1]))


def store_prefixes(source: StoredEpochs) -> list[str]:
    """Return for each of the `member_stores` the text that the source puts before the labels of its subjects."""
    epochs = without_windows(source)
    return [""] if isinstance(epochs, StoreReader) else epochs.prefixes

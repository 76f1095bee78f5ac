"""`Store` and `open_store`: the public view of a store."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bidsdl.errors import BidsdlError
from bidsdl.fs.location import Location
from bidsdl.store.reader import CACHE_SIZE, StoreReader

if TYPE_CHECKING:
    import mne


class Store:
    """Epochs, and the index that describes them. `open_store` and `convert` return one."""

    def __init__(self, reader: StoreReader) -> None:
        self._reader = reader

    def __len__(self) -> int:
        return len(self._reader)

    def __repr__(self) -> str:
        shape = f"{len(self.channels)} × {self.n_times}"
        return f"<Store {self.url}: {len(self):,} epochs of {shape} at {self.sfreq:g} Hz>"

    @property
    def url(self) -> str:
        return self._reader.url

    @cached_property
    def index(self) -> pd.DataFrame:
        """One row for each epoch. Changing it does not change what streams from the store."""
        return self._reader.index.copy()

    @property
    def channels(self) -> list[str]:
        return self._reader.channels

    @property
    def sfreq(self) -> float:
        return self._reader.sfreq

    @property
    def n_times(self) -> int:
        return self._reader.n_times

    @property
    def classes(self) -> list[str]:
        """The labels, in the order of their class numbers."""
        return self._reader.classes

    def classes_of(self, column: str) -> list[str] | None:
        """Return a column's values in the order of their class numbers, or None for a column of numbers."""
        return self._reader.classes_of(column)

    def read(self, rows: int | slice | Iterable[int] | None = None) -> np.ndarray:
        """Return epochs as float32 [epoch, channel, time], in µV.

        Args:
            rows: Row numbers in any order, a slice, or a mask over the index. By default every epoch.
                One number gives [channel, time].
        """
        return self._reader.read(rows)

    def to_mne(self, rows: slice | Iterable[int] | None = None) -> "mne.EpochsArray":
        """Return epochs, chosen as for `read`, with positions, labels as events, and the index as metadata."""
        return self._reader.to_mne(rows)


def open_store(
    store: str | Path | Store,
    *,
    storage_options: dict[str, Any] | None = None,
    cache: str | Path | None = None,
    cache_size: float = CACHE_SIZE,
) -> Store:
    """Open a store. Only its manifest and its index are read.

    Args:
        store: A path or an fsspec URL. A store that is open already is returned as it is.
        storage_options: For the file system, such as `key`, `secret` and `endpoint_url` for S3.
        cache: A local folder in which to keep the epochs that are read. Several jobs may share it.
        cache_size: The most bytes that the cache may hold.
    """
    if isinstance(store, Store):
        if storage_options or cache:
            raise BidsdlError("The store is open already. Give storage_options and cache to open_store, with its URL.")
        return store
    return Store(StoreReader(Location(store, storage_options), cache, cache_size))


def get_reader(store: Store) -> StoreReader:
    """Return the reader that a public `Store` wraps."""
    return store._reader


def open_reader(store: str | Path | Store, *, storage_options: dict[str, Any] | None = None) -> StoreReader:
    """Return the reader of an open store, or open the store at a path or URL with `storage_options`."""
    return get_reader(store) if isinstance(store, Store) else StoreReader(Location(store, storage_options))

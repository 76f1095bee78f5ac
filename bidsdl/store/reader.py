"""`StoreReader`: opens a store, validates its tables, and reads epochs from it."""

from collections.abc import Generator, Iterable
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bidsdl.core.formatting import suggest_choices
from bidsdl.core.shared_array import narrowed
from bidsdl.errors import BidsdlError, CorruptedStoreError
from bidsdl.fs.location import Location
from bidsdl.fs.s3_direct import DirectLocation
from bidsdl.fs.s3_shared import BucketFolder
from bidsdl.store.cache import DiskCache
from bidsdl.store.fetch import READ_AHEAD, Fetcher
from bidsdl.store.index import StoreIndex, as_mask, factorize, find_column_name
from bidsdl.store.layouts import get_layout
from bidsdl.store.manifest import MANIFEST, POSITION, class_name, read_manifest, restore_hint
from bidsdl.store.memory import allocate
from bidsdl.store.tables import INDEX, STATISTICS, read_table

if TYPE_CHECKING:
    import mne

CACHE_SIZE = 10e9
_INDEX_PREFETCH_BYTES = 4 * 2**20


class StoreReader:
    """An open store, for use by bidsdl's other packages. Users get a `Store`, which wraps a reader."""

    def __init__(self, location: Location, cache: str | Path | None = None, cache_size: float = CACHE_SIZE) -> None:
        if not isinstance(location, BucketFolder):
            location = DirectLocation(location, MANIFEST)
        self.location = location
        prefetched, manifest = location.prefetch_during(INDEX, _INDEX_PREFETCH_BYTES, lambda: read_manifest(location))
        try:
            self._index = StoreIndex(location, manifest, prefetched)
        except CorruptedStoreError:  # The store may have grown between the two reads.
            manifest = read_manifest(location)
            self._index = StoreIndex(location, manifest)
        self.manifest = manifest
        disk_cache = DiskCache(cache, cache_size, manifest) if cache else None
        self.fetcher = Fetcher(location, get_layout(manifest.format)(manifest), self._index, disk_cache)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "index"}

    def __len__(self) -> int:
        return self.manifest.epochs

    @property
    def url(self) -> str:
        return str(self.location)

    @property
    def channels(self) -> list[str]:
        return [channel.name for channel in self.manifest.channels]

    @property
    def sfreq(self) -> float:
        return self.manifest.sfreq

    @property
    def n_times(self) -> int:
        return self.manifest.n_times

    @property
    def classes(self) -> list[str]:
        """The labels, in the order of their class numbers."""
        return self.classes_of("label") or []

    @property
    def columns(self) -> list[str]:
        """The names of the index's columns."""
        return self._index.columns

    def column(self, name: str) -> pd.Series:
        """Return one column of the index, which must not be modified. Text is categorical, with sorted categories."""
        return self._index.column(self._require_column(name))

    def frame(self, rows: np.ndarray | None = None) -> pd.DataFrame:
        """Return a new data frame with all columns of the index, for the given rows or for all of them."""
        return self._index.frame(rows)

    @cached_property
    def index(self) -> pd.DataFrame:
        """The whole index. It takes many times the memory of `column`, so streaming and training do not use it."""
        return self.frame()

    def classes_of(self, column: str) -> list[str] | None:
        """Return a column's values in the order of their class numbers, or None for a column of measurements."""
        column = self._require_column(column)
        return list(self.manifest.classes[column]) if column in self.manifest.classes else None

    def _require_column(self, column: str) -> str:
        if name := find_column_name(column, self.columns):
            return name
        raise BidsdlError(f'The index of {self.url} has no column "{column}". {suggest_choices(column, self.columns)}')

    def read(self, rows: int | slice | Iterable[int] | None = None) -> np.ndarray:
        """Return epochs as float32 [epoch, channel, time], in µV. See `Store.read`."""
        requested = self._row_numbers(rows)
        shape = (len(self.channels), self.n_times)
        epochs = allocate((len(requested), *shape), np.float32, "Read fewer rows, or stream them with bidsdl.loader().")
        # Fetch each distinct row once, in ascending order, and copy it to every position that asks for it.
        positions = np.argsort(requested, kind="stable")
        distinct_rows, sources = np.unique(requested[positions], return_inverse=True)
        n_fetched = 0
        for fetched in self.fetch([distinct_rows], None, READ_AHEAD):
            start, stop = np.searchsorted(sources, [n_fetched, n_fetched + len(fetched)])
            epochs[positions[start:stop]] = fetched[sources[start:stop] - n_fetched]
            n_fetched += len(fetched)
        return epochs[0] if _is_scalar(rows) else epochs

    def fetch(
        self, pieces: Iterable[np.ndarray], avoid: np.ndarray | None, read_ahead: int
    ) -> Generator[np.ndarray, None, None]:
        """Yield the chunks of `Fetcher.fetch` as float32 [epoch, channel, time]."""
        with closing(self.fetcher.fetch(pieces, avoid, read_ahead)) as chunks:
            for chunk in chunks:
                yield self.fetcher.decode(chunk)

    def to_mne(self, rows: slice | Iterable[int] | None = None) -> "mne.EpochsArray":
        """Return epochs as an `mne.EpochsArray`. See `Store.to_mne`."""
        from bidsdl.store.mne_epochs import as_mne_epochs

        requested = self._row_numbers(rows)
        return as_mne_epochs(
            self.read(requested), self.class_numbers("label")[requested], self.frame(requested), self.manifest
        )

    def target_columns(self, target: str) -> list[str]:
        """Return the columns of the index that a target refers to. Only `position` refers to more than one."""
        is_position = target == POSITION and self.manifest.position_columns
        columns = list(self.manifest.position_columns) if is_position else [target]
        for column in columns:
            self._require_column(column)
        return columns

    def _row_numbers(self, rows: Any) -> np.ndarray:
        """Convert the `rows` argument of `read` to an array of non-negative row numbers."""
        if rows is None:
            return np.arange(len(self))
        if isinstance(rows, slice):
            return np.arange(len(self))[rows]
        if not _is_scalar(rows) and not hasattr(rows, "shape"):
            rows = list(rows)
        if (mask := as_mask(rows, len(self))) is not None:
            return np.flatnonzero(mask)
        numbers = np.atleast_1d(np.asarray(rows))
        if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
            raise BidsdlError(f"rows must be integers, a slice, or a mask of {len(self)} booleans.")
        out_of_range = numbers[(numbers < -len(self)) | (numbers >= len(self))]
        if len(out_of_range):
            raise IndexError(f"{self.url} has no row {out_of_range[0]}: its rows run from 0 to {len(self) - 1}.")
        return numbers.astype(np.int64) % len(self)

    def class_numbers(self, column: str) -> np.ndarray:
        """Return the class number of each row's value in a column, or -1 where the value is missing."""
        classes = self.classes_of(column) or []
        codes, distinct = factorize(self.column(column))
        values = list(map(class_name, distinct))
        numbers = {name: number for number, name in enumerate(classes)}
        if len(numbers) < len(classes) or not numbers.keys() >= set(values):
            raise CorruptedStoreError(
                f"{self.location.url(MANIFEST)} does not give each value of {column} exactly one class number. "
                f"{restore_hint()}"
            )
        # A missing value has the code -1, which selects the last element.
        number_by_code = narrowed(np.array([*(numbers[value] for value in values), -1]))
        return number_by_code[codes]

    def statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's recording number, and the means (µV) and variances (µV²) as [recording, channel]."""
        try:
            table = read_table(self.location, STATISTICS, self.manifest.statistics)
        except CorruptedStoreError:
            # If the store has grown since it was opened, the new table starts with the same recordings.
            current = StoreReader(self.location)
            has_same_start = current.column("checksum")[: len(self)].equals(self.column("checksum"))
            if len(current) <= len(self) or not has_same_start:
                raise
            recording_numbers, mean, variance = current.statistics()
            return recording_numbers[: len(self)], mean, variance
        recording_numbers, recordings = factorize(self.column("recording"))
        n_channels = len(self.channels)
        if (
            table.column_names == ["recording", "mean", "variance"]
            and len(table) == n_channels * len(recordings)
            and table["recording"].take(np.arange(0, len(table), n_channels)).to_pylist() == recordings
        ):
            mean, variance = (table[name].to_numpy().reshape(-1, n_channels) for name in ("mean", "variance"))
            if mean.dtype == variance.dtype == float and np.isfinite([mean, variance]).all() and variance.min() >= 0:
                return recording_numbers, mean, variance
        raise CorruptedStoreError(f"{self.location.url(STATISTICS)} does not match the store. {restore_hint()}")


def _is_scalar(rows: Any) -> bool:
    return np.isscalar(rows) or getattr(rows, "ndim", None) == 0

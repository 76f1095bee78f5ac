"""Opens a store, and reads epochs from it."""

from collections.abc import Generator, Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bidsdl.core.formatting import suggest_choices
from bidsdl.errors import BidsdlError, CorruptedStoreError
from bidsdl.fs.location import Location
from bidsdl.fs.s3_direct import DirectLocation
from bidsdl.store.cache import DiskCache
from bidsdl.store.fetch import Fetcher
from bidsdl.store.layouts import get_layout
from bidsdl.store.manifest import MANIFEST, POSITION, RESTORE, read_manifest
from bidsdl.store.memory import allocate
from bidsdl.store.tables import INDEX, STATISTICS, read_table

if TYPE_CHECKING:
    import mne

CACHE_SIZE = 10e9
_EARLY_INDEX_BYTES = 4 * 2**20
_REQUIRED_COLUMNS = {"row": "int64", "checksum": "uint32"} | dict.fromkeys(
    ("recording", "subject", "label", "split"), "string"
)


class StoreReader:
    """An open store, as the other packages use it. Users get a `Store`, which wraps one."""

    def __init__(self, location: Location, cache: str | Path | None = None, cache_size: float = CACHE_SIZE) -> None:
        self.location = location = DirectLocation(location, MANIFEST)
        early, manifest = location.prefetch_during(INDEX, _EARLY_INDEX_BYTES, lambda: read_manifest(location))
        try:
            table = read_table(location, INDEX, manifest.index, early)
        except CorruptedStoreError:  # The store may have grown between the two reads.
            manifest = read_manifest(location)
            table = read_table(location, INDEX, manifest.index)
        self.manifest = manifest
        full = {name: table[name].type for name in table.column_names if not table[name].null_count}
        complete = len(table) == manifest.epochs and all(full.get(n) == kind for n, kind in _REQUIRED_COLUMNS.items())
        if not complete or (table["row"].to_numpy() != np.arange(len(table))).any():
            raise CorruptedStoreError(f"{location.url(INDEX)} does not list the store's epochs. {RESTORE}")
        self.index: pd.DataFrame = table.to_pandas(use_threads=False)
        pa.default_memory_pool().release_unused()  # Decoding leaves more than the index's size behind.
        disk = DiskCache(cache, cache_size, manifest) if cache else None
        self.fetcher = Fetcher(location, get_layout(manifest.format)(manifest), self.index["checksum"].to_numpy(), disk)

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

    def classes_of(self, column: str) -> list[str] | None:
        """Return a column's values in the order of their class numbers, or None for a column of numbers."""
        if column not in self.index:
            raise BidsdlError(
                f'The index of {self.url} has no column "{column}". {suggest_choices(column, self.index)}'
            )
        return list(self.manifest.classes[column]) if column in self.manifest.classes else None

    def read(self, rows: int | slice | Iterable[int] | None = None) -> np.ndarray:
        """Return epochs as float32 [epoch, channel, time], in µV.

        Args:
            rows: Row numbers in any order, a slice, or a mask over the index. By default every epoch.
                One number gives [channel, time].
        """
        wanted = self._rows(rows)
        epochs = allocate((len(wanted), len(self.channels), self.n_times), np.float32, "Read fewer rows, or stream.")
        order = np.argsort(wanted, kind="stable")
        distinct, numbers = np.unique(wanted[order], return_inverse=True)
        first = 0
        for fetched in self.fetcher.fetch([distinct]):
            part = slice(*np.searchsorted(numbers, [first, first + len(fetched)]))
            epochs[order[part]] = fetched[numbers[part] - first].view("<f4").reshape(-1, *epochs.shape[1:])
            first += len(fetched)
        return epochs[0] if _is_one(rows) else epochs

    def fetch(
        self, pieces: Iterable[np.ndarray], avoid: np.ndarray | None, read_ahead: int
    ) -> Generator[np.ndarray, None, None]:
        """Yield the chunks of `Fetcher.fetch` as float32 [epoch, channel, time], without copying them."""
        shape = (len(self.channels), self.n_times)
        with closing(self.fetcher.fetch(pieces, avoid, read_ahead)) as chunks:
            for chunk in chunks:
                yield chunk.view("<f4").reshape(len(chunk), *shape)

    def to_mne(self, rows: slice | Iterable[int] | None = None) -> "mne.EpochsArray":
        """Return epochs, chosen as for `read`, with positions, labels as events, and the index as metadata."""
        from bidsdl.store.mne_epochs import as_mne_epochs

        wanted = self._rows(rows)
        return as_mne_epochs(
            self.read(wanted), self.class_numbers("label")[wanted], self.index.iloc[wanted], self.manifest
        )

    def target_columns(self, target: str) -> list[str]:
        """Return the columns of the index that a target stands for."""
        columns = list(self.manifest.position_columns * (target == POSITION)) or [target]
        for column in columns:
            self.classes_of(column)
        return columns

    def _rows(self, rows: Any) -> np.ndarray:
        if rows is None or isinstance(rows, slice):
            return np.arange(len(self))[rows or slice(None)]
        given = rows if _is_one(rows) or hasattr(rows, "shape") else list(rows)
        if (mask := as_mask(given, self.index)) is not None:
            return np.flatnonzero(mask)
        wanted = np.atleast_1d(np.asarray(given))
        if wanted.ndim != 1 or (wanted.size and wanted.dtype.kind not in "iu"):
            raise BidsdlError(f"rows must be whole numbers, a slice, or a mask of {len(self)} booleans.")
        if len(outside := wanted[(wanted < -len(self)) | (wanted >= len(self))]):
            raise IndexError(f"{self.url} has no row {outside[0]}: its rows run from 0 to {len(self) - 1}.")
        return wanted.astype(np.int64) % len(self)

    def class_numbers(self, column: str) -> np.ndarray:
        """Return the class number of each row's value in a column, and -1 where it has none."""
        classes, (codes, values) = self.classes_of(column) or [], pd.factorize(self.index[column])
        numbers = {name: number for number, name in enumerate(classes)}
        if len(numbers) < len(classes) or not numbers.keys() >= set(values):
            raise CorruptedStoreError(
                f"{self.location.url(MANIFEST)} does not give each value of {column} one number. {RESTORE}"
            )
        return np.array([*(numbers[value] for value in values), -1], np.int64)[codes]

    def statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the number of each row's recording, and the means and variances as [recording, channel]."""
        try:
            table = read_table(self.location, STATISTICS, self.manifest.statistics)
        except CorruptedStoreError:
            now = StoreReader(self.location)
            grown = len(now) > len(self) and now.index["checksum"][: len(self)].equals(self.index["checksum"])
            if not grown:
                raise
            numbers, mean, variance = now.statistics()
            return numbers[: len(self)], mean, variance
        numbers, recordings = pd.factorize(self.index["recording"])
        count = len(self.channels)
        fits = table.column_names == ["recording", "mean", "variance"] and len(table) == count * len(recordings)
        if fits and table["recording"].to_pylist()[::count] == recordings.tolist():
            mean, variance = (table[name].to_numpy().reshape(-1, count) for name in ("mean", "variance"))
            if mean.dtype == variance.dtype == float and np.isfinite([mean, variance]).all() and variance.min() >= 0:
                return numbers, mean, variance
        raise CorruptedStoreError(f"{self.location.url(STATISTICS)} does not fit the store. {RESTORE}")


def as_mask(values: Any, index: pd.DataFrame) -> np.ndarray | None:
    """Return `values` as an array of one boolean per row of the index, or None if it is not such a mask."""
    if isinstance(values, pd.Series) and values.dtype.kind == "b":
        # A Series that comes from a sorted copy of the index is in another order, which its own index records.
        aligned = values.sort_index()
        return aligned.to_numpy(bool, na_value=False) if aligned.index.equals(index.index) else None
    mask = np.asarray(values)
    return mask if mask.dtype == bool and mask.shape == (len(index),) else None


def _is_one(rows: Any) -> bool:
    return np.isscalar(rows) or getattr(rows, "ndim", None) == 0

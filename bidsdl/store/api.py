"""`Store`, `open_store` and `info`: the public interface for reading a store."""

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bidsdl.errors import BidsdlError
from bidsdl.fs.location import CONCURRENT_READS, Location
from bidsdl.fs.s3_shared import share_buckets
from bidsdl.store.cache import DiskCache
from bidsdl.store.manifest import MANIFEST, RUN
from bidsdl.store.reader import CACHE_SIZE, StoreReader
from bidsdl.store.summary import notebook_summary, summarize

if TYPE_CHECKING:
    import mne
    import webdataset


class Store:
    """An open store: EEG epochs, and an index with one row for each epoch.

    Get one from `open_store`, `convert` or `simulate_sources`. `len(store)` is the number of epochs.

    Examples:
        >>> store = bidsdl.open_store("rest.bidsdl")
        >>> len(store), len(store.channels), store.n_times, store.sfreq
        (27, 24, 256, 128.0)
    """

    def __init__(self, reader: StoreReader) -> None:
        self._reader = reader

    def __getstate__(self) -> dict[str, Any]:
        # Spawned DataLoader workers receive a pickle, and have no use for a built `index`.
        return {"_reader": self._reader} if get_spawning_popen() else self.__dict__

    def __len__(self) -> int:
        return len(self._reader)

    def __repr__(self) -> str:
        shape = f"{len(self.channels)} × {self.n_times}"
        return f"<Store {self.url}: {len(self):,} epochs of {shape} at {self.sfreq:g} Hz>"

    def _repr_html_(self) -> str:
        return notebook_summary(self._reader)

    @property
    def url(self) -> str:
        """The absolute path or URL of the store, without any password or signature."""
        return self._reader.url

    @cached_property
    def index(self) -> pd.DataFrame:
        """A table with one row for each epoch, and columns such as `subject`, `label`, `split` and `onset`.

        It is built on first use, because it takes much memory for millions of epochs. Changing it does not affect
        what is read or streamed from the store.
        """
        return self._reader.frame()

    @property
    def channels(self) -> list[str]:
        """The channel names, in the order of the channel axis."""
        return self._reader.channels

    @property
    def sfreq(self) -> float:
        """The sampling rate, in Hz."""
        return self._reader.sfreq

    @property
    def n_times(self) -> int:
        """The number of samples in each epoch."""
        return self._reader.n_times

    @property
    def classes(self) -> list[str]:
        """The values of the `label` column, in the order of their class numbers."""
        return self._reader.classes

    def classes_of(self, column: str) -> list[str] | None:
        """Return the classes that a column of the index has when it is used as a target.

        Args:
            column: Name of a column of the index.

        Returns:
            The column's distinct values, in the order of their class numbers. Whole numbers that are codes, such as
            sleep stages, have classes too. None if the column holds measurements.

        Raises:
            BidsdlError: If the index has no such column.

        Examples:
            >>> bidsdl.open_store("rest.bidsdl").classes_of("sex")
            ['F', 'M']
        """
        return self._reader.classes_of(column)

    def read(self, rows: int | slice | Iterable[int] | None = None) -> np.ndarray:
        """Load epochs into memory.

        Args:
            rows: Epochs to load: a row number, row numbers in any order, a slice, or a boolean mask with one
                value for each row of the index. Defaults to all epochs.

        Returns:
            A float32 array [epoch, channel, time] in µV, in the order of `rows`. For a single row number, the
            shape is [channel, time].

        Raises:
            IndexError: If a row number is out of range.
            BidsdlError: If `rows` is invalid, the epochs do not fit in memory, or a shard is missing or corrupted.

        Examples:
            >>> store = bidsdl.open_store("rest.bidsdl")
            >>> store.read(store.index["subject"] == "01").shape
            (9, 24, 256)
        """
        return self._reader.read(rows)

    def to_mne(self, rows: slice | Iterable[int] | None = None) -> "mne.EpochsArray":
        """Load epochs as an `mne.EpochsArray`.

        Args:
            rows: Epochs to load: row numbers in any order, a slice, or a boolean mask with one value for each
                row of the index. Defaults to all epochs.

        Returns:
            The epochs in volts, with the electrode positions as the montage, the labels as events, and their rows
            of the index as metadata.

        Raises:
            IndexError: If a row number is out of range.
            BidsdlError: If `rows` is invalid or selects nothing, or a shard is missing or corrupted.

        Examples:
            >>> epochs = bidsdl.open_store("rest.bidsdl").to_mne()
            >>> len(epochs["closed"])
            15
        """
        return self._reader.to_mne(rows)

    def to_webdataset(self, split: str | None = None, **options: Any) -> "webdataset.WebDataset":
        """Return a `webdataset.WebDataset` over the tar files of a store that has the format `"webdataset"`.

        The shards are read with the store's credentials, and each epoch is checked against its checksum.

        Args:
            split: The split to use: `"train"`, `"val"` or `"test"`. Defaults to all epochs.
            **options: Arguments of `webdataset.WebDataset`, such as `shardshuffle` and `nodesplitter`.

        Returns:
            A dataset with one sample for each epoch. After `.decode()`, a sample's `"npy"` is the epoch [channel, time]
            in µV, in the store's `dtype`, and its `"json"` is the epoch's row of the index.

        Raises:
            BidsdlError: If the store has another format, or the split is unknown or empty.

        Examples:
            >>> store = bidsdl.convert("ds", "tars", hed="Eyes-closed", format="webdataset", jobs=0, progress=False)
            >>> sample = next(iter(store.to_webdataset(split="train").decode()))
            >>> sample["npy"].shape, sample["json"]["split"]
            ((24, 256), 'train')
        """
        from bidsdl.store.webdataset_view import as_webdataset

        return as_webdataset(self._reader, split, options)


def open_store(
    store: str | Path | Store,
    *,
    storage_options: dict[str, Any] | None = None,
    cache: str | Path | None = None,
    cache_size: float = CACHE_SIZE,
) -> Store:
    """Open a store for reading. This loads its manifest and its index, but no epochs.

    Args:
        store: Path or fsspec URL of the store. An open `Store` is returned unchanged.
        storage_options: Options passed to the fsspec file system, such as `key`, `secret` and `endpoint_url` for S3.
        cache: Local folder in which to keep a copy of the epochs that are read. Several jobs can share one folder.
            By default nothing is cached.
        cache_size: Maximum size of the cache folder, in bytes. Defaults to 10 GB.

    Returns:
        The open store.

    Raises:
        BidsdlError: If the location cannot be read or does not contain a store, if the store is corrupted or needs
            a newer bidsdl, or if `storage_options` or `cache` is given with a store that is already open.

    Examples:
        >>> store = bidsdl.open_store("rest.bidsdl")
        >>> store.classes
        ['open', 'closed']
    """
    if isinstance(store, Store):
        if storage_options or cache:
            raise BidsdlError(
                "The store is open already. To use storage_options or cache, pass them to open_store() with its URL."
            )
        return store
    return Store(StoreReader(Location(store, storage_options), cache, cache_size))


def open_stores(
    stores: list[str | Path | Store],
    storage_options: dict[str, Any] | None,
    cache: str | Path | None = None,
    cache_size: float = CACHE_SIZE,
) -> list[Store]:
    """Open stores concurrently. Those that are open already keep their own options. The others share the cache."""
    urls = [store for store in stores if not isinstance(store, Store)]
    if cache and len(urls) < len(stores):
        raise BidsdlError("Some of the stores are open already. To use cache, give the URL of every store.")
    locations = share_buckets(urls, storage_options, MANIFEST)
    # Decoding an index holds the interpreter, so more threads help only with waiting for a server.
    pool = ThreadPoolExecutor(2 if all(each.is_local for each in locations) else CONCURRENT_READS, "bidsdl-open")
    try:
        readers = list(pool.map(StoreReader, locations))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    if cache:
        sizes = [len(reader) * reader.manifest.epoch_bytes for reader in readers]
        for reader, size in zip(readers, sizes, strict=True):
            reader.fetcher.cache = DiskCache(cache, cache_size, reader.manifest, size / sum(sizes))
    opened = map(Store, readers)
    return [store if isinstance(store, Store) else next(opened) for store in stores]


def get_reader(store: Store) -> StoreReader:
    """Return the reader that a public `Store` wraps."""
    return store._reader


def open_reader(store: str | Path | Store, *, storage_options: dict[str, Any] | None = None) -> StoreReader:
    """Return the reader of an open store, or open the store at a path or URL with `storage_options`."""
    return get_reader(store) if isinstance(store, Store) else StoreReader(Location(store, storage_options))


def info(store: str | Path | Store, *, storage_options: dict[str, Any] | None = None) -> dict[str, Any]:
    """Summarize what a store contains and how it was made, without reading any epochs.

    Args:
        store: Path or fsspec URL of the store, or an open `Store`.
        storage_options: Options passed to the fsspec file system.

    Returns:
        A dict that can be serialized as JSON, with these keys.

        - `url`, `format`, `dtype` and `format_version`: where and how the store is saved.
        - `channels`, `sfreq` (Hz), `n_times`, `tmin` (s, or None for tiled epochs) and `units`: what an epoch holds.
        - `epochs` and `subjects`: their numbers. `splits` has the same two numbers for each split.
        - `classes`: the labels, in the order of their class numbers. `labels` has the number of epochs of each.
        - `columns`: the column names of the index.
        - `filled_channels`: for each interpolated channel, the number of recordings in which it was interpolated.
        - `dropped`: how much data was left out, by reason.
        - `selection`, `pipeline`, `source` and `versions`: the settings, the dataset and the libraries that were used.
        - `recordings`: the outcome of converting each recording.

    Raises:
        BidsdlError: If the location cannot be read or does not contain a store, or the store is corrupted.

    Examples:
        >>> bidsdl.info("rest.bidsdl")["labels"]
        {'open': 12, 'closed': 15}
    """
    return summarize(get_reader(open_store(store, storage_options=storage_options)))


def is_run(source: object, storage_options: dict[str, Any] | None) -> bool:
    """Return whether an argument that may be a store or a run is a run, without loading PyTorch."""
    if isinstance(source, str | os.PathLike):
        return Location(str(source), storage_options).size(RUN) is not None
    return not isinstance(source, Store)

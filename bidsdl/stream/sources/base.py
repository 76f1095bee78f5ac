"""`EpochSource`: the interface through which the datasets and the loader read epochs."""

from collections.abc import Generator, Iterable
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bidsdl.store.fetch import READ_AHEAD
from bidsdl.store.memory import allocate


@runtime_checkable
class EpochSource(Protocol):
    """A collection of epochs of one shape, numbered by row from 0.

    `StoreReader` implements this for one store. Streaming knows nothing of manifests, shards or files, so any other
    implementation, such as a union of stores, gets filtering, balancing, shuffling and resuming as well.
    A source must be picklable, because spawned `DataLoader` workers receive a copy.
    """

    @property
    def url(self) -> str:
        """The name of the source in messages."""

    def __len__(self) -> int:
        """Return the number of epochs."""

    @property
    def columns(self) -> list[str]:
        """The names of the columns of the index, which has one row per epoch.

        The columns `row` (the row number), `subject`, `split` and `checksum` (uint32) are required. A loader state
        uses the checksums to recognize the epochs that it was saved for.
        """

    def column(self, name: str) -> pd.Series:
        """Return one column, with a default `RangeIndex`. The caller does not modify it.

        Text may be categorical, to save memory. Its categories must then be sorted.
        """

    def frame(self, rows: np.ndarray | None = None) -> pd.DataFrame:
        """Return a new data frame of all columns, with plain text, for the given rows or for all of them."""

    @property
    def channels(self) -> list[str]:
        """The channel names, in the order of an epoch's first axis."""

    @property
    def n_times(self) -> int:
        """The number of samples in an epoch."""

    def target_columns(self, target: str) -> list[str]:
        """Return the index columns that make up a target, which is usually just `[target]`.

        Raises a `BidsdlError` if there is no such target.
        """

    def classes_of(self, column: str) -> list[str] | None:
        """Return a column's values in the order of their class numbers, or None if the column is numeric.

        Raises a `BidsdlError` if there is no such column.
        """

    def class_numbers(self, column: str) -> np.ndarray:
        """Return the class number of each row in a column, or -1 where the value is missing."""

    def statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's recording number, and the means (µV) and variances (µV²) as [recording, channel]."""

    def read(self, rows: np.ndarray) -> np.ndarray:
        """Return a new float32 array [epoch, channel, time] in µV. The rows may repeat, and may be in any order."""

    def fetch(
        self, pieces: Iterable[np.ndarray], avoid: np.ndarray | None, read_ahead: int
    ) -> Generator[np.ndarray, None, None]:
        """Yield the epochs of all pieces in order, in float32 chunks [epoch, channel, time] of any length, in µV.

        The caller does not modify a chunk, and uses it only until it asks for the next one, so its memory can be
        reused. A caller that stops early closes the generator.

        Args:
            pieces: Arrays of row numbers, each in ascending order. A piece may be empty.
            avoid: Rows, in ascending order, that should not be downloaded even to merge two requests into one.
            read_ahead: Maximum number of bytes to download before the caller asks for them.
        """


def epoch_bytes(source: EpochSource) -> int:
    """Return the size of one epoch in memory, as float32."""
    return 4 * len(source.channels) * source.n_times


def plain_column(source: EpochSource, name: str, rows: np.ndarray) -> pd.Series:
    """Return a column's values in some rows, with plain text, as `frame(rows)[name]` would."""
    return as_plain(source.column(name).iloc[rows])


def as_plain(values: pd.Series) -> pd.Series:
    """Return categorical values as plain text, and any others as they are."""
    return values.astype(values.cat.categories.dtype) if isinstance(values.dtype, pd.CategoricalDtype) else values


def read_rows(source: EpochSource, rows: np.ndarray) -> np.ndarray:
    """Implement `EpochSource.read` with `fetch`. Each distinct row is fetched once."""
    shape = (len(rows), len(source.channels), source.n_times)
    epochs = allocate(shape, np.float32, "Read fewer rows, or stream them with bidsdl.loader().")
    positions = np.argsort(rows, kind="stable")
    distinct_rows, origins = np.unique(rows[positions], return_inverse=True)
    n_fetched = 0
    for chunk in source.fetch([distinct_rows], None, READ_AHEAD):
        start, stop = np.searchsorted(origins, [n_fetched, n_fetched + len(chunk)])
        epochs[positions[start:stop]] = chunk[origins[start:stop] - n_fetched]
        n_fetched += len(chunk)
    return epochs

"""`Aligned`: the rows of a source, each whitened with the other epochs of its subject or session."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import tee

import numpy as np
import pandas as pd

from bidsdl.core.shared_array import SharedArray, narrowed
from bidsdl.store.fetch import READ_AHEAD
from bidsdl.store.reader import StoreReader
from bidsdl.stream.sources.base import EpochSource, read_rows
from bidsdl.stream.sources.pool import Pool
from bidsdl.stream.sources.whitening import BAND_AMPLITUDE, Whitening, reference_sample, whitening_bands
from bidsdl.stream.sources.windows import Windows


class Whitenings:
    """The whitening of each group of rows, which is estimated when it is first needed.

    It depends on nothing but the group's epochs, so every rank and every worker gets the same one.

    Args:
        parts: Sources whose rows are numbered one source after another.
        groups: The group of each row. The rows of a group have one shape.
        size: The number of rows before the store grew. A group that has some of them is estimated from those alone.
    """

    def __init__(self, parts: Sequence[EpochSource], groups: np.ndarray, size: int) -> None:
        self._parts = parts
        self._bounds = np.cumsum([0, *map(len, parts)])
        self._groups = SharedArray(narrowed(groups))
        self._size = size
        self._estimated: dict[int, Whitening] = {}

    def estimate(self, rows: np.ndarray) -> None:
        """Estimate the whitenings that are still missing for some rows."""
        for group in np.unique(self._groups.array[rows]).tolist():
            if group not in self._estimated:
                self._estimated[group] = self._estimate_group(group)

    def _estimate_group(self, group: int) -> Whitening:
        rows = np.flatnonzero(self._groups.array == group)
        if rows[0] < self._size:
            rows = rows[rows < self._size]
        part = self._parts[np.searchsorted(self._bounds, rows[0], "right") - 1]
        batches = self._fetch(rows[reference_sample(len(rows))])
        return Whitening.from_batches(batches, len(part.channels), part.n_times, part.sfreq)

    def _fetch(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        rows_by_part = np.split(rows, np.searchsorted(rows, self._bounds[1:-1]))
        for part, first_row, own_rows in zip(self._parts, self._bounds, rows_by_part, strict=False):
            if len(own_rows):
                yield from part.fetch([own_rows - first_row], None, READ_AHEAD)

    def apply(self, epochs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the aligned epochs of rows that have been passed to `estimate`."""
        groups, aligned = self._groups.array[rows], np.empty(epochs.shape, np.float32)
        for group in np.unique(groups).tolist():
            aligned[groups == group] = self._estimated[group].apply(epochs[groups == group])
        return aligned


class Aligned:
    """An `EpochSource` with the rows and the index of another, whose epochs are whitened as they are read.

    Args:
        source: The epochs or windows to align.
        whitenings: The whitenings, which several sources may share.
        first_row: The number that `whitenings` has for the source's first row.
    """

    def __init__(self, source: StoreReader | Pool | Windows, whitenings: Whitenings, first_row: int = 0) -> None:
        self.source = source
        self.channels, self.sfreq, self.n_times = source.channels, source.sfreq, source.n_times
        self.columns, self.manifest = source.columns, source.manifest
        self._whitenings, self._first_row = whitenings, first_row

    def __len__(self) -> int:
        return len(self.source)

    @property
    def url(self) -> str:
        return self.source.url

    def column(self, name: str) -> pd.Series:
        return self.source.column(name)

    def frame(self, rows: np.ndarray | None = None) -> pd.DataFrame:
        return self.source.frame(rows)

    def target_columns(self, target: str) -> list[str]:
        return self.source.target_columns(target)

    def classes_of(self, column: str) -> list[str] | None:
        return self.source.classes_of(column)

    def class_numbers(self, column: str) -> np.ndarray:
        return self.source.class_numbers(column)

    def statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the mean and the variance that whitening aims at, which are the same for all recordings."""
        variance = len(whitening_bands(self.n_times, self.sfreq)) * BAND_AMPLITUDE**2
        shape = (1, len(self.channels))
        return np.zeros(len(self), np.int8), np.zeros(shape), np.full(shape, float(variance))

    def read(self, rows: np.ndarray) -> np.ndarray:
        return read_rows(self, rows)

    def fetch(
        self, pieces: Iterable[np.ndarray], avoid: np.ndarray | None, read_ahead: int
    ) -> Generator[np.ndarray, None, None]:
        to_fetch, to_align = tee(pieces)
        chunk = np.empty(0)  # What is left of the latest chunk, which may reach into the next piece.
        with closing(self.source.fetch(to_fetch, avoid, read_ahead)) as chunks:
            for piece in to_align:
                rows = piece.astype(np.int64) + self._first_row
                self._whitenings.estimate(rows)
                while len(rows):
                    if not len(chunk):
                        chunk = next(chunks)
                    count = min(len(rows), len(chunk))
                    yield self._whitenings.apply(chunk[:count], rows[:count])
                    rows, chunk = rows[count:], chunk[count:]

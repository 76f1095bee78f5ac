"""`MixedPool`: several stores whose channels, positions, sampling rates or lengths differ, under one index."""

import copy
from collections.abc import Generator, Iterable, Sequence

import numpy as np

from bidsdl.core.hints import option
from bidsdl.store.reader import StoreReader
from bidsdl.stream.sources.aligned import Aligned
from bidsdl.stream.sources.pool import DifferentShapesError, report_other_pipelines, shape_error
from bidsdl.stream.sources.pooled_index import PooledIndex, check_distinct
from bidsdl.stream.sources.subjects import subject_prefixes
from bidsdl.stream.sources.windows import Windows


class MixedPool(PooledIndex):
    """A pool whose stores keep their own channels, positions, sampling rates and lengths.

    Its index is that of any pool, so filters, balancing, splits and folds work as they do there. Its epochs are read
    from the `parts`, one store at a time. Whatever needs one shape for all epochs raises an error.
    """

    parts: Sequence[StoreReader | Windows | Aligned]

    def __init__(self, stores: list[StoreReader]) -> None:
        check_distinct(stores)
        report_other_pipelines(stores)
        super().__init__(stores, subject_prefixes(stores))
        self.stores = stores
        self.epochs = self
        """The pool whose rows are the stored epochs."""

    def cut_windows(self, length: float) -> "MixedPool":
        """Return a pool whose rows are windows of `length` seconds, each at the sampling rate of its store."""
        windows = copy.copy(self)
        PooledIndex.__init__(windows, [Windows(store, length) for store in self.stores], self.prefixes)
        return windows

    def within(self, is_kept: np.ndarray) -> np.ndarray:
        """Return a mask of the rows that need no stored epochs but those in a mask."""
        parts = [part.source if isinstance(part, Aligned) else part for part in self.parts]
        masks = zip(parts, np.split(is_kept, self.epochs.bounds[1:-1]), strict=True)
        return np.concatenate([part.within(mask) if isinstance(part, Windows) else mask for part, mask in masks])

    def shape_error(self) -> DifferentShapesError:
        """Return the error for a use of the pool that needs one shape for all epochs."""
        return shape_error(self.stores) or DifferentShapesError(
            f"The stores of {self.url} differ in the positions of their channels, or in {option('tmin')}. Use one "
            f"store at a time, or convert each dataset with {option('pipeline', 'common')} and one {option('tmin')}."
        )

    @property
    def channels(self) -> list[str]:
        raise self.shape_error()

    @property
    def sfreq(self) -> float:
        raise self.shape_error()

    @property
    def n_times(self) -> int:
        raise self.shape_error()

    def statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        raise self.shape_error()

    def read(self, rows: np.ndarray) -> np.ndarray:
        raise self.shape_error()

    def fetch(
        self, pieces: Iterable[np.ndarray], avoid: np.ndarray | None, read_ahead: int
    ) -> Generator[np.ndarray, None, None]:
        raise self.shape_error()

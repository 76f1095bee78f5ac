"""`Pool`: several stores as one source of epochs."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing

import numpy as np

from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.core.hints import option
from bidsdl.core.shared_array import narrowed
from bidsdl.errors import BidsdlError, notify, warn
from bidsdl.store.fetch import Request, run_requests
from bidsdl.store.reader import StoreReader
from bidsdl.stream.sources.base import read_rows
from bidsdl.stream.sources.pooled_index import PooledIndex, check_distinct
from bidsdl.stream.sources.subjects import subject_prefixes


class DifferentShapesError(BidsdlError):
    """The epochs of several stores were to be treated alike, but their channels, rates or lengths differ."""


class Pool(PooledIndex):
    """An `EpochSource` with the rows of several stores of one shape. The channels are in the first store's order."""

    def __init__(self, stores: list[StoreReader]) -> None:
        check_distinct(stores)
        if error := shape_error(stores):
            raise error
        report_other_pipelines(stores)
        super().__init__(stores, subject_prefixes(stores))
        self.stores = stores
        self.channels, self.sfreq, self.n_times = stores[0].channels, stores[0].sfreq, stores[0].n_times
        self._picks = {store.fetcher: _channel_order(store, self.channels) for store in stores}

    def statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        numbers, means, variances = [], [], []
        n_recordings = 0
        for store in self.stores:
            own_numbers, mean, variance = store.statistics()
            picks = self._picks[store.fetcher]
            numbers.append(own_numbers.astype(np.int32) + n_recordings)
            means.append(mean[:, picks])
            variances.append(variance[:, picks])
            n_recordings += len(mean)
        return narrowed(np.concatenate(numbers)), np.concatenate(means), np.concatenate(variances)

    def read(self, rows: np.ndarray) -> np.ndarray:
        return read_rows(self, rows)

    def fetch(
        self, pieces: Iterable[np.ndarray], avoid: np.ndarray | None, read_ahead: int
    ) -> Generator[np.ndarray, None, None]:
        """Yield the epochs of the pieces. The requests to all stores share the threads and the read-ahead."""
        with closing(run_requests(self._requests(pieces, avoid), list(self._picks), read_ahead)) as chunks:
            for fetcher, chunk in chunks:
                yield fetcher.decode(chunk)[:, self._picks[fetcher]]

    def _requests(self, pieces: Iterable[np.ndarray], avoid: np.ndarray | None) -> Iterator[Request]:
        avoided = {} if avoid is None else dict(self.rows_by_store(avoid))
        for piece in pieces:
            for number, rows in self.rows_by_store(piece):
                yield from self.stores[number].fetcher.requests(rows, avoided.get(number))


def _channel_order(store: StoreReader, channels: list[str]) -> slice | list[int]:
    """Return the index that puts a store's channels in the pool's order. Letter case counts only where it must."""
    own = store.channels
    if set(own) != set(channels):
        own, channels = _folded(own), _folded(channels)
    return slice(None) if own == channels else [own.index(name) for name in channels]


def _folded(channels: list[str]) -> list[str]:
    folded = [name.casefold() for name in channels]
    return folded if len(set(folded)) == len(folded) else channels


def have_same_positions(stores: list[StoreReader]) -> bool:
    """Return whether stores of one shape agree on the type and the position of every channel."""

    def places(store: StoreReader) -> list[tuple[str, tuple[float, float, float] | None]]:
        picks = np.arange(len(store.channels))[_channel_order(store, stores[0].channels)]
        return [(store.manifest.channels[pick].type, store.manifest.channels[pick].position) for pick in picks]

    return all(places(store) == places(stores[0]) for store in stores[1:])


def shape_error(stores: list[StoreReader]) -> DifferentShapesError | None:
    """Return the error that says how the shapes of the stores' epochs differ, or None if they have one shape."""
    first = stores[0]
    for store in stores[1:]:
        differences = []
        ours, theirs = set(_folded(first.channels)), set(_folded(store.channels))
        if ours != theirs:
            unshared = [name for name in (*first.channels, *store.channels) if name.casefold() not in ours & theirs]
            counts = f"{len(first.channels)} and {pluralize(len(store.channels), 'channel')}"
            differences.append(f"{counts}, of which only one store has {join_truncated(unshared, 5)}")
        if store.sfreq != first.sfreq:
            differences.append(f"{first.sfreq:g} and {store.sfreq:g} Hz")
        if store.n_times != first.n_times:
            differences.append(f"epochs of {first.n_times / first.sfreq:g} and {store.n_times / store.sfreq:g} s")
        if differences:
            return DifferentShapesError(
                f"{first.url} and {store.url} cannot be pooled: they have {'; '.join(differences)}. Convert each "
                f"dataset with {option('pipeline', 'common')}, which gives them one shape."
            )
    return None


def report_other_pipelines(stores: list[StoreReader]) -> None:
    """Tell the user if the stores were not all made in the same way."""
    first = stores[0]
    if other := next((store for store in stores if store.manifest.tmin != first.manifest.tmin), None):
        warn(
            f"The epochs of {first.url} and {other.url} are not aligned to their events in the same way. Convert "
            f"both with one {option('tmin')}, if the time after the event matters."
        )
    elif other := next((store for store in stores if store.manifest.pipeline != first.manifest.pipeline), None):
        notify(f"{first.url} and {other.url} were made with different pipelines, which a model may learn to detect.")

"""`Pool`: several stores as one source of epochs."""

import os
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from bidsdl.core import cells
from bidsdl.core.formatting import join_truncated, pluralize, suggest_choices
from bidsdl.core.hints import option
from bidsdl.core.shared_array import narrowed
from bidsdl.errors import BidsdlError, notify, warn
from bidsdl.store.fetch import Request, run_requests
from bidsdl.store.index import factorize
from bidsdl.store.manifest import POSITION, Splits, StoreMetadata, class_name
from bidsdl.store.reader import StoreReader
from bidsdl.stream.source import plain_column, read_rows
from bidsdl.stream.subjects import subject_prefixes

STORE = "store"
"""The column that holds the URL of each epoch's store."""
_RENAMED_STORE = "index_store"
"""The name that a store's own column `store` has in a pool."""
_PREFIXED = ("subject", "recording")


class Pool:
    """An `EpochSource` with the rows of several stores, one store after another.

    The index has every column that any store has. Text columns are joined each time that they are asked for, because
    the stores already keep theirs.

    Attributes:
        stores: The stores.
        bounds: The first row of each store, followed by the number of rows.
        prefixes: For each store, the text before the labels of its subjects and recordings.
        manifest: What the stores have in common. The channels, with their positions, are those of the first store.
    """

    def __init__(self, stores: list[StoreReader]) -> None:
        _check_distinct(stores)
        _check_shapes(stores)
        self.stores = stores
        self.bounds = np.cumsum([0, *map(len, stores)])
        self.prefixes = subject_prefixes(stores)
        self.channels, self.sfreq, self.n_times = stores[0].channels, stores[0].sfreq, stores[0].n_times
        self._picks = {store.fetcher: _channel_order(store, self.channels) for store in stores}
        names = (_RENAMED_STORE if name == STORE else name for store in stores for name in store.columns)
        self.columns = list(dict.fromkeys(("row", STORE, *names)))
        self.manifest = self._common_metadata()

    def __len__(self) -> int:
        return int(self.bounds[-1])

    @property
    def url(self) -> str:
        return f"the pool of {join_truncated([store.url for store in self.stores], 3)}"

    def column(self, name: str) -> pd.Series:
        """Return one column of the index. Text is categorical, and a store without the column has missing values."""
        self._require_column(name)
        if name == "row":
            return pd.Series(np.arange(len(self)), name=name, copy=False)
        if name == STORE:
            urls = pd.Categorical([store.url for store in self.stores])
            return pd.Series(urls.repeat(np.diff(self.bounds)), name=name, copy=False)
        own_name = _own_name(name)
        parts = [store.column(own_name) if own_name in store.columns else None for store in self.stores]
        if any(part is not None and _has_text(part) for part in parts):
            return pd.Series(self._join_text(name, parts), name=name, copy=False)
        numbers = [
            np.full(len(store), np.nan) if part is None or part.dtype.kind not in "iuf" else part.to_numpy()
            for store, part in zip(self.stores, parts, strict=True)
        ]
        return pd.Series(np.concatenate(numbers), name=name, copy=False)

    def _join_text(self, name: str, parts: list[pd.Series | None]) -> pd.Categorical:
        """Join the parts of a column as text. In a part that holds numbers, 1.0 becomes "1"."""
        coded: list[tuple[np.ndarray, list[str]]] = []
        for store, prefix, part in zip(self.stores, self._prefixes_of(name), parts, strict=True):
            if part is None:
                coded.append((np.full(len(store), -1, np.int8), []))
            else:
                values = part.array if isinstance(part.array, pd.Categorical) else pd.Categorical(part)
                coded.append((values.codes, [prefix + class_name(v) for v in values.categories.tolist()]))
        categories = sorted({text for _, texts in coded for text in texts})
        numbers = {text: number for number, text in enumerate(categories)}
        dtype = narrowed(np.array([len(categories)])).dtype
        # A missing value has the code -1, which selects the last element.
        joined = [np.array([*map(numbers.__getitem__, texts), -1], dtype)[codes] for codes, texts in coded]
        return pd.Categorical.from_codes(np.concatenate(joined), pd.Index(categories), validate=False)

    def frame(self, rows: np.ndarray | None = None) -> pd.DataFrame:
        """Return a new data frame with all columns of the index, for the given rows or for all of them."""
        if rows is None:
            return self.frame(np.arange(len(self))).reset_index(drop=True)
        return pd.DataFrame({name: plain_column(self, name, rows) for name in self.columns})

    def target_columns(self, target: str) -> list[str]:
        if target == POSITION and self.manifest.position_columns:
            return list(self.manifest.position_columns)
        self._require_column(target)
        return [target]

    def classes_of(self, column: str) -> list[str] | None:
        """Return the classes of the first store, then those that each later one adds. None for measurements."""
        self._require_column(column)
        if column == STORE:
            return [store.url for store in self.stores]
        own_name = _own_name(column)
        members = zip(self.stores, self._prefixes_of(column), strict=True)
        holders = [(store, prefix) for store, prefix in members if own_name in store.columns]
        names = [prefix + name for store, prefix in holders for name in store.classes_of(own_name) or ()]
        if all(own_name in store.manifest.classes for store, _ in holders):
            return list(dict.fromkeys(names))
        if not names:
            return None
        # Some stores have classes here, and others have measurements, or no values at all.
        values = self.column(column)
        present = set(map(class_name, factorize(values)[1]))
        if not _has_text(values) and not present <= set(names):
            return None
        return list(dict.fromkeys((*names, *sorted(present, key=cells.natural))))

    def class_numbers(self, column: str) -> np.ndarray:
        numbers = {name: number for number, name in enumerate(self.classes_of(column) or [])}
        codes, values = factorize(self.column(column))
        if not numbers.keys() >= set(map(class_name, values)):
            for store in self.stores:
                if store.manifest.classes.get(_own_name(column)) is not None:
                    store.class_numbers(_own_name(column))  # The corrupted store raises an error with its name.
        return narrowed(np.array([*(numbers[class_name(value)] for value in values), -1]))[codes]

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

    def rows_by_store(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Divide ascending rows among the stores. Yield the position of each store that has some, and its own rows."""
        cuts = np.searchsorted(rows, self.bounds)
        for number in np.flatnonzero(np.diff(cuts)).tolist():
            yield number, rows[cuts[number] : cuts[number + 1]] - self.bounds[number]

    def _prefixes_of(self, column: str) -> list[str]:
        return self.prefixes if column in _PREFIXED else [""] * len(self.stores)

    def _require_column(self, column: str) -> None:
        if column not in self.columns:
            raise BidsdlError(
                f'The index of {self.url} has no column "{column}". {suggest_choices(column, self.columns)}'
            )

    def _common_metadata(self) -> StoreMetadata:
        manifests = [store.manifest for store in self.stores]

        def common(field: str, otherwise: Any) -> Any:
            first, *others = (getattr(manifest, field) for manifest in manifests)
            return first if all(other == first for other in others) else otherwise

        groups = {
            prefix + subject: prefix + group
            for manifest, prefix in zip(manifests, self.prefixes, strict=True)
            for subject, group in manifest.splits.groups.items()
        }
        column = next((manifest.splits.column for manifest in manifests if manifest.splits.column), None)
        return StoreMetadata(
            format=manifests[0].format,
            channels=manifests[0].channels,
            sfreq=self.sfreq,
            n_times=self.n_times,
            tmin=common("tmin", None),
            classes={},
            pipeline=common("pipeline", {}),
            splits=Splits(by="subject", seed=0, assigned={}, column=column, groups=groups),
            position_columns=common("position_columns", ()),
        )


def _own_name(column: str) -> str:
    return STORE if column == _RENAMED_STORE else column


def _has_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and len(column.cat.categories) > 0


def _channel_order(store: StoreReader, channels: list[str]) -> slice | list[int]:
    """Return the index that puts a store's channels in the pool's order. Letter case counts only where it must."""
    own = store.channels
    if set(own) != set(channels):
        own, channels = _folded(own), _folded(channels)
    return slice(None) if own == channels else [own.index(name) for name in channels]


def _folded(channels: list[str]) -> list[str]:
    folded = [name.casefold() for name in channels]
    return folded if len(set(folded)) == len(folded) else channels


def _check_distinct(stores: list[StoreReader]) -> None:
    if not stores:
        raise BidsdlError("The list of stores is empty. Give at least one path or URL.")
    seen = set()
    for store in stores:
        place = os.path.realpath(store.url) if store.location.is_local else store.url
        if place in seen:
            raise BidsdlError(f"{store.url} is in the list twice. Give each store once.")
        seen.add(place)


def _check_shapes(stores: list[StoreReader]) -> None:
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
            raise BidsdlError(
                f"{first.url} and {store.url} cannot be pooled: they have {'; '.join(differences)}. Convert each "
                f"dataset with {option('pipeline', 'common')}, which gives them one shape."
            )
    if other := next((store for store in stores if store.manifest.tmin != first.manifest.tmin), None):
        warn(
            f"The epochs of {first.url} and {other.url} are not aligned to their events in the same way. Convert "
            f"both with one {option('tmin')}, if the time after the event matters."
        )
    elif other := next((store for store in stores if store.manifest.pipeline != first.manifest.pipeline), None):
        notify(f"{first.url} and {other.url} were made with different pipelines, which a model may learn to detect.")

"""`PooledIndex`: the indexes of several stores as one, whatever the shapes of their epochs."""

import os
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bidsdl.core import cells
from bidsdl.core.formatting import join_truncated, suggest_choices
from bidsdl.core.shared_array import narrowed
from bidsdl.errors import BidsdlError
from bidsdl.store.index import factorize
from bidsdl.store.manifest import POSITION, Splits, StoreMetadata, class_name
from bidsdl.store.reader import StoreReader
from bidsdl.stream.sources.base import EpochSource, as_plain

STORE = "store"
"""The column that holds the URL of each epoch's store."""
_RENAMED_STORE = "index_store"
"""The name that a store's own column `store` has in a pool."""
_PREFIXED = ("subject", "recording")


class Part(EpochSource, Protocol):
    """The rows that one store gives to a pool: its epochs, or windows that are cut from them."""

    @property
    def manifest(self) -> StoreMetadata: ...


class PooledIndex:
    """The index half of an `EpochSource` with the rows of several stores, one store after another.

    The index has every column that any store has. Text columns are joined each time that they are asked for, because
    the stores already keep theirs.

    Attributes:
        parts: The rows of each store.
        bounds: The first row of each store, followed by the number of rows.
        prefixes: For each store, the text before the labels of its subjects and recordings.
        manifest: What the stores have in common. The channels, with their positions, the sampling rate and the length
            are those of the first store.
    """

    def __init__(self, parts: Sequence[Part], prefixes: list[str]) -> None:
        self.parts, self.prefixes = parts, prefixes
        self.bounds = np.cumsum([0, *map(len, parts)])
        names = (_RENAMED_STORE if name == STORE else name for store in parts for name in store.columns)
        self.columns = list(dict.fromkeys(("row", STORE, *names)))
        self.manifest = self._common_metadata()

    def __len__(self) -> int:
        return int(self.bounds[-1])

    @property
    def url(self) -> str:
        return f"the pool of {join_truncated([store.url for store in self.parts], 3)}"

    def column(self, name: str) -> pd.Series:
        """Return one column of the index. Text is categorical, and a store without the column has missing values."""
        self._require_column(name)
        if name == "row":
            return pd.Series(np.arange(len(self)), name=name, copy=False)
        if name == STORE:
            urls = pd.Categorical([store.url for store in self.parts])
            return pd.Series(urls.repeat(np.diff(self.bounds)), name=name, copy=False)
        own_name = _own_name(name)
        parts = [store.column(own_name) if own_name in store.columns else None for store in self.parts]
        if any(part is not None and _has_text(part) for part in parts):
            return pd.Series(self._join_text(name, parts), name=name, copy=False)
        numbers = [
            np.full(len(store), np.nan) if part is None or part.dtype.kind not in "iuf" else part.to_numpy()
            for store, part in zip(self.parts, parts, strict=True)
        ]
        return pd.Series(np.concatenate(numbers), name=name, copy=False)

    def _join_text(self, name: str, parts: list[pd.Series | None]) -> pd.Categorical:
        """Join the parts of a column as text. In a part that holds numbers, 1.0 becomes "1"."""
        coded: list[tuple[np.ndarray, list[str]]] = []
        for store, prefix, part in zip(self.parts, self._prefixes_of(name), parts, strict=True):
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
        return pd.DataFrame({name: as_plain(self.column(name).iloc[rows]) for name in self.columns})

    def target_columns(self, target: str) -> list[str]:
        if target == POSITION and self.manifest.position_columns:
            return list(self.manifest.position_columns)
        self._require_column(target)
        return [target]

    def classes_of(self, column: str) -> list[str] | None:
        """Return the classes of the first store, then those that each later one adds. None for measurements."""
        self._require_column(column)
        if column == STORE:
            return [store.url for store in self.parts]
        own_name = _own_name(column)
        members = zip(self.parts, self._prefixes_of(column), strict=True)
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
            for store in self.parts:
                if store.manifest.classes.get(_own_name(column)) is not None:
                    store.class_numbers(_own_name(column))  # The corrupted store raises an error with its name.
        return narrowed(np.array([*(numbers[class_name(value)] for value in values), -1]))[codes]

    def rows_by_store(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Divide ascending rows among the stores. Yield the position of each store that has some, and its own rows."""
        cuts = np.searchsorted(rows, self.bounds)
        for number in np.flatnonzero(np.diff(cuts)).tolist():
            yield number, rows[cuts[number] : cuts[number + 1]] - self.bounds[number]

    def _prefixes_of(self, column: str) -> list[str]:
        return self.prefixes if column in _PREFIXED else [""] * len(self.parts)

    def _require_column(self, column: str) -> None:
        if column not in self.columns:
            raise BidsdlError(
                f'The index of {self.url} has no column "{column}". {suggest_choices(column, self.columns)}'
            )

    def _common_metadata(self) -> StoreMetadata:
        manifests = [store.manifest for store in self.parts]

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
            sfreq=manifests[0].sfreq,
            n_times=manifests[0].n_times,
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


def check_distinct(stores: list[StoreReader]) -> None:
    if not stores:
        raise BidsdlError("The list of stores is empty. Give at least one path or URL.")
    seen = set()
    for store in stores:
        place = os.path.realpath(store.url) if store.location.is_local else store.url
        if place in seen:
            raise BidsdlError(f"{store.url} is in the list twice. Give each store once.")
        seen.add(place)

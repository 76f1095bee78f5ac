"""What all the ways into a store share: which epochs, and how they become `(x, y)`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd
import torch

from bidsdl.core.arguments import as_list, check_keywords
from bidsdl.core.formatting import suggest_choices
from bidsdl.errors import BidsdlError
from bidsdl.store.api import Store, get_reader, open_store
from bidsdl.store.reader import CACHE_SIZE
from bidsdl.stream import filtering
from bidsdl.stream.buffer import in_batches
from bidsdl.stream.normalization import normalization
from bidsdl.stream.order import WorkerSchedule
from bidsdl.stream.source import EpochSource

Target = torch.Tensor | dict[str, torch.Tensor]


class DatasetOptions(TypedDict, total=False):
    """The keyword arguments of `EpochStream`, `EpochDataset` and `loader`. `EpochStream` describes them."""

    split: str | None
    target: str | Iterable[str]
    where: filtering.Where
    balance: bool | str
    balance_unit: str
    channels: Iterable[str] | None
    normalize: str | None
    transform: Callable[[torch.Tensor], torch.Tensor] | None
    seed: int
    storage_options: dict[str, Any] | None
    cache: str | Path | None
    cache_size: float


class BaseEpochDataset:
    def __init__(self, store: str | Path | Store | EpochSource, **options: Unpack[DatasetOptions]) -> None:
        check_keywords(options, DatasetOptions.__annotations__)
        self.store = _open(store, options)
        self._source = reader = get_reader(self.store) if isinstance(self.store, Store) else self.store
        self._seed = check_integer("seed", options.get("seed", 0))
        target = options.get("target", "label")
        if isinstance(target, set | frozenset):
            raise BidsdlError("target cannot be a set, whose order changes from run to run. Give a list.")
        self._one_target = isinstance(target, str)
        self._targets = {name: _target_values(reader, name) for name in as_list(target)}
        if not self._targets:
            raise BidsdlError(f'target must name a column, such as "label". {suggest_choices("", reader.index)}')
        self._rows = self._choose(options)
        self._picks = _channel_numbers(reader, options.get("channels"))
        kind = options.get("normalize")
        self._normalization = normalization(reader, kind, self._picks) if kind else None
        self._transform = options.get("transform")
        if self._transform is not None and not callable(self._transform):
            raise BidsdlError(f"transform must be a function from an epoch to an epoch, not {self._transform!r}.")

    def _choose(self, options: DatasetOptions) -> np.ndarray:
        store, split, balance = self._source, options.get("split"), options.get("balance", False)
        rows = np.flatnonzero(filtering.in_split(store, split) & filtering.passing(store, options.get("where")))
        if not len(rows):
            part = f"the {split} split of " if split else ""
            raise BidsdlError(f"No epoch of {part}{store.url} meets the conditions in where. Loosen them.")
        if not balance:
            if options.get("balance_unit", "epoch") != "epoch":
                raise BidsdlError('balance_unit does nothing by itself. Add balance=True, or name a column: "sex".')
            return filtering.with_values(store, rows, list(self._targets))
        column = balance if isinstance(balance, str) else next(iter(self._targets))
        store.classes_of(column)
        rows = filtering.with_values(store, rows, list(dict.fromkeys([*self._targets, column])))
        return filtering.balanced(store, rows, column, options.get("balance_unit", "epoch"), self._seed)

    @property
    def index(self) -> pd.DataFrame:
        """The rows of the store's index that are used."""
        return self._source.index.iloc[self._rows].copy()

    @property
    def channels(self) -> list[str]:
        return [self._source.channels[number] for number in self._picks]

    @property
    def classes(self) -> list[str] | None:
        """The first target's values in the order of their class numbers. None where it is a number."""
        return self._source.classes_of(self._source.target_columns(next(iter(self._targets)))[0])

    def _batches(
        self, lane: WorkerSchedule, size: int, workers: int, avoid: np.ndarray | None = None
    ) -> Iterator[tuple[torch.Tensor, Target]]:
        """Yield a lane's epochs, `size` at a time."""
        with closing(in_batches(self._source, lane, size, workers, avoid)) as batches:
            for rows, epochs in batches:
                yield self._batch(epochs, rows)

    def _batch(self, epochs: np.ndarray, rows: np.ndarray) -> tuple[torch.Tensor, Target]:
        if self._picks != list(range(epochs.shape[1])):
            epochs = epochs.take(self._picks, axis=1)
        if self._normalization:
            self._normalization.apply(epochs, rows)
        x = torch.from_numpy(epochs)
        if self._transform is not None:
            x = torch.stack([torch.as_tensor(self._transform(epoch)) for epoch in x])
        y = {name: torch.from_numpy(values[rows]) for name, values in self._targets.items()}
        return x, next(iter(y.values())) if self._one_target else y


def check_integer(name: str, value: Any, least: int = 0) -> int:
    if not isinstance(value, int | np.integer) or value < least:
        raise BidsdlError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def unbatch(x: torch.Tensor, y: Target) -> Iterator[tuple[torch.Tensor, Target]]:
    if isinstance(y, dict):
        return zip(x, (dict(zip(y, values, strict=True)) for values in zip(*y.values(), strict=True)), strict=True)
    return zip(x, y, strict=True)


def _open(store: str | Path | Store | EpochSource, options: DatasetOptions) -> Store | EpochSource:
    storage_options, cache = options.get("storage_options"), options.get("cache")
    if isinstance(store, Store) or not isinstance(store, EpochSource):
        cache_size = options.get("cache_size", CACHE_SIZE)
        return open_store(store, storage_options=storage_options, cache=cache, cache_size=cache_size)
    if storage_options or cache:
        raise BidsdlError(f"{store.url} is open already. Give storage_options and cache to open_store instead.")
    return store


def _target_values(store: EpochSource, column: str) -> np.ndarray:
    """Return a column as int64 class numbers or whole numbers, or as float32."""
    if (columns := store.target_columns(column)) != [column]:
        return store.index[columns].to_numpy(np.float32)
    classes, values = store.classes_of(column), store.index[column]
    if classes is None and values.dtype.kind in "iuf":
        return values.to_numpy(np.float32 if values.dtype.kind == "f" else np.int64)
    return store.class_numbers(column)


def _channel_numbers(store: EpochSource, names: Iterable[str] | None) -> list[int]:
    if names is None:
        return list(range(len(store.channels)))
    if isinstance(names, set | frozenset):
        raise BidsdlError("channels cannot be a set, whose order changes from run to run. Give a list.")
    numbers, stored = [], store.channels
    for name in map(str, as_list(names) or [""]):
        alike = [each for each in stored if each.casefold() == name.casefold()]
        if name not in stored and len(alike) != 1:
            raise BidsdlError(f'{store.url} has no channel "{name}". {suggest_choices(name, stored)}')
        numbers.append(stored.index(name if name in stored else alike[0]))
    return numbers

"""What `EpochStream` and `EpochDataset` share: which epochs they use, and how those become `(x, y)`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, TypedDict, Unpack, cast

import numpy as np
import pandas as pd
import torch

from bidsdl.core.arguments import as_list, check_keywords
from bidsdl.core.formatting import suggest_choices
from bidsdl.core.shared_array import SharedArray, narrowed
from bidsdl.errors import BidsdlError
from bidsdl.store.api import Store, get_reader, open_store, open_stores
from bidsdl.store.reader import CACHE_SIZE, StoreReader
from bidsdl.stream import filtering
from bidsdl.stream.buffer import iter_buffered_batches
from bidsdl.stream.collation import as_tensors, stack
from bidsdl.stream.normalization import Normalization
from bidsdl.stream.order import WorkerSchedule
from bidsdl.stream.sources.base import EpochSource
from bidsdl.stream.sources.opening import StoredEpochs, Stores, as_store_list, member_stores, store_bounds
from bidsdl.stream.sources.pool import Pool
from bidsdl.stream.sources.windows import Windows
from bidsdl.stream.weights import Shares, make_shares

Target = torch.Tensor | dict[str, torch.Tensor]


class DatasetOptions(TypedDict, total=False):
    """The keyword arguments that `EpochStream`, `EpochDataset` and `loader` share. `EpochStream` documents them."""

    split: str | None
    target: str | Iterable[str]
    where: filtering.Where
    balance: bool | str
    balance_unit: str
    channels: Iterable[str] | None
    normalize: str | None
    transform: Callable[[torch.Tensor], Any] | None
    weights: Sequence[float] | None
    window: float | None
    stride: float | None
    seed: int
    storage_options: dict[str, Any] | None
    cache: str | Path | None
    cache_size: float


class BaseEpochDataset:
    """The base class of both datasets. The constructor checks the options and selects rows, but reads no epochs."""

    def __init__(self, store: Stores | EpochSource, **options: Unpack[DatasetOptions]) -> None:
        check_keywords(options, DatasetOptions.__annotations__)
        self.store = _open(store, options)
        stored = _as_source(self.store)
        self._source = source = _cut_windows(stored, options.get("window"), options.get("stride"))
        self._seed = check_integer("seed", options.get("seed", 0))

        target = options.get("target", "label")
        _check_not_a_set("target", target)
        self._has_single_target = isinstance(target, str)
        self._targets = {name: SharedArray(_target_values(source, name)) for name in as_list(target)}
        if not self._targets:
            raise BidsdlError(f'target must name a column, such as "label". {suggest_choices("", source.columns)}')

        self._shared_rows = SharedArray(self._select_rows(self._filter(stored, options.get("where")), options))
        if (weights := options.get("weights")) is not None:
            if not (isinstance(self.store, list) or isinstance(stored, Pool | Windows)):
                raise BidsdlError("weights gives each store of a list its share. Give a list, or leave out weights.")
            urls = [each.url for each in member_stores(cast(StoredEpochs, source))]
            self._weigh(make_shares(weights, urls, store_bounds(cast(StoredEpochs, source)), self._rows, self._seed))
        self._picks = _channel_indices(source, options.get("channels"))
        self._normalization = Normalization.from_source(source, options.get("normalize") or "none", self._picks)
        self._transform = options.get("transform")
        if self._transform is not None and not callable(self._transform):
            raise BidsdlError(f"transform must be a function that takes and returns an epoch, not {self._transform!r}.")

    @property
    def index(self) -> pd.DataFrame:
        """A copy of the store's index, with only the epochs that remain after filtering and balancing."""
        return self._source.frame(self._rows)

    @property
    def channels(self) -> list[str]:
        """The names of the channels in `x`, in order."""
        return [self._source.channels[pick] for pick in self._picks]

    @property
    def classes(self) -> list[str] | None:
        """The class names of the first target, so that `classes[y]` is an epoch's class. None if it is numeric."""
        first_target = next(iter(self._targets))
        return self._source.classes_of(self._source.target_columns(first_target)[0])

    @property
    def _rows(self) -> np.ndarray:
        """The rows that remain after filtering and balancing, in ascending order."""
        return self._shared_rows.array

    def _filter(self, stored: EpochSource, where: filtering.Where) -> np.ndarray:
        """Return a mask of the rows that pass `where`. A window passes if all of its stored epochs do."""
        passes = filtering.passing(stored, where)
        return passes if self._source is stored else cast(Windows, self._source).within(passes)

    def _select_rows(self, passes: np.ndarray, options: DatasetOptions) -> np.ndarray:
        source, targets = self._source, list(self._targets)
        split, balance = options.get("split"), options.get("balance", False)
        balance_unit = options.get("balance_unit", "epoch")
        rows = np.flatnonzero(filtering.in_split(source, split) & passes)
        if not len(rows):
            scope = f"the {split} split of {source.url}" if split else source.url
            unit = "window" if isinstance(source, Windows) else "epoch"
            raise BidsdlError(f"No {unit} of {scope} meets the conditions in where. Loosen them.")
        if not balance:
            if balance_unit != "epoch":
                raise BidsdlError(
                    'balance_unit has no effect without balance. Add balance=True, or name a column: balance="sex".'
                )
            return filtering.with_values(source, rows, targets)
        column = balance if isinstance(balance, str) else targets[0]
        source.classes_of(column)  # Raises an error if the column does not exist.
        required = targets if column in targets else [*targets, column]
        rows = filtering.with_values(source, rows, required)
        return self._balance(rows, column, balance_unit)

    def _balance(self, rows: np.ndarray, column: str, unit: str) -> np.ndarray:
        return filtering.balanced(self._source, rows, column, unit, self._seed)

    def _weigh(self, shares: Shares) -> None:
        self._shared_rows = SharedArray(np.sort(shares.draw(self._rows, 0) % len(self._source)))

    def _in_pass(self, pass_index: int) -> tuple[EpochSource, dict[str, SharedArray]]:
        """Return the source and the targets of a pass. They differ between passes only if windows move."""
        return self._source, self._targets

    def _iter_batches(
        self,
        schedule: WorkerSchedule,
        batch_size: int,
        n_workers: int,
        avoid: np.ndarray | None = None,
        *,
        as_pairs: bool = False,
    ) -> Iterator[Any]:
        """Yield the batches of one worker, each as `(x, y)` or as a list of pairs. See `iter_buffered_batches`."""
        make = self._make_pairs if as_pairs else self._make_batch
        source, targets = self._in_pass(schedule.pass_index)
        with closing(iter_buffered_batches(source, schedule, batch_size, n_workers, avoid)) as batches:
            for rows, epochs in batches:
                yield make(epochs, rows, targets)

    def _make_batch(
        self, epochs: np.ndarray, rows: np.ndarray, targets: dict[str, SharedArray] | None = None
    ) -> tuple[torch.Tensor, Target]:
        """Pick channels, normalize and transform, and add the targets of the rows. This may overwrite `epochs`."""
        x = self._inputs(epochs, rows)
        if self._transform is not None:
            x = stack([as_tensors(self._transform(epoch)) for epoch in x])
        return x, self._targets_of(rows, targets)

    def _make_pairs(
        self, epochs: np.ndarray, rows: np.ndarray, targets: dict[str, SharedArray] | None = None
    ) -> list[tuple[torch.Tensor, Target]]:
        """Do as `_make_batch` does, but return one `(x, y)` pair per epoch, so that their shapes may differ."""
        pairs = unbatch(self._inputs(epochs, rows), self._targets_of(rows, targets))
        if self._transform is None:
            return list(pairs)
        return [(as_tensors(self._transform(x)), y) for x, y in pairs]

    def _inputs(self, epochs: np.ndarray, rows: np.ndarray) -> torch.Tensor:
        if self._picks != list(range(epochs.shape[1])):
            epochs = epochs.take(self._picks, axis=1)
        if self._normalization:
            self._normalization.apply(epochs, rows)
        return torch.from_numpy(epochs)

    def _targets_of(self, rows: np.ndarray, targets: dict[str, SharedArray] | None = None) -> Target:
        y = {name: _as_tensor(values.array[rows]) for name, values in (targets or self._targets).items()}
        return next(iter(y.values())) if self._has_single_target else y


def check_integer(name: str, value: Any, minimum: int = 0) -> int:
    """Return an argument as an `int`. Raise an error that names it if it is not an integer, or is below `minimum`."""
    if not isinstance(value, int | np.integer) or value < minimum:
        raise BidsdlError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def unbatch(x: torch.Tensor, y: Target) -> Iterator[tuple[torch.Tensor, Target]]:
    """Split a batch into one `(x, y)` pair per epoch."""
    if not isinstance(y, dict):
        return zip(x, y, strict=True)
    targets = (dict(zip(y, values, strict=True)) for values in zip(*y.values(), strict=True))
    return zip(x, targets, strict=True)


def _open(store: Stores | EpochSource, options: DatasetOptions) -> Store | list[Store] | EpochSource:
    storage_options, cache = options.get("storage_options"), options.get("cache")
    cache_size = options.get("cache_size", CACHE_SIZE)
    if not isinstance(store, Store) and isinstance(store, EpochSource):
        if storage_options or cache:
            raise BidsdlError(f"{store.url} is already open. Give storage_options and cache to open_store instead.")
        return store
    if (members := as_store_list(store)) is not None:
        return open_stores(members, storage_options, cache, cache_size)
    return open_store(cast(str, store), storage_options=storage_options, cache=cache, cache_size=cache_size)


def _as_source(store: Store | list[Store] | EpochSource) -> EpochSource:
    if isinstance(store, list):
        return Pool([get_reader(each) for each in store])
    return get_reader(store) if isinstance(store, Store) else store


def _cut_windows(source: EpochSource, window: float | None, stride: float | None) -> EpochSource:
    if window is None:
        if stride is not None:
            raise BidsdlError("stride has no effect without window. Add the length of a window, such as window=10.")
        return source
    if not isinstance(source, StoreReader | Pool):
        raise BidsdlError(f"Cannot cut windows from {source.url}, which is not a store. Leave out window.")
    return Windows(source, window, stride)


def _check_not_a_set(name: str, value: Any) -> None:
    if isinstance(value, set | frozenset):
        raise BidsdlError(f"{name} cannot be a set, because its order changes from run to run. Give a list.")


def _target_values(source: EpochSource, target: str) -> np.ndarray:
    """Return a target's value for every row: narrow integers for classes and integers, and otherwise float32."""
    columns = source.target_columns(target)
    if columns != [target]:
        return np.stack([source.column(name).to_numpy(np.float32) for name in columns], axis=1)
    if source.classes_of(target) is None and (values := source.column(target)).dtype.kind in "iuf":
        return values.to_numpy(np.float32) if values.dtype.kind == "f" else narrowed(values.to_numpy())
    return narrowed(source.class_numbers(target))


def _as_tensor(targets: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(targets.astype(np.int64) if targets.dtype.kind == "i" else targets)


def _channel_indices(source: EpochSource, names: Iterable[str] | None) -> list[int]:
    """Return the index of each named channel. Case is ignored if no name matches exactly and only one fits."""
    available = source.channels
    if names is None:
        return list(range(len(available)))
    _check_not_a_set("channels", names)
    indices = []
    # An empty list is treated as an unknown name, so that the error lists the channels.
    for name in map(str, as_list(names) or [""]):
        matches = [name] if name in available else [each for each in available if each.casefold() == name.casefold()]
        if len(matches) != 1:
            raise BidsdlError(f'{source.url} has no channel "{name}". {suggest_choices(name, available)}')
        indices.append(available.index(matches[0]))
    return indices

"""`EpochStream`: a store as an iterable PyTorch dataset."""

import os
from collections.abc import Iterator
from numbers import Integral
from pathlib import Path
from typing import Any, Unpack

import pandas as pd
import torch
import torch.distributed as dist
from torch.utils.data import IterableDataset, get_worker_info

from bidsdl.core.arguments import check_keywords
from bidsdl.core.formatting import pluralize
from bidsdl.errors import BidsdlError, warn
from bidsdl.store.api import Store
from bidsdl.stream.base import BaseEpochDataset, DatasetOptions, Target, check_integer, unbatch
from bidsdl.stream.order import Order, WorkerLayout, typical_run
from bidsdl.stream.source import EpochSource, epoch_bytes

_VARIABLES = ("RANK", "WORLD_SIZE")
_CHUNK = 32
"""How many epochs are turned into one array at a time."""
OPTIONS = ("shuffle", "rank", "world_size", *DatasetOptions.__annotations__)


class EpochStream(BaseEpochDataset, IterableDataset[tuple[torch.Tensor, Target]]):
    """Streams `(x, y)`, each epoch once in a pass, shared out among `DataLoader` workers and DDP ranks.

    `x` is float32 [channel, time]. `y` is an int64 class number, or a number; for several targets, a dict of those.

    Args:
        store: A path, an fsspec URL, or an open store.
        shuffle: Give each pass another order. Call `set_epoch` before each.
        rank: This process's rank. By default that of `torch.distributed`, or of `torchrun`.
        world_size: The number of ranks, likewise.
        split: `train`, `val` or `test`. By default every epoch.
        target: A column of the index, or several. By default `label`.
        where: A filter on the index: `"age>10"`, `{"label": ["a", "b"]}`, a mask, or a function that gives one.
        balance: Undersample so that the classes of this column, or with True of the target, are equally common.
        balance_unit: What is counted and left out in balancing: each `epoch`, or whole `subject`s.
        channels: The channels to give, in order. By default all.
        normalize: Standardise each channel by the statistics of its `epoch`, its `recording`, or the `train` split.
        transform: Applied to each `x`, last.
        seed: Seeds the order and the balancing.
        storage_options: As for `open_store`.
        cache: As for `open_store`.
        cache_size: As for `open_store`.
    """

    def __init__(
        self,
        store: str | Path | Store | EpochSource,
        *,
        shuffle: bool = False,
        rank: int | None = None,
        world_size: int | None = None,
        **options: Unpack[DatasetOptions],
    ) -> None:
        check_keywords(options, OPTIONS)
        super().__init__(store, **options)
        if world_size == 1:
            rank = rank or 0
        given = rank is not None or world_size is not None
        self._given_place = _valid_place(rank, world_size, "rank and world_size") if given else None
        self._parent_place: tuple[int, int] | None = None
        run = typical_run(pd.factorize(self._source.index["subject"])[0][self._rows])
        self._order = Order(self._rows, bool(shuffle), self._seed, epoch_bytes(self._source), run)
        # In shared memory, so that persistent workers see `set_epoch`: the pass to run, and the last one begun.
        self._passes = torch.tensor([0, -1]).share_memory_()

    def __getstate__(self) -> dict[str, Any]:
        # A spawned worker is in no process group, so it is told its parent's place.
        return self.__dict__ | {"_parent_place": self._place()}

    def _place(self) -> tuple[int, int]:
        """Return the rank, and the number of ranks."""
        if self._given_place:
            return self._given_place
        if dist.is_available() and dist.is_initialized():
            return dist.get_rank(), dist.get_world_size()
        if self._parent_place and get_worker_info():
            return self._parent_place
        if all(name in os.environ for name in _VARIABLES):
            rank, ranks = (int(text) if text.isdecimal() else text for text in map(os.environ.__getitem__, _VARIABLES))
            return _valid_place(rank, ranks, "The environment's RANK and WORLD_SIZE")
        return 0, 1

    def _checked_place(self) -> tuple[int, int]:
        rank, ranks = self._place()
        if not self._order.share(0, ranks):
            raise BidsdlError(
                f"{pluralize(len(self._rows), 'epoch')} cannot be shared by {ranks} ranks. Use fewer ranks."
            )
        return rank, ranks

    def set_epoch(self, number: int) -> None:
        """Say which pass comes next. Each number has its own order."""
        self._passes[:] = torch.tensor([check_integer("A pass's number", number), -1])

    def __len__(self) -> int:
        """The number of epochs that this rank gets in a pass."""
        return self._order.share(*self._place())

    def __iter__(self) -> Iterator[tuple[torch.Tensor, Target]]:
        worker = get_worker_info()
        own, workers = (worker.id, worker.num_workers) if worker else (0, 1)
        (rank, ranks), (number, last) = self._checked_place(), self._passes.tolist()
        if self._order.shuffle and own == 0:
            if number == last:
                warn(
                    "This pass has the same order as the last one. Call set_epoch(n) before each, or use bidsdl.loader."
                )
            self._passes[1] = number
        lane = self._order.lanes(number, WorkerLayout(ranks, workers), rank)[own]
        return (pair for batch in self._batches(lane, _CHUNK, workers) for pair in unbatch(*batch))


def _valid_place(rank: Any, ranks: Any, names: str) -> tuple[int, int]:
    if not (isinstance(rank, Integral) and isinstance(ranks, Integral) and 0 <= int(rank) < int(ranks)):
        raise BidsdlError(f"{names} must both be whole numbers, the first below the second; not {rank} and {ranks}.")
    return int(rank), int(ranks)

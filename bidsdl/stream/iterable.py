"""`EpochStream`: a store as an iterable PyTorch dataset."""

import os
from collections.abc import Iterator
from numbers import Integral
from typing import Any, Unpack, cast

import numpy as np
import torch
import torch.distributed as dist
from torch.utils.data import IterableDataset, get_worker_info

from bidsdl.core.arguments import check_keywords
from bidsdl.core.formatting import pluralize
from bidsdl.core.shared_array import SharedArray
from bidsdl.errors import BidsdlError, warn
from bidsdl.store.index import factorize
from bidsdl.stream.balancing import BalancedDraw
from bidsdl.stream.base import BaseEpochDataset, DatasetOptions, Target, check_integer, unbatch
from bidsdl.stream.filtering import Where, balance_units, passing
from bidsdl.stream.opening import Stores
from bidsdl.stream.order import Order, PassDraw, WorkerLayout, mean_run_length
from bidsdl.stream.source import EpochSource, epoch_bytes
from bidsdl.stream.weights import Shares, WeightedDraw
from bidsdl.stream.windows import Windows

OPTIONS = ("shuffle", "balance_each_pass", "jitter", "rank", "world_size", *DatasetOptions.__annotations__)

_TORCHRUN_VARIABLES = ("RANK", "WORLD_SIZE")
_INTERNAL_BATCH_SIZE = 32
"""Epochs are yielded one by one, but it is faster to prepare them in batches."""


class EpochStream(BaseEpochDataset, IterableDataset[tuple[torch.Tensor, Target]]):
    """An iterable dataset of `(x, y)` pairs, which divides each pass among `DataLoader` workers and DDP ranks.

    `x` is float32 [channel, time]. `y` is an int64 class number, or the value of a numeric column.

    A pass yields each epoch once. With `shuffle=True` and several ranks, up to `world_size - 1` epochs are dropped so
    that every rank gets the same number. Use this class with your own `DataLoader`. Otherwise `bidsdl.loader` is
    faster, and can resume in the middle of a pass.

    Args:
        store: Path or URL of the store, or an open `Store`. A list of them is pooled, and adds the column `store`.
        shuffle: Whether to shuffle the epochs. Call `set_epoch` before each pass to get a new order.
        balance_each_pass: Whether `balance` draws anew in each pass, so that in time all epochs are used. Every pass
            has the same length, and `index` lists all the epochs that can be drawn.
        rank: Rank of this process. Defaults to the rank from `torch.distributed` or `torchrun`, or else to 0.
        world_size: Number of ranks. Defaults to the number from `torch.distributed` or `torchrun`, or else to 1.
        split: The split to use: `"train"`, `"val"` or `"test"`. Defaults to all epochs.
        target: Index column to return as `y`, or a list of columns, which makes `y` a dict. Defaults to `"label"`.
            Epochs without a value are left out, with a warning.
        where: Filter on the index: a condition such as `"age>10"`, a list of conditions, a dict such as
            `{"label": ["a", "b"]}`, a boolean mask, or a function that takes the index and returns a mask.
        balance: Column whose classes are made equally frequent by undersampling. `True` means the first target.
        balance_unit: What balancing counts and leaves out: single epochs (`"epoch"`, the default) or whole subjects
            (`"subject"`).
        channels: Names of the channels to return, in order. Defaults to all channels.
        normalize: Standardize each channel with the mean and standard deviation of its `"epoch"`, its `"recording"`
            or the `"train"` split. `"global"` divides all channels by one standard deviation of the training split.
            With `"none"`, the default, the values stay in µV.
        transform: Function applied to each epoch, a tensor [channel, time], after channel selection and normalization.
        weights: For a list of stores, each one's share of a pass, such as `[3, 1]`. The pass keeps its length, so a
            store's epochs are repeated or sampled to fit its share. The sample is new in each pass.
        window: Length in seconds of windows to return instead of epochs. They are cut from the neighbouring epochs of
            a segment, and never across a gap or an epoch that `where` leaves out.
        stride: Seconds between the starts of neighbouring windows. Defaults to `window`.
        jitter: Whether to move the windows by a random part of `stride` in each pass. This needs `shuffle`.
        seed: Random seed for shuffling and balancing. It must be the same on every rank. Defaults to 0.
        storage_options: Options passed to the fsspec file system, such as credentials for S3.
        cache: Local folder in which to keep the epochs that are read. Several jobs can share it.
        cache_size: Maximum size of the cache, in bytes. Defaults to 10 GB.

    Attributes:
        store: The open store, or the list of them.

    Raises:
        BidsdlError: If the store cannot be opened, an option is invalid, or no epoch passes the filters.

    Example:
        >>> from torch.utils.data import DataLoader
        >>> stream = bidsdl.EpochStream("rest.bidsdl", shuffle=True)
        >>> stream.classes
        ['open', 'closed']
        >>> [len(y) for x, y in DataLoader(stream, batch_size=16)]
        [16, 11]
    """

    def __init__(
        self,
        store: Stores | EpochSource,
        *,
        shuffle: bool = False,
        balance_each_pass: bool = False,
        jitter: bool = False,
        rank: int | None = None,
        world_size: int | None = None,
        **options: Unpack[DatasetOptions],
    ) -> None:
        check_keywords(options, OPTIONS)
        if balance_each_pass and not options.get("balance"):
            raise BidsdlError(
                'balance_each_pass has no effect without balance. Add balance=True, or name a column: balance="sex".'
            )
        if jitter and not (shuffle and options.get("window") is not None):
            raise BidsdlError("jitter moves the windows of a shuffled stream. Give both window and shuffle=True.")
        self._balance_each_pass = balance_each_pass
        self._jitter = jitter
        self._draw: PassDraw | None = None
        super().__init__(store, **options)
        if world_size == 1:
            rank = rank or 0
        # Each of these is a pair of rank and world size.
        self._explicit_rank: tuple[int, int] | None = None
        self._parent_rank: tuple[int, int] | None = None
        if rank is not None or world_size is not None:
            self._explicit_rank = _check_rank(rank, world_size, "rank and world_size")

        self._shuffle = bool(shuffle)
        subject_numbers, _ = factorize(self._source.column("subject"))
        self._epochs_per_subject = mean_run_length(subject_numbers[self._rows])
        # The index of the next pass, and of the last one that was started (or -1). They are in shared memory, so that
        # persistent workers see the effect of `set_epoch`.
        self._pass_indices = torch.tensor([0, -1]).share_memory_()

    def __getstate__(self) -> dict[str, Any]:
        # A spawned worker does not belong to the process group, so it gets its parent's rank with the pickle.
        return self.__dict__ | {"_parent_rank": self._rank_and_world_size()}

    @property
    def _order(self) -> Order:
        size = epoch_bytes(self._source)
        return Order(self._rows, self._shuffle, self._seed, size, self._epochs_per_subject, self._draw)

    def _balance(self, rows: np.ndarray, column: str, unit: str) -> np.ndarray:
        if not self._balance_each_pass:
            return super()._balance(rows, column, unit)
        self._draw = BalancedDraw(rows, *balance_units(self._source, rows, column, unit), self._seed)
        return rows

    def _weigh(self, shares: Shares) -> None:
        self._draw = WeightedDraw(shares, self._shared_rows, self._draw)

    def _filter(self, stored: EpochSource, where: Where) -> np.ndarray:
        if not self._jitter:
            return super()._filter(stored, where)
        self._passing_epochs = SharedArray(passing(stored, where))
        return super()._filter(stored, self._passing_epochs.array)

    def _in_pass(self, pass_index: int) -> tuple[EpochSource, dict[str, SharedArray]]:
        if not self._jitter:
            return super()._in_pass(pass_index)
        fixed, targets = cast(Windows, self._source), dict(self._targets)
        moved = fixed.jittered(self._passing_epochs.array, self._seed, pass_index)
        if "onset" in targets:
            targets["onset"] = SharedArray((targets["onset"].array + moved.shifts_from(fixed)).astype(np.float32))
        return moved, targets

    def set_epoch(self, number: int) -> None:
        """Set the index of the next pass, which decides its order if `shuffle=True`.

        As with `DistributedSampler.set_epoch`, call this on every rank before each pass.

        Args:
            number: Index of the pass, from 0. The same index and seed always give the same order.

        Raises:
            BidsdlError: If `number` is not a non-negative integer.

        Example:
            >>> stream = bidsdl.EpochStream("rest.bidsdl", target="row", shuffle=True)
            >>> first = [int(row) for x, row in stream]
            >>> stream.set_epoch(1)
            >>> [int(row) for x, row in stream] == first
            False
        """
        self._pass_indices[:] = torch.tensor([check_integer("The pass number", number), -1])

    def __len__(self) -> int:
        """Return the number of epochs that this rank gets in one pass."""
        return self._order.epochs_on_rank(*self._rank_and_world_size())

    def __iter__(self) -> Iterator[tuple[torch.Tensor, Target]]:
        """Yield the `(x, y)` pairs of this rank and worker for the current pass."""
        worker_info = get_worker_info()
        worker, n_workers = (worker_info.id, worker_info.num_workers) if worker_info else (0, 1)
        rank, world_size = self._checked_rank_and_world_size()
        pass_index, last_started = self._pass_indices.tolist()
        if self._order.varies and worker == 0:
            if pass_index == last_started:
                warn(
                    "This pass has the same order as the last one. Call set_epoch(n) before each pass, or use "
                    "bidsdl.loader."
                )
            self._pass_indices[1] = pass_index
        schedule = self._order.worker_schedules(pass_index, WorkerLayout(world_size, n_workers), rank)[worker]
        batches = self._iter_batches(schedule, _INTERNAL_BATCH_SIZE, n_workers)
        return (pair for x, y in batches for pair in unbatch(x, y))

    def _rank_and_world_size(self) -> tuple[int, int]:
        """Look up both values on every call, because the process group may start after the stream is created."""
        if self._explicit_rank:
            return self._explicit_rank
        if dist.is_available() and dist.is_initialized():
            return dist.get_rank(), dist.get_world_size()
        if self._parent_rank and get_worker_info():
            return self._parent_rank
        if all(name in os.environ for name in _TORCHRUN_VARIABLES):
            texts = [os.environ[name] for name in _TORCHRUN_VARIABLES]
            rank, world_size = (int(text) if text.isdecimal() else text for text in texts)
            return _check_rank(rank, world_size, "The environment variables RANK and WORLD_SIZE")
        return 0, 1

    def _checked_rank_and_world_size(self) -> tuple[int, int]:
        """Return the rank and the world size, and raise an error if the pass would be empty on every rank."""
        rank, world_size = self._rank_and_world_size()
        if not self._order.epochs_on_rank(0, world_size):
            raise BidsdlError(
                f"{pluralize(self._order.n_epochs, 'epoch')} cannot be shared by {world_size} ranks. Use fewer ranks."
            )
        return rank, world_size


def _check_rank(rank: Any, world_size: Any, names: str) -> tuple[int, int]:
    if not (isinstance(rank, Integral) and isinstance(world_size, Integral) and 0 <= int(rank) < int(world_size)):
        raise BidsdlError(f"{names} must both be integers, with 0 <= rank < world size, not {rank} and {world_size}.")
    return int(rank), int(world_size)

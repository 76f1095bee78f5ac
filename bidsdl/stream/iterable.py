"""`EpochStream`: a store as an iterable PyTorch dataset."""

import copy
import math
import os
from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from multiprocessing.context import get_spawning_popen
from typing import Any, Unpack, cast

import numpy as np
import torch
from torch.utils.data import IterableDataset, get_worker_info

from bidsdl.core.arguments import check_keywords
from bidsdl.core.formatting import pluralize
from bidsdl.core.shared_array import SharedArray
from bidsdl.errors import BidsdlError, warn
from bidsdl.store.index import factorize
from bidsdl.stream.balancing import BalancedDraw
from bidsdl.stream.base import BaseEpochDataset, DatasetOptions, Target, check_integer
from bidsdl.stream.filtering import Where, balance_units, passing
from bidsdl.stream.frameworks import AcceleratePass, Caller, find_accelerate_pass, find_batching, find_caller
from bidsdl.stream.order import Order, PassDraw, PassProgress, WorkerLayout, mean_run_length
from bidsdl.stream.passes import PassCounter
from bidsdl.stream.ranks import BATCHES_BEFORE_CHECK, check_rank, compare_with_other_ranks, environment_rank, group_rank
from bidsdl.stream.sources.base import EpochSource, epoch_bytes
from bidsdl.stream.sources.opening import Stores
from bidsdl.stream.sources.windows import Windows
from bidsdl.stream.state import compute_fingerprint
from bidsdl.stream.weights import Shares, WeightedDraw

OPTIONS = ("shuffle", "balance_each_pass", "jitter", "rank", "world_size", *DatasetOptions.__annotations__)

_INTERNAL_BATCH_SIZE = 32
"""Epochs are yielded one by one, but it is faster to prepare them in batches."""
UNEVEN_BATCHES = "The ranks would get different numbers of batches, so training would wait forever."
OTHER_EPOCHS = (
    "The state was saved for other epochs or another order. Create the loader with the same store, split, target, "
    "where, balance, weights, window, stride, shuffle and seed as the one that saved it."
)


class EpochStream(BaseEpochDataset, IterableDataset[tuple[torch.Tensor, Target]]):
    """An iterable dataset of `(x, y)` pairs, which divides each pass among `DataLoader` workers and DDP ranks.

    `x` is float32 [channel, time]. `y` is an int64 class number, or the value of a numeric column.

    A pass yields each epoch once. With `shuffle=True` and several ranks, up to `world_size - 1` epochs are dropped so
    that every rank gets the same number. Use this class with your own `DataLoader`. Otherwise `bidsdl.loader` is
    faster, and can resume in the middle of a pass.

    Args:
        store: Path or URL of the store, or an open `Store`. A list of them is pooled, and adds the column `store`.
        shuffle: Whether to shuffle the epochs. Call `set_epoch` before each pass to get a new order. Under a
            Lightning `Trainer` or accelerate, that is not needed.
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
            It may return a tensor, an array, or a tuple or dict of them.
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

    Examples:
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
        # A pair of rank and world size.
        self._explicit_rank: tuple[int, int] | None = None
        if rank is not None or world_size is not None:
            self._explicit_rank = check_rank(rank, world_size, "rank and world_size")

        self._shuffle = bool(shuffle)
        subject_numbers, _ = factorize(self._source.column("subject"))
        self._epochs_per_subject = mean_run_length(subject_numbers[self._rows])
        self._passes = PassCounter()
        self._split, self._is_balanced = options.get("split"), bool(options.get("balance"))
        self._compared: dict[str, dict[str, Any]] = {}
        # What a spawned worker cannot find out by itself: its parent's rank and caller.
        self._parent: tuple[tuple[int, int], Caller] | None = None
        self._unpickled_in: int | None = None
        # accelerate takes the stream out of its `Loader`, and must not bypass that loader's state in silence.
        self._is_read_by_accelerate = False
        self._loader_is_resuming = False

    def __getstate__(self) -> dict[str, Any]:
        if get_spawning_popen() is None:
            return self.__dict__ | {"_parent": None}
        return self.__dict__ | {"_parent": (group_rank() or environment_rank(), find_caller())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._unpickled_in = os.getpid()

    def __copy__(self) -> "EpochStream":
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _passes=copy.deepcopy(self._passes))
        return twin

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

        Examples:
            >>> stream = bidsdl.EpochStream("rest.bidsdl", target="row", shuffle=True)
            >>> first = [int(row) for x, row in stream]
            >>> stream.set_epoch(1)
            >>> [int(row) for x, row in stream] == first
            False
        """
        number = check_integer("The pass number", number)
        if accelerate := find_accelerate_pass():
            self._follow_accelerate(number, accelerate)
        else:
            self._passes.choose(number)
            self._compare_ranks("set_epoch", number)

    def __len__(self) -> int:
        """Return the number of epochs that this rank gets in one pass."""
        caller = self._caller()
        if caller.is_lightning:
            # With workers, this is the only call that Lightning makes in the main process.
            self._compare_ranks("len")
        return self._order.epochs_on_rank(*self._rank_and_world_size(caller))

    def __iter__(self) -> Iterator[tuple[torch.Tensor, Target]]:
        """Yield the `(x, y)` pairs of this rank and worker for the current pass."""
        return _EpochIterator(self)

    @cached_property
    def _fingerprint(self) -> str:
        return compute_fingerprint(self._order, self._source.column("checksum").to_numpy())

    def _spawned_by(self) -> tuple[tuple[int, int], Caller] | None:
        """Return the parent's rank and caller in a spawned worker, but not in a spawned rank or in its forks."""
        return self._parent if get_worker_info() and self._unpickled_in == os.getpid() else None

    def _caller(self) -> Caller:
        parent = self._spawned_by()
        return parent[1] if parent else find_caller()

    def _rank_and_world_size(self, caller: Caller) -> tuple[int, int]:
        """Look up both values on every call, because the process group may start after the stream is created."""
        if caller.is_accelerate:
            if self._explicit_rank not in (None, (0, 1)):
                raise BidsdlError(
                    "accelerate divides a prepared loader among the ranks, so rank and world_size would divide it "
                    "twice. Leave them out, or do not pass the loader to accelerator.prepare."
                )
            return 0, 1
        parent = self._spawned_by()
        return self._explicit_rank or (parent[0] if parent else group_rank() or environment_rank())

    def _checked_rank_and_world_size(self, caller: Caller) -> tuple[int, int]:
        """Return the rank and the world size, and raise an error if the pass would be empty on every rank."""
        rank, world_size = self._rank_and_world_size(caller)
        if not self._order.epochs_on_rank(0, world_size):
            raise BidsdlError(
                f"{pluralize(self._order.n_epochs, 'epoch')} cannot be shared by {world_size} ranks. Use fewer ranks."
            )
        return rank, world_size

    def _compare_ranks(
        self, occasion: str, pass_index: int = 0, position: list[int] | None = None, n_workers: int = 1
    ) -> None:
        """Warn if the ranks disagree on anything that decides how they divide a pass."""
        ranks = group_rank()
        if not ranks or ranks[1] == 1 or self._explicit_rank not in (None, ranks):
            return
        if self._order.varies or self._is_balanced:
            facts = {
                "seed": self._seed,
                "selection": self._fingerprint[:8],
                "pass": pass_index if self._order.varies else 0,
                "position": position or [],
                "number of workers": n_workers if self._shuffle else 1,
            }
            # One rank may start the same pass twice, to look at it first.
            if self._compared.get(occasion) != facts:
                self._compared = self._compared | {occasion: facts}
                compare_with_other_ranks(f"{occasion}/{len(self._source)}/{self._split}", facts)

    def _follow_accelerate(self, number: int, accelerate: AcceleratePass) -> None:
        """Start the pass of a prepared loader, or say why it would not be exact."""
        _, n_ranks = group_rank() or environment_rank()
        fix = (
            "Use bidsdl.loader without passing it to accelerator.prepare, since it divides each pass among the ranks "
            "by itself, and move its batches to accelerator.device."
        )
        if self._loader_is_resuming:
            raise BidsdlError(f"accelerate rebuilds a loader, and so ignores the state that was loaded. {fix}")
        if n_ranks > 1 and accelerate.is_stateful and (accelerate.dispatches or self._order.varies):
            raise BidsdlError(
                f"With several ranks, use_stateful_dataloader cannot resume a stream exactly. {fix} "
                "accelerator.register_for_checkpointing(loader) then saves its position."
            )
        multiple = n_ranks if accelerate.dispatches else n_ranks * accelerate.batch_size
        if n_ranks > 1 and not accelerate.drops_last and (n_repeated := -self._order.n_epochs % multiple):
            warn(
                f"accelerate repeats {pluralize(n_repeated, 'epoch')} in each pass, to give every rank a last batch of "
                f"the same size. {fix}"
            )
        self._is_read_by_accelerate = True
        pass_index = self._passes.follow(number, accelerate.skips)
        if not accelerate.dispatches:
            self._compare_ranks("accelerate", pass_index)


class _EpochIterator:
    """One worker's part of a pass. torchdata's `StatefulDataLoader` saves and restores its state."""

    def __init__(self, stream: EpochStream) -> None:
        self._stream = stream
        self._caller = caller = stream._caller()
        self._rank, self._world_size = stream._checked_rank_and_world_size(caller)
        info = get_worker_info()
        self._worker, self._n_workers = (info.id, info.num_workers) if info else (0, 1)
        # Lightning does not skip the batches that a plain DataLoader gave before a checkpoint.
        is_first = not stream._passes.is_reused_worker
        self._n_restored = caller.trainer.n_restored if caller.trainer and is_first else 0
        trainer_pass = caller.trainer.pass_index if caller.trainer else None
        self._pass_index, follows_trainer = stream._passes.next_pass(trainer_pass)
        # Lightning starts some passes twice, and evaluation needs no new order.
        self._may_repeat = follows_trainer or (caller.is_lightning and not caller.trainer)
        self._batch_size: int | None = None
        self._n_yielded = self._n_at_check = 0
        self._pairs: Iterator[tuple[torch.Tensor, Target]] | None = None

    def __iter__(self) -> "_EpochIterator":
        return self

    def __next__(self) -> tuple[torch.Tensor, Target]:
        if self._pairs is None:
            self._pairs = self._start()
        pair = next(self._pairs)
        self._n_yielded += 1
        if self._n_yielded == self._n_at_check and not self._caller.is_accelerate:
            self._stream._compare_ranks("pass", self._pass_index)
        return pair

    def close(self) -> None:
        """Stop fetching, as a generator's `close` does."""
        self._pairs = iter(())

    def state_dict(self) -> dict[str, Any]:
        return {
            "epochs": self._stream._fingerprint,
            "pass": self._pass_index,
            "ranks": self._world_size,
            "workers": self._n_workers,
            "worker": self._worker,
            "batch_size": self._batch_size,
            "yielded": self._n_yielded,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["epochs"] != self._stream._fingerprint:
            raise BidsdlError(OTHER_EPOCHS)
        if (state["ranks"], state["workers"]) != (self._world_size, self._n_workers):
            raise _layout_error()
        self._pass_index, self._batch_size, self._n_yielded = state["pass"], state["batch_size"], state["yielded"]
        self._pairs, self._may_repeat, self._n_restored = None, True, 0
        self._worker = state["worker"]
        self._stream._passes.resume(self._pass_index)

    def _start(self) -> Iterator[tuple[torch.Tensor, Target]]:
        stream, order = self._stream, self._stream._order
        if self._worker == 0 and stream._passes.start(self._pass_index) and order.varies and not self._may_repeat:
            warn(
                "This pass has the same order as the last one. Call set_epoch(n) before each pass, or use "
                "bidsdl.loader."
            )
        # Workers get whole batches, so that only the last batch is short, and `len` of the DataLoader is true.
        batch_size, drop_last = find_batching()
        if self._n_yielded and self._n_workers > 1 and batch_size != self._batch_size:
            raise _layout_error()
        self._batch_size = batch_size
        layout = WorkerLayout(self._world_size, self._n_workers, batch_size)
        if self._caller.trainer and batch_size:
            rounding = math.floor if drop_last else math.ceil
            sizes = (order.epochs_on_rank(rank, self._world_size) for rank in (0, self._world_size - 1))
            if len({rounding(size / batch_size) for size in sizes}) > 1:
                raise BidsdlError(f"{UNEVEN_BATCHES} Add shuffle=True, or use bidsdl.loader with drop_last=True.")
            if self._n_restored:
                # A DataLoader always starts with worker 0, which therefore takes the schedule that is next.
                self._worker = (self._worker + self._n_restored) % self._n_workers
                self._n_yielded = PassProgress(layout, self._n_restored).consumed_from(self._worker)
        schedule = order.worker_schedules(self._pass_index, layout, self._rank)[self._worker]
        n_before_check = BATCHES_BEFORE_CHECK * (batch_size or _INTERNAL_BATCH_SIZE)
        self._n_at_check = min(self._n_yielded + n_before_check, len(schedule.rows))
        avoid = np.sort(schedule.rows[: self._n_yielded]) if self._n_yielded else None
        schedule = schedule.skip(self._n_yielded)
        batches = stream._iter_batches(schedule, _INTERNAL_BATCH_SIZE, self._n_workers, avoid, as_pairs=True)
        return chain.from_iterable(batches)


def _layout_error() -> BidsdlError:
    return BidsdlError(
        "The state was saved with another batch size, or with other numbers of ranks or workers. Use the same ones, "
        "or use bidsdl.loader, whose state can be resumed with any."
    )

"""`loader`: a `DataLoader` that moves on to the next pass by itself, and can resume in the middle of a pass."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, default_collate, get_worker_info

from bidsdl.core.arguments import check_keywords
from bidsdl.errors import BidsdlError, warn
from bidsdl.store.reader import StoreReader
from bidsdl.stream.base import Target, check_integer
from bidsdl.stream.frameworks import Caller, TrainerPosition, find_caller
from bidsdl.stream.iterable import OPTIONS, OTHER_EPOCHS, UNEVEN_BATCHES, EpochStream
from bidsdl.stream.order import PassProgress, WorkerLayout
from bidsdl.stream.ranks import BATCHES_BEFORE_CHECK
from bidsdl.stream.sources.base import EpochSource
from bidsdl.stream.sources.opening import Stores
from bidsdl.stream.state import LoaderState

_WORKER_OPTIONS = (
    "pin_memory",
    "pin_memory_device",
    "prefetch_factor",
    "persistent_workers",
    "multiprocessing_context",
    "worker_init_fn",
    "timeout",
)
TORCH_OPTIONS = (*_WORKER_OPTIONS, "drop_last", "collate_fn", "generator", "in_order", "sampler", "batch_sampler")


def loader(store: Stores | EpochSource, *, batch_size: int = 70, num_workers: int = 0, **options: Any) -> "Loader":
    """Create a `DataLoader` that streams batches of epochs from a store.

    Each loop over the loader is one pass, and with `shuffle=True` each pass has a new order. Under DDP, the ranks
    share each pass. `state_dict` and `load_state_dict` let you resume in the middle of a pass.

    Args:
        store: Path or URL of the store, or an open `Store`. A list of them is pooled into one stream.
        batch_size: Number of epochs in a batch on each rank. Only the last batch of a pass can be smaller.
        num_workers: Number of `DataLoader` worker processes. 0 loads data in the main process. Epochs are fetched on
            threads in either case, so workers help only if `transform` is slow.
        **options: Any argument of `EpochStream`: `split`, `target`, `where`, `balance`, `balance_unit`, `channels`,
            `normalize`, `transform`, `shuffle`, `seed`, `rank`, `world_size`, `storage_options`, `cache` and
            `cache_size`, and also `balance_each_pass`, `weights`, `window`, `stride` and `jitter`.
            These work as in `DataLoader`: `drop_last`, `collate_fn`,
            `persistent_workers`, `pin_memory`, `prefetch_factor`, `multiprocessing_context`, `worker_init_fn` and
            `timeout`. A `generator` seeds the workers, and its initial seed is the default `seed`.

    Returns:
        A `DataLoader` of `(x, y)` batches. `x` is float32 [epoch, channel, time], in µV unless it is normalized. `y`
        holds int64 class numbers or the values of a numeric column, and is a dict for a list of targets. The
        loader's `stream` attribute has the `classes`, `channels` and `index`.

    Raises:
        BidsdlError: If the store cannot be opened, an option is invalid, or no epoch passes the filters.
        TypeError: If the name of an option is unknown.

    Examples:
        >>> batches = bidsdl.loader("rest.bidsdl", batch_size=16, shuffle=True)
        >>> [len(y) for x, y in batches]
        [16, 11]
        >>> batches.stream.classes
        ['open', 'closed']
    """
    check_keywords(options, ("batch_size", "num_workers", *OPTIONS, *TORCH_OPTIONS))
    batch_size = check_integer("batch_size", batch_size, minimum=1)
    num_workers = check_integer("num_workers", num_workers)
    torch_options = {name: options.pop(name) for name in TORCH_OPTIONS if name in options}
    if not torch_options.pop("in_order", True):
        raise BidsdlError(
            "in_order=False would make the order depend on timing, so that a pass could not be resumed. Leave it out, "
            "or use DataLoader(bidsdl.EpochStream(...), in_order=False)."
        )
    for name in ("sampler", "batch_sampler"):
        if torch_options.pop(name, None) is not None:
            raise BidsdlError(
                f"A stream chooses its own order, so it takes no {name}. Use shuffle, where and balance instead, or "
                f"DataLoader(bidsdl.EpochDataset(...), {name}=...). No DistributedSampler is needed."
            )
    if (generator := torch_options.get("generator")) is not None:
        if not isinstance(generator, torch.Generator):
            raise BidsdlError(f"generator must be a torch.Generator, not {generator!r}. Give a number as seed instead.")
        options.setdefault("seed", generator.initial_seed())
    return Loader(EpochStream(store, **options), batch_size, num_workers=num_workers, **torch_options)


@dataclass
class _RemainingBatches(IterableDataset[Any]):
    """The batches that remain of one pass on one rank. Each worker gets a copy when it starts."""

    stream: EpochStream
    pass_index: int
    rank: int
    progress: tuple[PassProgress, ...]
    """The last entry belongs to the current worker layout."""
    drop_last: bool
    collate_fn: Callable[[list[Any]], Any] | None
    later_pass: torch.Tensor | None
    """In shared memory, the whole pass that persistent workers are to yield when they are started again."""
    was_started: bool = False
    process: int = field(default_factory=os.getpid)

    def __iter__(self) -> Iterator[Any]:
        order, layout = self.stream._order, self.progress[-1].layout
        pass_index, progress = self.pass_index, self.progress
        if self.was_started and self.later_pass is not None:
            pass_index, progress = int(self.later_pass), (PassProgress(layout, 0),)
        self.was_started = True

        completed, current = progress[:-1], progress[-1]
        # A DataLoader always starts with worker 0, so after resuming, that worker takes the schedule that is next.
        worker_info = get_worker_info()
        worker = ((worker_info.id if worker_info else 0) + current.n_batches) % layout.n_workers
        schedule = order.worker_schedules(pass_index, layout, self.rank, completed)[worker]
        batch_size = layout.batch_size or 1
        if self.drop_last:
            n_epochs = len(order.remaining_rows(pass_index, completed))
            full_batches = PassProgress(layout, n_epochs // layout.world_size // batch_size)
            schedule = schedule.take(full_batches.consumed_from(worker))
        schedule = schedule.skip(current.consumed_from(worker))

        consumed = None
        if completed or current.n_batches:
            remaining_rows = order.remaining_rows(pass_index, progress)
            consumed = np.setdiff1d(order.pass_rows(pass_index), remaining_rows, assume_unique=True)
        collate = self.collate_fn
        batches = self.stream._iter_batches(schedule, batch_size, layout.n_workers, consumed, as_pairs=bool(collate))
        return map(collate, batches) if collate else batches


def _unchanged(batch: Any) -> Any:
    return batch


class Loader(DataLoader[tuple[torch.Tensor, Target]]):
    """A resumable `DataLoader` of `(x, y)` batches. Create one with `bidsdl.loader`.

    Attributes:
        stream: The underlying `EpochStream`, which has the `classes`, `channels` and `index`.

    Examples:
        >>> batches = bidsdl.loader("rest.bidsdl", batch_size=16)
        >>> len(batches), batches.stream.classes
        (2, ['open', 'closed'])
    """

    # Frameworks rebuild a loader from its attributes, so these are those of the equivalent plain DataLoader: `dataset`
    # yields single epochs. Iterating uses a second DataLoader instead, over whole batches, which is faster.
    def __init__(self, dataset: EpochStream, batch_size: int = 1, **options: Any) -> None:
        super().__init__(dataset, batch_size, **options)
        self.stream = dataset
        self._batch_size = batch_size
        self._pass_index = 0
        self._progress: tuple[PassProgress, ...] = ()
        self._pass_started = False
        self._is_pass_chosen = False
        # Whether the passes that were counted so far belong to the training, and not to a look at the data before it.
        self._is_in_training = False
        self._persistent: tuple[DataLoader[Any], _RemainingBatches] | None = None
        self._n_loops = 0

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_persistent": None, "_iterator": None}

    def __len__(self) -> int:
        """Return the number of batches that this rank gets in a whole pass."""
        return self._count_batches(*self.stream._rank_and_world_size(find_caller()))

    def __iter__(self) -> Iterator[tuple[torch.Tensor, Target]]:  # type: ignore[override]
        """Start the next pass, or continue the pass of a state that was just loaded."""
        caller = find_caller()
        return self._start_when_needed() if caller.trainer else self._start(caller)

    def set_epoch(self, number: int) -> None:
        """Set the index of the next pass. This is optional, because the loader counts passes by itself.

        If a state from the middle of that same pass was just loaded, the pass still resumes where it stopped.

        Args:
            number: Index of the pass, from 0. The same index and seed always give the same order.

        Raises:
            BidsdlError: If `number` is not a non-negative integer.

        Examples:
            >>> batches = bidsdl.loader("rest.bidsdl", target="row", shuffle=True)
            >>> first = [rows.tolist() for x, rows in batches]
            >>> batches.set_epoch(0)
            >>> [rows.tolist() for x, rows in batches] == first
            True
        """
        number = check_integer("The pass number", number)
        if number != self._pass_index or self._pass_started:
            self._move_to(number)
        self._is_pass_chosen = True

    def state_dict(self) -> dict[str, Any]:
        """Return the loader's position, to be saved in a checkpoint.

        Returns:
            A dict of plain values that JSON can hold. The state of any one rank can be loaded on all ranks.

        Raises:
            BidsdlError: If the batches come from the copy that accelerate's `prepare` made of this loader.

        Examples:
            >>> batches = bidsdl.loader("rest.bidsdl")
            >>> for x, y in batches:
            ...     pass
            >>> batches.state_dict()["pass"]
            1
        """
        if self.stream._is_read_by_accelerate:
            raise BidsdlError(
                "accelerate has rebuilt this loader, so it does not know how far the pass has come. Do not pass it to "
                "accelerator.prepare, or resume the prepared loader with set_epoch and skip_first_batches."
            )
        n_store_epochs = len(self.stream._source)
        return LoaderState(
            self.stream._fingerprint, n_store_epochs, self._pass_index, self._nonempty_progress()
        ).to_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore a saved position, so that the next loop yields only the epochs that remained in that pass.

        The batch size and the numbers of workers and ranks may differ from those of the loader that saved the state.

        Args:
            state: A dict that `state_dict` returned.

        Raises:
            BidsdlError: If `state` is not a loader state, was saved by a newer version of bidsdl, or was saved with
                different epochs or with another `shuffle` or `seed`.

        Examples:
            >>> batches = bidsdl.loader("rest.bidsdl", batch_size=10, shuffle=True)
            >>> x, y = next(iter(batches))
            >>> resumed = bidsdl.loader("rest.bidsdl", batch_size=10, shuffle=True)
            >>> resumed.load_state_dict(batches.state_dict())
            >>> [len(y) for x, y in resumed]
            [10, 7]
        """
        saved = LoaderState.from_dict(state)
        if saved.fingerprint != self.stream._fingerprint:
            message = OTHER_EPOCHS
            if isinstance(self.stream._source, StoreReader) and saved.n_store_epochs < len(self.stream._source):
                message += f' The store was smaller then. If it has grown, add "row<{saved.n_store_epochs}" to where.'
            raise BidsdlError(message)
        self._move_to(saved.pass_index, saved.progress)
        self._is_in_training = True

    def _move_to(self, pass_index: int, progress: tuple[PassProgress, ...] = ()) -> None:
        self._pass_index, self._progress = pass_index, progress
        self._pass_started = self._is_pass_chosen = False
        # A framework that rebuilds this loader reads the stream directly.
        self.stream._passes.choose(pass_index)
        self.stream._loader_is_resuming = bool(progress)

    def _nonempty_progress(self) -> tuple[PassProgress, ...]:
        return tuple(entry for entry in self._progress if entry.n_batches)

    def _count_batches(self, rank: int, world_size: int) -> int:
        order = self.stream._order
        if self.drop_last:
            return order.n_epochs // world_size // self._batch_size
        return math.ceil(order.epochs_on_rank(rank, world_size) / self._batch_size)

    def _start_when_needed(self) -> Iterator[Any]:
        """Wait for the first request, because Lightning makes its iterator before it knows which pass comes next."""
        yield from self._start(find_caller())

    def _start(self, caller: Caller) -> Iterator[Any]:
        rank, world_size = self.stream._checked_rank_and_world_size(caller)
        layout = WorkerLayout(world_size, max(self.num_workers, 1), self._batch_size)
        if not self._count_batches(0, world_size):
            raise BidsdlError(
                f"drop_last leaves no batch: a rank has fewer than {self._batch_size:,} epochs. Lower batch_size."
            )
        if caller.trainer:
            self._follow_trainer(caller.trainer, layout)
        elif self._pass_started:
            self._move_to(self._pass_index + 1)
        self._is_pass_chosen = self.stream._is_read_by_accelerate = False

        progress = self._nonempty_progress()
        if not progress or progress[-1].layout != layout:
            progress = (*progress, PassProgress(layout, 0))
        self._progress = progress
        self._n_loops += 1
        batches = iter(self._batch_loader(rank, progress))
        # DataLoader keeps its persistent workers here. Lightning stops them after a fit, and sets this to None.
        self._iterator = batches if self.persistent_workers else None
        return self._track_progress(batches, progress, self._count_batches(rank, world_size), self._n_loops)

    def _follow_trainer(self, trainer: TrainerPosition, layout: WorkerLayout) -> None:
        """Move to Lightning's pass. It restores no state at the end of a pass, and may make new loaders."""
        if self._count_batches(0, layout.world_size) != self._count_batches(layout.world_size - 1, layout.world_size):
            raise BidsdlError(f"{UNEVEN_BATCHES} Add shuffle=True or drop_last=True.")
        progress = self._nonempty_progress()
        if progress and not self._pass_started and (trainer.n_batches or not trainer.is_resumed):
            self._resume_with_trainer(trainer, layout, progress)
        elif not self._is_pass_chosen:
            own_pass = self._pass_index + bool(progress) if self._is_in_training else 0
            self._move_to(max(own_pass, trainer.pass_index))
        self._is_in_training = True

    def _resume_with_trainer(
        self, trainer: TrainerPosition, layout: WorkerLayout, progress: tuple[PassProgress, ...]
    ) -> None:
        last = progress[-1]
        if trainer.is_resumed and sum(entry.n_batches for entry in progress) == trainer.n_batches + 1:
            # The checkpoint was written during a step, for example after an exception. Lightning repeats that step.
            self._progress = (*progress[:-1], PassProgress(last.layout, last.n_batches - 1))
        if trainer.is_resumed and (last.layout.world_size, last.layout.batch_size) != (
            layout.world_size,
            layout.batch_size,
        ):
            warn(
                "The checkpoint is from the middle of a pass with another batch size or number of ranks. Lightning "
                "counts in batches, so it may cut this pass short or skip its validation. To avoid that, resume from "
                "a checkpoint at the end of a pass."
            )

    def _batch_loader(self, rank: int, progress: tuple[PassProgress, ...]) -> DataLoader[Any]:
        """Return a DataLoader of the whole batches that remain, reusing persistent workers for a whole pass."""
        n_consumed = sum(entry.n_batches for entry in progress)
        if self._persistent and self._iterator is not None and not n_consumed:
            batches, remaining = self._persistent
            is_same = (remaining.process, remaining.rank, remaining.progress[-1].layout) == (
                os.getpid(),
                rank,
                progress[-1].layout,
            )
            if is_same and remaining.later_pass is not None:
                remaining.later_pass.fill_(self._pass_index)
                return batches

        generator = self.generator
        if generator is None:
            # DataLoader seeds its workers from this generator, so PyTorch's global random state is not touched.
            seeds = np.random.SeedSequence([self.stream._order.seed, self._pass_index, rank, n_consumed])
            generator = torch.Generator().manual_seed(int(seeds.generate_state(1)[0]))
        collate_fn = None if self.collate_fn is default_collate else self.collate_fn
        later_pass = torch.tensor(self._pass_index).share_memory_() if self.persistent_workers else None
        remaining = _RemainingBatches(
            self.stream, self._pass_index, rank, progress, self.drop_last, collate_fn, later_pass
        )
        options = {name: getattr(self, name) for name in _WORKER_OPTIONS}
        batches = DataLoader(
            remaining, None, num_workers=self.num_workers, collate_fn=_unchanged, generator=generator, **options
        )
        self._persistent = (batches, remaining) if self.persistent_workers else None
        return batches

    def _track_progress(
        self, batches: Iterator[Any], progress: tuple[PassProgress, ...], n_batches: int, loop: int
    ) -> Iterator[Any]:
        """Yield the batches and count them, and move on to the next pass after the last one.

        Once a newer iterator or a loaded state has replaced `self._progress`, this iterator still yields its batches,
        but no longer changes the loader's position.
        """
        pass_index, position = self._pass_index, [entry.n_batches for entry in progress if entry.n_batches]
        n_before_check = max(min(BATCHES_BEFORE_CHECK, n_batches - sum(position)), 1)
        self._check_is_latest(loop)
        for count, batch in enumerate(batches, 1):
            if self._progress is progress:
                current = progress[-1]
                progress = (*progress[:-1], PassProgress(current.layout, current.n_batches + 1))
                self._progress = progress
                self._pass_started = True
            if count == n_before_check:
                self.stream._compare_ranks("pass", pass_index, position, progress[-1].layout.n_workers)
            yield batch
            self._check_is_latest(loop)
        if self._progress is progress:
            self._move_to(self._pass_index + 1)

    def _check_is_latest(self, loop: int) -> None:
        if self.persistent_workers and loop != self._n_loops:
            raise BidsdlError(
                "Persistent workers serve one loop at a time, and a newer loop over this loader has started. Create a "
                "second loader for it, or leave out persistent_workers."
            )

"""`loader`: a `DataLoader` that moves on to the next pass by itself, and can resume in the middle of a pass."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from bidsdl.core.arguments import check_keywords
from bidsdl.errors import BidsdlError
from bidsdl.store.api import Store
from bidsdl.stream.base import Target, check_integer
from bidsdl.stream.iterable import OPTIONS, EpochStream
from bidsdl.stream.order import PassProgress, WorkerLayout
from bidsdl.stream.source import EpochSource
from bidsdl.stream.state import LoaderState, compute_fingerprint

TORCH_OPTIONS = ("pin_memory", "prefetch_factor", "multiprocessing_context", "worker_init_fn", "timeout")


def loader(
    store: str | Path | Store | EpochSource, *, batch_size: int = 70, num_workers: int = 0, **options: Any
) -> "Loader":
    """Create a `DataLoader` that streams batches of epochs from a store.

    Each loop over the loader is one pass, and with `shuffle=True` each pass has a new order. Under DDP, the ranks
    share each pass. `state_dict` and `load_state_dict` let you resume in the middle of a pass.

    Args:
        store: Path or URL of the store, or an open `Store`.
        batch_size: Number of epochs in a batch on each rank. Only the last batch of a pass can be smaller.
        num_workers: Number of `DataLoader` worker processes. 0 loads data in the main process. Epochs are fetched on
            threads in either case, so workers help only if `transform` is slow.
        **options: Any argument of `EpochStream`: `split`, `target`, `where`, `balance`, `balance_unit`, `channels`,
            `normalize`, `transform`, `shuffle`, `seed`, `rank`, `world_size`, `storage_options`, `cache` and
            `cache_size`. These are passed on to `DataLoader`: `pin_memory`, `prefetch_factor`,
            `multiprocessing_context`, `worker_init_fn` and `timeout`.

    Returns:
        A `DataLoader` of `(x, y)` batches. `x` is float32 [epoch, channel, time], in µV unless it is normalized. `y`
        holds int64 class numbers or the values of a numeric column, and is a dict for a list of targets. The
        loader's `stream` attribute has the `classes`, `channels` and `index`.

    Raises:
        BidsdlError: If the store cannot be opened, an option is invalid, or no epoch passes the filters.
        TypeError: If the name of an option is unknown.

    Example:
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
    return Loader(EpochStream(store, **options), batch_size, num_workers, **torch_options)


@dataclass
class _RemainingBatches(IterableDataset[tuple[torch.Tensor, Target]]):
    """The batches that remain of one pass on one rank. Each worker gets a copy when it starts."""

    stream: EpochStream
    pass_index: int = 0
    rank: int = 0
    progress: tuple[PassProgress, ...] = ()
    """The last entry belongs to the current worker layout."""

    def __iter__(self) -> Iterator[tuple[torch.Tensor, Target]]:
        order = self.stream._order
        completed, current = self.progress[:-1], self.progress[-1]
        layout = current.layout
        # A DataLoader always starts with worker 0, so after resuming, that worker takes the schedule that is next.
        worker_info = get_worker_info()
        worker = ((worker_info.id if worker_info else 0) + current.n_batches) % layout.n_workers
        schedule = order.worker_schedules(self.pass_index, layout, self.rank, completed)[worker]
        schedule = schedule.skip(current.consumed_from(worker))

        consumed_rows = None
        if completed or current.n_batches:
            remaining_rows = order.remaining_rows(self.pass_index, self.progress)
            consumed_rows = np.setdiff1d(order.rows, remaining_rows, assume_unique=True)
        return self.stream._iter_batches(schedule, layout.batch_size or 1, layout.n_workers, avoid=consumed_rows)

    def __len__(self) -> int:
        return len(self.stream)


class Loader(DataLoader[tuple[torch.Tensor, Target]]):
    """A resumable `DataLoader` of `(x, y)` batches. Create one with `bidsdl.loader`.

    Attributes:
        stream: The underlying `EpochStream`, which has the `classes`, `channels` and `index`.

    Example:
        >>> batches = bidsdl.loader("rest.bidsdl", batch_size=16)
        >>> len(batches), batches.stream.classes
        (2, ['open', 'closed'])
    """

    def __init__(self, stream: EpochStream, batch_size: int, num_workers: int, **options: Any) -> None:
        self.stream = stream
        self._batch_size = batch_size
        self._remaining = _RemainingBatches(stream)
        self._pass_index = 0
        self._progress: tuple[PassProgress, ...] = ()
        self._pass_started = False
        self._generator = torch.Generator()
        # The dataset yields whole batches, so the automatic batching of DataLoader is turned off.
        super().__init__(
            self._remaining, batch_size=None, num_workers=num_workers, generator=self._generator, **options
        )

    def __len__(self) -> int:
        """Return the number of batches that this rank gets in a whole pass."""
        return math.ceil(len(self.stream) / self._batch_size)

    def __iter__(self) -> Iterator[tuple[torch.Tensor, Target]]:  # type: ignore[override]
        """Start the next pass, or continue the pass of a state that was just loaded."""
        if self._pass_started:
            self.set_epoch(self._pass_index + 1)
        rank, world_size = self.stream._checked_rank_and_world_size()
        layout = WorkerLayout(world_size, max(self.num_workers, 1), self._batch_size)
        progress = self._nonempty_progress()
        if not progress or progress[-1].layout != layout:
            progress = (*progress, PassProgress(layout, 0))
        self._progress = progress
        self._remaining.pass_index = self._pass_index
        self._remaining.rank = rank
        self._remaining.progress = progress

        # DataLoader seeds its workers from this generator, so PyTorch's global random state is not touched.
        n_consumed = sum(entry.n_batches for entry in progress)
        seeds = np.random.SeedSequence([self.stream._order.seed, self._pass_index, rank, n_consumed])
        self._generator.manual_seed(int(seeds.generate_state(1)[0]))
        return self._track_progress(super().__iter__(), progress)

    def set_epoch(self, number: int) -> None:
        """Set the index of the next pass. This is optional, because the loader counts passes by itself.

        If a state from the middle of that same pass was just loaded, the pass still resumes where it stopped.

        Args:
            number: Index of the pass, from 0. The same index and seed always give the same order.

        Raises:
            BidsdlError: If `number` is not a non-negative integer.

        Example:
            >>> batches = bidsdl.loader("rest.bidsdl", target="row", shuffle=True)
            >>> first = [rows.tolist() for x, rows in batches]
            >>> batches.set_epoch(0)
            >>> [rows.tolist() for x, rows in batches] == first
            True
        """
        number = check_integer("The pass number", number)
        if number != self._pass_index or self._pass_started:
            self._pass_index = number
            self._progress = ()
            self._pass_started = False

    def state_dict(self) -> dict[str, Any]:
        """Return the loader's position, to be saved in a checkpoint.

        Returns:
            A dict of plain values that JSON can hold. The state of any one rank can be loaded on all ranks.

        Example:
            >>> batches = bidsdl.loader("rest.bidsdl")
            >>> for x, y in batches:
            ...     pass
            >>> batches.state_dict()["pass"]
            1
        """
        n_store_epochs = len(self.stream._source)
        return LoaderState(self._fingerprint, n_store_epochs, self._pass_index, self._nonempty_progress()).to_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore a saved position, so that the next loop yields only the epochs that remained in that pass.

        The batch size and the numbers of workers and ranks may differ from those of the loader that saved the state.

        Args:
            state: A dict that `state_dict` returned.

        Raises:
            BidsdlError: If `state` is not a loader state, was saved by a newer version of bidsdl, or was saved with
                different epochs or with another `shuffle` or `seed`.

        Example:
            >>> batches = bidsdl.loader("rest.bidsdl", batch_size=10, shuffle=True)
            >>> x, y = next(iter(batches))
            >>> resumed = bidsdl.loader("rest.bidsdl", batch_size=10, shuffle=True)
            >>> resumed.load_state_dict(batches.state_dict())
            >>> [len(y) for x, y in resumed]
            [10, 7]
        """
        saved = LoaderState.from_dict(state)
        if saved.fingerprint != self._fingerprint:
            message = (
                "The state was saved for other epochs or another order. Create the loader with the same store, split, "
                "target, where, balance, shuffle and seed as the one that saved it."
            )
            if saved.n_store_epochs < len(self.stream._source):
                message += f' The store was smaller then. If it has grown, add "row<{saved.n_store_epochs}" to where.'
            raise BidsdlError(message)
        self._pass_index = saved.pass_index
        self._progress = saved.progress
        self._pass_started = False

    @cached_property
    def _fingerprint(self) -> str:
        return compute_fingerprint(self.stream._order, self.stream._source.column("checksum").to_numpy())

    def _nonempty_progress(self) -> tuple[PassProgress, ...]:
        return tuple(entry for entry in self._progress if entry.n_batches)

    def _track_progress(
        self, batches: Iterator[Any], progress: tuple[PassProgress, ...]
    ) -> Iterator[tuple[torch.Tensor, Target]]:
        """Yield the batches and count them, and move on to the next pass after the last one.

        Once a newer iterator or a loaded state has replaced `self._progress`, this iterator still yields its batches,
        but no longer changes the loader's position.
        """
        for x, y in batches:
            if self._progress is progress:
                current = progress[-1]
                progress = (*progress[:-1], PassProgress(current.layout, current.n_batches + 1))
                self._progress = progress
                self._pass_started = True
            yield x, y
        if self._progress is progress:
            self.set_epoch(self._pass_index + 1)

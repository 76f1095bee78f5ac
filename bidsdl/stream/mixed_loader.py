"""`MixedLoader`: shuffled, resumable batches from stores of different shapes, each batch from one store."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from bidsdl.core.formatting import pluralize
from bidsdl.core.shared_array import SharedArray
from bidsdl.errors import BidsdlError, warn
from bidsdl.store.index import factorize
from bidsdl.stream.buffer import iter_buffered_batches
from bidsdl.stream.iterable import OTHER_EPOCHS
from bidsdl.stream.mixed_order import MixedOrder
from bidsdl.stream.order import Order, PassProgress, WorkerLayout, mean_run_length
from bidsdl.stream.sources.base import epoch_bytes
from bidsdl.stream.sources.mixed_pool import MixedPool
from bidsdl.stream.sources.opening import UniformPart, uniform_parts
from bidsdl.stream.state import LoaderState, compute_fingerprint
from bidsdl.stream.weights import Shares, WeightedDraw, make_shares

RowBatch = tuple[torch.Tensor, torch.Tensor]
"""Epochs [epoch, channel, time] in µV, and the row of each in the pool."""


class MixedLoader:
    """Streams some rows of a `MixedPool` for training. Each loop is one pass, in a new order.

    A pass yields each row once. With several ranks, up to `world_size - 1` rows of each store are dropped, so that
    every rank gets the same number of batches. A state can be resumed with any batch size, ranks and workers.

    Args:
        pool: The stores.
        rows: The rows to stream, in ascending order.
        batch_size: Number of epochs in a batch on each rank. The last batch of each store can be smaller.
        seed: Random seed for the order. It must be the same on every rank.
        weights: Each store's share of a pass, as in `loader`. Its epochs are repeated or sampled to fit.
        rank: Rank of this process.
        world_size: Number of ranks.
        num_workers: Number of DataLoader worker processes, which all stores share.
        **worker_options: Further arguments for the DataLoader, such as `worker_init_fn`.
    """

    def __init__(
        self,
        pool: MixedPool,
        rows: np.ndarray,
        *,
        batch_size: int,
        seed: int = 0,
        weights: Sequence[float] | None = None,
        rank: int = 0,
        world_size: int = 1,
        num_workers: int = 0,
        **worker_options: Any,
    ) -> None:
        self.num_workers = num_workers
        self._worker_options, self._rank, self._n_pool_rows = worker_options, rank, len(pool)
        self._layout = WorkerLayout(world_size, max(num_workers, 1), batch_size)
        counts = _epochs_per_pass(pool, rows, weights, seed)
        self._parts = [part for part in uniform_parts(pool, rows) if counts[part.first_row]]
        self._order = MixedOrder(_make_orders(self._parts, counts, seed), seed)
        self._check_sizes()
        fingerprints = (
            f"{order.n_epochs} {compute_fingerprint(order, part.source.column('checksum').to_numpy())}"
            for order, part in zip(self._order.stores, self._parts, strict=True)
        )
        self._fingerprint = hashlib.sha256(" ".join(fingerprints).encode()).hexdigest()
        self._pass_index = 0
        self._progress: tuple[PassProgress, ...] = ()

    def __len__(self) -> int:
        """Return the number of batches that every rank gets in a whole pass."""
        return self._order.count_batches(self._layout)

    def __iter__(self) -> Iterator[RowBatch]:
        """Yield the batches that remain of the current pass, and then move on to the next pass."""
        progress = self._progress
        if not progress or progress[-1].layout != self._layout:
            progress = (*progress, PassProgress(self._layout, 0))
        remaining = _RemainingBatches(self._parts, self._order, self._pass_index, self._rank, progress)
        # With a generator of its own, the DataLoader does not touch PyTorch's global random state.
        batches = DataLoader(
            remaining, None, num_workers=self.num_workers, generator=torch.Generator(), **self._worker_options
        )
        return self._track_progress(iter(batches), progress)

    def state_dict(self) -> dict[str, Any]:
        """Return the loader's position, which is the same on all ranks."""
        return LoaderState(self._fingerprint, self._n_pool_rows, self._pass_index, self._progress).to_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore a saved position, so that the next loop yields only the epochs that remained in that pass."""
        saved = LoaderState.from_dict(state)
        if saved.fingerprint != self._fingerprint:
            raise BidsdlError(OTHER_EPOCHS)
        self._pass_index, self._progress = saved.pass_index, saved.progress

    def _track_progress(self, batches: Iterator[Any], progress: tuple[PassProgress, ...]) -> Iterator[RowBatch]:
        for n_batches, (x, rows) in enumerate(batches, progress[-1].n_batches + 1):
            self._progress = (*progress[:-1], PassProgress(self._layout, n_batches))
            yield x, rows
        self._pass_index, self._progress = self._pass_index + 1, ()

    def _check_sizes(self) -> None:
        world_size = self._layout.world_size
        if not len(self):
            raise BidsdlError(f"No store has enough epochs to be shared by {world_size} ranks. Use fewer ranks.")
        for part, order in zip(self._parts, self._order.stores, strict=True):
            if order.n_epochs < world_size:
                warn(
                    f"Leaving out {part.source.url}: its {pluralize(order.n_epochs, 'epoch')} cannot be shared by "
                    f"{world_size} ranks. Use fewer ranks."
                )


def _epochs_per_pass(pool: MixedPool, rows: np.ndarray, weights: Sequence[float] | None, seed: int) -> dict[int, int]:
    """Return the number of epochs that each store gives to a pass, by the store's first row."""
    if weights is not None:
        shares = make_shares(weights, [store.url for store in pool.stores], pool.bounds, rows, seed)
        rows = shares.draw(rows, 0) % len(pool)
    return dict(zip(pool.bounds.tolist(), np.histogram(rows, pool.bounds)[0].tolist(), strict=False))


def _make_orders(parts: list[UniformPart], counts: dict[int, int], seed: int) -> tuple[Order, ...]:
    """Return the order of each store. Their shuffle buffers together take the memory of a single store's."""
    total_bytes = sum(counts[part.first_row] * epoch_bytes(part.source) for part in parts)
    orders = []
    for source, rows, first_row in parts:
        count, draw = counts[first_row], None
        if count != len(rows):
            draw = WeightedDraw(Shares((1.0,), (0, len(source)), count, seed), SharedArray(rows), None)
        epochs_per_subject = mean_run_length(factorize(source.column("subject"))[0][rows])
        # Counting its epochs as larger than they are gives a store a buffer in proportion to its share.
        orders.append(Order(rows, True, seed, total_bytes // count, epochs_per_subject, draw))
    return tuple(orders)


@dataclass
class _RemainingBatches(IterableDataset[RowBatch]):
    """The batches that remain of one pass on one rank. Each worker gets a copy when it starts."""

    parts: list[UniformPart]
    order: MixedOrder
    pass_index: int
    rank: int
    progress: tuple[PassProgress, ...]
    """The last entry belongs to the current worker layout."""

    def __iter__(self) -> Iterator[RowBatch]:
        completed, current = self.progress[:-1], self.progress[-1]
        n_workers, worker_info = current.layout.n_workers, get_worker_info()
        # A DataLoader always starts with worker 0, so after resuming, that worker takes the schedule that is next.
        worker = ((worker_info.id if worker_info else 0) + current.n_batches) % n_workers
        schedule = self.order.worker_schedules(self.pass_index, current.layout, self.rank, completed)[worker]
        schedule = schedule.skip(len(range(worker, current.n_batches, n_workers)))
        is_resumed = bool(completed or current.n_batches)
        remaining = self.order.remaining_rows(self.pass_index, self.progress) if is_resumed else None

        with ExitStack() as stack:
            streams = {}
            for store, own in schedule.by_store.items():
                source, rows = self.parts[store].source, self.order.stores[store].pass_rows(self.pass_index)
                consumed = None if remaining is None else np.setdiff1d(rows, remaining[store], assume_unique=True)
                # The stores share the memory for reading ahead, as the workers do.
                n_readers = n_workers * len(schedule.by_store)
                batches = iter_buffered_batches(source, own, schedule.batch_size, n_readers, consumed)
                streams[store] = stack.enter_context(closing(batches))
            for store in schedule.turns.tolist():
                rows, epochs = next(streams[store])
                yield torch.from_numpy(epochs), torch.from_numpy(rows + self.parts[store].first_row)

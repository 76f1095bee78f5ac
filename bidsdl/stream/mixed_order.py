"""The order of a shuffled pass in which each batch comes from one store.

Each store is shuffled and divided among the ranks and workers by its own `Order`. Each worker then spreads the batches
of every store evenly over the pass. At any step all ranks read the same store, so that their steps take equally long.
Saved loader states depend on this order, as they do on `Order`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bidsdl.stream.order import Order, PassProgress, WorkerLayout, WorkerSchedule
from bidsdl.stream.rng import StableRNG

_RNG_KEY = 0x313ED
"""Keeps these random numbers apart from those that shuffle the stores."""


@dataclass(frozen=True)
class MixedSchedule:
    """The batches of one worker in one pass."""

    turns: np.ndarray
    """For each batch, the number of the store that it comes from."""
    by_store: dict[int, WorkerSchedule]
    """The epochs that each store gives, in its own rows. Only its last batch can be short."""
    batch_size: int

    def skip(self, n_batches: int) -> "MixedSchedule":
        """Return the schedule that remains after the first `n_batches` have been yielded."""
        by_store = {store: each.skip(self._n_epochs(store, n_batches)) for store, each in self.by_store.items()}
        return MixedSchedule(self.turns[n_batches:], by_store, self.batch_size)

    def first_rows(self, store: int, n_batches: int) -> np.ndarray:
        """Return the rows that a store gives to the first `n_batches`."""
        return self.by_store[store].rows[: self._n_epochs(store, n_batches)] if store in self.by_store else np.arange(0)

    def _n_epochs(self, store: int, n_batches: int) -> int:
        return int(np.count_nonzero(self.turns[:n_batches] == store)) * self.batch_size


@dataclass(frozen=True)
class MixedOrder:
    """The order of the batches in every pass, for any worker layout."""

    stores: tuple[Order, ...]
    """The shuffled order of each store, over its own rows."""
    seed: int

    def count_batches(self, layout: WorkerLayout) -> int:
        """Return the number of batches that every rank gets in a whole pass."""
        return sum(_count_batches(order.n_epochs, layout) for order in self.stores)

    def worker_schedules(
        self, pass_index: int, layout: WorkerLayout, rank: int, completed: tuple[PassProgress, ...] = ()
    ) -> list[MixedSchedule]:
        """Return a schedule for each worker of a rank, without the epochs consumed under earlier layouts."""
        return self._distribute(self.remaining_rows(pass_index, completed), pass_index, len(completed), layout, rank)

    def remaining_rows(self, pass_index: int, completed: tuple[PassProgress, ...]) -> list[np.ndarray]:
        """Return for each store the rows of a pass that no rank has consumed yet, in ascending order."""
        remaining = [order.pass_rows(pass_index) for order in self.stores]
        for stage, progress in enumerate(completed):
            layout = progress.layout
            workers = [
                (schedule, len(range(worker, progress.n_batches, layout.n_workers)))
                for rank in range(layout.world_size)
                for worker, schedule in enumerate(self._distribute(remaining, pass_index, stage, layout, rank))
            ]
            remaining = [
                np.setdiff1d(rows, np.concatenate([each.first_rows(store, count) for each, count in workers]))
                for store, rows in enumerate(remaining)
            ]
        return remaining

    def _distribute(
        self, rows_by_store: list[np.ndarray], pass_index: int, stage: int, layout: WorkerLayout, rank: int
    ) -> list[MixedSchedule]:
        """Return the schedules of a rank. `stage` counts how often the layout has changed within this pass."""
        by_worker: list[dict[int, WorkerSchedule]] = [{} for _ in range(layout.n_workers)]
        n_batches = 0
        for store, (order, rows) in enumerate(zip(self.stores, rows_by_store, strict=True)):
            if len(rows) < layout.world_size:
                continue
            seed = int(StableRNG(self.seed, _RNG_KEY, store, stage).uniform(1)[0] * 2**53)
            schedules = replace(order, rows=rows, seed=seed, draw=None).worker_schedules(pass_index, layout, rank)
            # A DataLoader asks its workers in turn, so each store starts with the worker after the last one used.
            for turn, schedule in enumerate(schedules, n_batches):
                if len(schedule.rows):
                    by_worker[turn % layout.n_workers][store] = schedule
            n_batches += _count_batches(len(rows), layout)
        return [
            _interleave(own, layout.batch_size or 1, StableRNG(self.seed, _RNG_KEY, pass_index, stage, worker + 1))
            for worker, own in enumerate(by_worker)
        ]


def _count_batches(n_rows: int, layout: WorkerLayout) -> int:
    return math.ceil(n_rows // layout.world_size / (layout.batch_size or 1))


def _interleave(by_store: dict[int, WorkerSchedule], batch_size: int, rng: StableRNG) -> MixedSchedule:
    """Put the k-th of a store's n batches at a random time in the k-th of n equal parts of the pass."""
    counts = [math.ceil(len(schedule.rows) / batch_size) for schedule in by_store.values()]
    times = np.concatenate([[], *((np.arange(count) + rng.uniform(count)) / count for count in counts)])
    turns = np.repeat(np.array(list(by_store), int), np.array(counts, int))
    return MixedSchedule(turns[np.argsort(times, kind="stable")], by_store, batch_size)

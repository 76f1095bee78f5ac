"""The order of a pass, and how it is divided among ranks and workers.

The order is a pure function of the rows, the seed and the index of the pass. Saved loader states depend on it, so any
change to it needs a new `STATE_VERSION`.

A request costs far more than its bytes, so shuffling has two stages. First, the rows are cut into *pieces* of
consecutive epochs, and the pieces are shuffled and divided among the workers. Second, a worker yields each epoch at a
random position within a *window* after the arrival of its piece. The window spans about a hundred subjects, so batches
are mixed nearly as well as by a full shuffle.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Protocol

import numpy as np

from bidsdl.stream.rng import StableRNG

_BUFFER_BYTES = 160 * 2**20
"""The size of one worker's shuffle buffer. With more than two workers, all of them together use twice this."""
_BLOCKS_PER_WINDOW = 110
"""The number of blocks that a window should span. A block of rows ends where its piece or its subject ends.

If subjects have few epochs, their boundaries supply many of the blocks, so pieces can be longer and requests fewer.
"""
_MIN_PIECES_PER_WINDOW = 50
_MIN_PIECE_SIZE = 8
_SORT_ROWS = 2**17
"""Rows are sorted in blocks of about this many, which saves time and memory. The order does not depend on it."""


@dataclass(frozen=True)
class WorkerLayout:
    """The processes that share a pass. The workers of a rank take turns, one batch at a time."""

    world_size: int = 1
    n_workers: int = 1
    """The number of workers on each rank. Loading in the main process counts as one."""
    batch_size: int | None = None
    """None if the caller's own `DataLoader` makes the batches, so that their size is unknown."""


@dataclass(frozen=True)
class WorkerSchedule:
    """The epochs of one worker in one pass."""

    rows: np.ndarray
    """The rows in the order in which they are yielded."""
    pieces: list[np.ndarray]
    """The same rows in the order in which they are fetched. The rows within a piece ascend."""
    arrival: np.ndarray
    """For each of `rows`, its position in the order of fetching."""
    pass_index: int = 0

    def skip(self, count: int) -> "WorkerSchedule":
        """Return the schedule that remains after the first `count` epochs have been yielded."""
        return self._only(slice(count, None))

    def take(self, count: int) -> "WorkerSchedule":
        """Return the schedule of the first `count` epochs."""
        return self._only(slice(count))

    def _only(self, part: slice) -> "WorkerSchedule":
        rows, arrival = self.rows[part], self.arrival[part]
        if len(rows) == len(self.rows):
            return self
        is_kept = np.zeros(len(self.rows), bool)
        is_kept[arrival] = True
        bounds = np.cumsum([0, *map(len, self.pieces)]).tolist()
        masks = (is_kept[start:stop] for start, stop in pairwise(bounds))
        pieces = [piece if mask.all() else piece[mask] for piece, mask in zip(self.pieces, masks, strict=True)]
        return WorkerSchedule(rows, pieces, np.cumsum(is_kept, dtype=arrival.dtype)[arrival] - 1, self.pass_index)


@dataclass(frozen=True)
class PassProgress:
    """The number of batches that each rank has consumed under one worker layout."""

    layout: WorkerLayout
    n_batches: int

    def consumed_from(self, worker: int) -> int:
        """Return the number of epochs consumed from one worker, counting each of its batches as full."""
        worker_batches = len(range(worker, self.n_batches, self.layout.n_workers))
        return worker_batches * (self.layout.batch_size or 1)


class PassDraw(Protocol):
    """Chooses the rows of each pass. It must be picklable, and give the same rows on every rank and machine."""

    def __len__(self) -> int:
        """Return the number of rows in a pass. It never changes, because frameworks ask for the length only once."""

    @property
    def settings(self) -> str:
        """Text that differs between draws that give different rows. It is hashed into loader states."""

    def rows(self, pass_index: int) -> np.ndarray:
        """Return the rows of a pass, in ascending order and without repeats."""


@dataclass(frozen=True)
class Order:
    """The order of the epochs in every pass, for any worker layout."""

    rows: np.ndarray
    """The rows to stream, in ascending order."""
    shuffle: bool
    seed: int
    epoch_bytes: int
    epochs_per_subject: int
    """The typical number of consecutive rows that belong to one subject."""
    draw: PassDraw | None = None
    """Chooses some of `rows` for each pass. Without it, every pass has them all."""

    @property
    def n_epochs(self) -> int:
        """The number of epochs in a pass, on all ranks together."""
        return len(self.rows if self.draw is None else self.draw)

    @property
    def varies(self) -> bool:
        """Whether one pass differs from another."""
        return self.shuffle or self.draw is not None

    def pass_rows(self, pass_index: int) -> np.ndarray:
        """Return the rows of a pass, in ascending order."""
        return self.rows if self.draw is None else self.draw.rows(pass_index)

    def epochs_on_rank(self, rank: int, world_size: int) -> int:
        """Return the number of epochs that a rank gets in a whole pass."""
        n_each, n_left = divmod(self.n_epochs, world_size)
        return n_each + (not self.shuffle and rank < n_left)

    def worker_schedules(
        self, pass_index: int, layout: WorkerLayout, rank: int, completed: tuple[PassProgress, ...] = ()
    ) -> list[WorkerSchedule]:
        """Return a schedule for each worker of a rank, without the epochs consumed under earlier layouts."""
        rows = self.remaining_rows(pass_index, completed)
        schedules = self._distribute(rows, (pass_index, len(completed)), layout, [rank])[0]
        return [replace(schedule, pass_index=pass_index) for schedule in schedules]

    def remaining_rows(self, pass_index: int, completed: tuple[PassProgress, ...]) -> np.ndarray:
        """Return the rows of a pass that no rank has consumed yet, in ascending order."""
        rows = self.pass_rows(pass_index)
        for stage, progress in enumerate(completed):
            layout = progress.layout
            schedules_by_rank = self._distribute(rows, (pass_index, stage), layout, range(layout.world_size))
            consumed = [
                schedule.rows[: progress.consumed_from(worker)]
                for schedules in schedules_by_rank
                for worker, schedule in enumerate(schedules)
            ]
            rows = np.setdiff1d(rows, np.concatenate(consumed), assume_unique=True)
        return rows

    def _distribute(
        self, rows: np.ndarray, rng_key: tuple[int, int], layout: WorkerLayout, ranks: Iterable[int]
    ) -> list[list[WorkerSchedule]]:
        """Divide rows among all workers of a layout, and return the schedules of the given ranks as [rank][worker].

        `rng_key` is the index of the pass, and the number of times that the layout has changed within that pass.
        """
        if not self.shuffle:
            rows_by_rank = np.array_split(rows, layout.world_size)
            return [
                [
                    WorkerSchedule(part, [part], _positions(len(part)))
                    for part in _split_among_workers(rows_by_rank[rank], layout)
                ]
                for rank in ranks
            ]

        rng = StableRNG(self.seed, *rng_key)
        # Every rank must get the same number of batches, or DDP would wait for the missing one forever.
        if n_dropped := len(rows) % layout.world_size:
            rows = np.delete(rows, rng.sample(len(rows), n_dropped))
        rank_size = len(rows) // layout.world_size

        # An epoch waits for half a window on average, so the window is twice as long as the buffer.
        window = max(2 * _BUFFER_BYTES // max(layout.n_workers / 2, 1) // self.epoch_bytes, 1)
        piece_size = self._piece_size(window, rank_size / layout.n_workers)
        # A random offset moves the boundaries between pieces in each pass.
        offset = int(piece_size * rng.uniform(1)[0])
        piece_numbers = np.argsort(rng.permutation(len(rows) // piece_size + 2))
        piece_starts = np.clip(piece_numbers * piece_size - offset, 0, len(rows))
        piece_sizes = np.clip((piece_numbers + 1) * piece_size - offset, 0, len(rows)) - piece_starts
        # The shuffled pieces are laid end to end, and each worker of each rank takes the next part of that sequence.
        sequence_starts = np.cumsum(piece_sizes) - piece_sizes

        worker_bounds = np.cumsum([0, *_worker_sizes(rank_size, layout)])
        schedules_by_rank = []
        for rank in ranks:
            schedules = []
            for worker, (start, stop) in enumerate(pairwise((rank * rank_size + worker_bounds).tolist())):
                firsts = np.clip(start - sequence_starts, 0, piece_sizes) + piece_starts
                stops = np.clip(stop - sequence_starts, 0, piece_sizes) + piece_starts
                spans = np.stack([firsts, stops], axis=1)[firsts < stops].tolist()
                worker_rng = StableRNG(self.seed, *rng_key, rank + 1, worker)
                schedules.append(_shuffle_within_window([rows[a:b] for a, b in spans], window, worker_rng))
            schedules_by_rank.append(schedules)
        return schedules_by_rank

    def _piece_size(self, window: float, epochs_per_worker: float) -> int:
        """Return the largest number of epochs per piece that still mixes the subjects well."""
        span = min(window, epochs_per_worker)
        n_pieces = max(_BLOCKS_PER_WINDOW - span / self.epochs_per_subject, _MIN_PIECES_PER_WINDOW)
        minimum = min(_MIN_PIECE_SIZE, window / _BLOCKS_PER_WINDOW)
        return int(max(span / n_pieces, minimum, 1))


def mean_run_length(values: np.ndarray) -> int:
    """Return the mean length of the runs of equal values, weighting each run by its length."""
    run_ends = np.flatnonzero(values[1:] != values[:-1])
    lengths = np.diff(run_ends, prepend=-1, append=len(values) - 1)
    return int(lengths @ lengths) // len(values)


def _split_among_workers(rows: np.ndarray, layout: WorkerLayout) -> list[np.ndarray]:
    """Give batches to the workers in turn, so that only the last batch of a rank can be short."""
    if layout.batch_size is None:
        return np.array_split(rows, layout.n_workers)
    if layout.n_workers == 1:
        return [rows]
    workers = np.arange(len(rows)) // layout.batch_size % layout.n_workers
    return [rows[workers == worker] for worker in range(layout.n_workers)]


def _worker_sizes(n_rows: int, layout: WorkerLayout) -> list[int]:
    """Return the lengths of the parts that `_split_among_workers` would make."""
    size = layout.batch_size or 1
    n_rounds, n_left = divmod(n_rows, size * layout.n_workers)
    return [n_rounds * size + min(max(n_left - worker * size, 0), size) for worker in range(layout.n_workers)]


def _positions(count: int) -> np.ndarray:
    return np.arange(count, dtype=np.int32 if count < 2**31 else np.int64)


def _shuffle_within_window(pieces: list[np.ndarray], window: float, rng: StableRNG) -> WorkerSchedule:
    """Schedule the rows of pieces by delaying each by up to `window` epochs from the start of its piece."""
    bounds = np.cumsum([0, *map(len, pieces)])
    n_rows = int(bounds[-1])
    rows, arrival = np.empty(n_rows, np.int64), _positions(n_rows)
    # These are the epochs that have arrived but are not scheduled yet: when each is due, its position and its row.
    due, positions, waiting = np.empty(0), np.arange(0), np.arange(0)
    n_scheduled = 0
    blocks = np.searchsorted(bounds, [*range(0, n_rows, max(_SORT_ROWS, 4 * int(window))), n_rows])
    for first, stop in pairwise(np.unique(blocks).tolist()):
        starts = np.repeat(bounds[first:stop], np.diff(bounds[first : stop + 1]))
        due = np.concatenate([due, starts + window * rng.uniform(len(starts))])
        positions = np.concatenate([positions, np.arange(bounds[first], bounds[stop])])
        waiting = np.concatenate([waiting, *pieces[first:stop]])
        # No epoch of a later block is due before that block starts.
        is_due = due < bounds[stop]
        ready = np.flatnonzero(is_due)[_stable_argsort(due[is_due])]
        scheduled = slice(n_scheduled, n_scheduled + len(ready))
        rows[scheduled], arrival[scheduled], n_scheduled = waiting[ready], positions[ready], scheduled.stop
        due, positions, waiting = due[~is_due], positions[~is_due], waiting[~is_due]
    # Once the last piece has arrived, the epochs that are still in the buffer can be shuffled freely.
    if len(waiting):
        first = int(positions[0])
        rng.skip(first)
        last = _stable_argsort(n_rows + rng.uniform(n_rows - first)[positions - first])
        rows[n_scheduled:], arrival[n_scheduled:] = waiting[last], positions[last]
    return WorkerSchedule(rows, pieces, arrival)


def _stable_argsort(values: np.ndarray) -> np.ndarray:
    """Sort stably. The default sort is several times faster, and gives the same result unless values are equal."""
    order = np.argsort(values)
    return order if np.diff(values[order]).all() else np.argsort(values, kind="stable")

"""The order of a pass: a pure function of the rows, the seed and the pass, dealt out to ranks and workers.

A request costs far more than its bytes, so the rows are cut into *pieces* of neighbours, and the pieces are
shuffled. Each worker gets a *lane* of them, and delivers each epoch at a random moment within a *window* after
its piece's turn. The window spans about a hundred subjects, so a batch mixes nearly as well as a perfect shuffle.
"""

from dataclasses import dataclass

import numpy as np

from bidsdl.stream.rng import StableRNG

_WAITING_BYTES = 160 * 2**20
"""The epochs that a worker holds, fetched but not yet due. With over two workers, each holds less."""
_STRETCHES_IN_WINDOW = 110
"""A stretch ends with its piece or its subject. Where subjects are short, pieces can be longer and requests fewer."""
_MIN_PIECES_IN_WINDOW = 50
_SMALLEST_PIECE = 8


@dataclass(frozen=True)
class WorkerLayout:
    """Who shares a pass. A rank's workers take turns, a batch at a time."""

    ranks: int = 1
    workers: int = 1
    batch_size: int | None = None
    """None where batches are made later, of a size that is not known."""


@dataclass(frozen=True)
class WorkerSchedule:
    rows: np.ndarray
    """In the order of delivery."""
    pieces: list[np.ndarray]
    """The same rows in the order of fetching. Each piece's rise."""

    def after(self, count: int) -> "WorkerSchedule":
        """Return what is left when `count` epochs have been delivered."""
        if not count or not self.pieces:
            return self
        wanted = np.isin(np.concatenate(self.pieces), self.rows[count:])
        masks = np.split(wanted, np.cumsum([len(piece) for piece in self.pieces])[:-1])
        return WorkerSchedule(self.rows[count:], [piece[mask] for piece, mask in zip(self.pieces, masks, strict=True)])


@dataclass(frozen=True)
class PassProgress:
    """A part of a pass that one team ran: so many batches on each rank."""

    team: WorkerLayout
    batches: int


@dataclass(frozen=True)
class Order:
    rows: np.ndarray
    """Rising."""
    shuffle: bool
    seed: int
    epoch_bytes: int
    subject_epochs: int
    """How many of the rows in a run typically belong to one subject."""

    def share(self, rank: int, ranks: int) -> int:
        """Return how many epochs a rank gets in a whole pass."""
        return len(self.rows) // ranks if self.shuffle else len(np.array_split(self.rows, ranks)[rank])

    def lanes(
        self, number: int, team: WorkerLayout, rank: int, earlier: tuple[PassProgress, ...] = ()
    ) -> list[WorkerSchedule]:
        """Return the lanes of a rank's workers in pass `number`, for what the earlier legs of that pass left."""
        return self._deal(self.left(number, earlier), (number, len(earlier)), team, [rank])[0]

    def left(self, number: int, legs: tuple[PassProgress, ...]) -> np.ndarray:
        """Return the rows of a pass that these legs did not deliver."""
        rows = self.rows
        for i, leg in enumerate(legs):
            counts = [delivered(leg, worker) for worker in range(leg.team.workers)]
            dealt = self._deal(rows, (number, i), leg.team, list(range(leg.team.ranks)))
            done = [lane.rows[:count] for lanes in dealt for lane, count in zip(lanes, counts, strict=True)]
            rows = np.setdiff1d(rows, np.concatenate(done), assume_unique=True)
        return rows

    def _deal(
        self, rows: np.ndarray, draw: tuple[int, int], team: WorkerLayout, ranks: list[int]
    ) -> list[list[WorkerSchedule]]:
        if not self.shuffle:
            shares = np.array_split(rows, team.ranks)
            return [[WorkerSchedule(own, [own]) for own in _in_turns(shares[rank], team)] for rank in ranks]
        draws = StableRNG(self.seed, *draw)
        # Ranks with unequal numbers of batches would wait for each other for ever.
        if spare := len(rows) % team.ranks:
            rows = np.delete(rows, draws.permutation(len(rows))[:spare])
        share = len(rows) // team.ranks
        window = max(2 * _WAITING_BYTES // max(team.workers / 2, 1) // self.epoch_bytes, 1)
        size = self._piece_size(window, share / team.workers)
        piece = (np.arange(len(rows)) + int(size * draws.uniform(1)[0])) // size
        turn = draws.permutation(len(rows) // size + 2)[piece]
        line = np.argsort(turn, kind="stable")

        ends = np.cumsum([len(own) for own in _in_turns(np.arange(share), team)])
        return [
            [
                _mix(rows[own], turn[own], window, StableRNG(self.seed, *draw, rank + 1, worker))
                for worker, own in enumerate(np.split(line[rank * share : (rank + 1) * share], ends[:-1]))
            ]
            for rank in ranks
        ]

    def _piece_size(self, window: float, lane: float) -> int:
        span = min(window, lane)
        pieces = max(_STRETCHES_IN_WINDOW - span / self.subject_epochs, _MIN_PIECES_IN_WINDOW)
        return int(max(span / pieces, min(_SMALLEST_PIECE, window / _STRETCHES_IN_WINDOW), 1))


def typical_run(values: np.ndarray) -> int:
    """Return the mean length of the run of equal values in which an item lies."""
    lengths = np.diff(np.flatnonzero(values[1:] != values[:-1]), prepend=-1, append=len(values) - 1)
    return int(lengths @ lengths) // len(values)


def delivered(leg: PassProgress, worker: int) -> int:
    """Return the most epochs that a worker delivered in a leg."""
    return len(range(worker, leg.batches, leg.team.workers)) * (leg.team.batch_size or 1)


def _in_turns(rows: np.ndarray, team: WorkerLayout) -> list[np.ndarray]:
    """Deal batches to workers in turn, so that only a rank's very last batch is short."""
    if team.batch_size is None:
        return np.array_split(rows, team.workers)
    worker = np.arange(len(rows)) // team.batch_size % team.workers
    return [rows[worker == each] for each in range(team.workers)]


def _mix(rows: np.ndarray, turn: np.ndarray, window: float, draws: StableRNG) -> WorkerSchedule:
    starts = np.flatnonzero(np.diff(turn, prepend=-1))
    due = np.repeat(starts, np.diff(starts, append=len(rows))) + window * draws.uniform(len(rows))
    # Once the last piece is in, all that is still waiting can come in any order.
    due = np.where(due < len(rows), due, len(rows) + draws.uniform(len(rows)))
    return WorkerSchedule(rows[np.argsort(due, kind="stable")], np.split(rows, starts[1:]))

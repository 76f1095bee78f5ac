"""Holds epochs from when they are fetched until their batch is due."""

from collections.abc import Generator
from contextlib import closing

import numpy as np

from bidsdl.store.fetch import READ_AHEAD, Fetcher
from bidsdl.store.memory import scratch
from bidsdl.stream.order import WorkerSchedule


def in_batches(
    fetcher: Fetcher, lane: WorkerSchedule, size: int, workers: int, avoid: np.ndarray | None = None
) -> Generator[tuple[np.ndarray, np.ndarray], None, None]:
    """Yield a lane's rows and their epochs, as writable bytes [epoch, byte], `size` at a time.

    The epochs wait in the slots of one array, which are used again and again: touching fresh memory for every
    epoch would cost more than fetching it.
    """
    if not len(lane.rows):
        return
    fetch_order = np.concatenate(lane.pieces)
    by_row = np.argsort(fetch_order)
    arrival = by_row[np.searchsorted(fetch_order[by_row], lane.rows)]
    starts = np.arange(0, len(arrival), size)
    needed = np.maximum.accumulate(np.maximum.reduceat(arrival, starts)) + 1
    capacity = min(int((needed - starts).max()) + fetcher.most_epochs, len(arrival))

    slots = scratch(capacity, fetcher.layout.manifest.epoch_bytes, "Lower batch_size.")
    free, slot_of, arrived = list(range(capacity))[::-1], np.empty(len(arrival), int), 0
    with closing(fetcher.fetch(lane.pieces, avoid, READ_AHEAD // workers)) as fetched:
        for start, enough in zip(starts.tolist(), needed.tolist(), strict=True):
            while arrived < enough:
                epochs = next(fetched)
                slot_of[arrived : arrived + len(epochs)] = taken = [free.pop() for _ in range(len(epochs))]
                slots[taken] = epochs
                arrived += len(epochs)
            due = slot_of[arrival[start : start + size]]
            free += due.tolist()
            yield lane.rows[start : start + size], slots.take(due, axis=0)

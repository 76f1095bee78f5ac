"""The shuffle buffer, which holds fetched epochs until their batch is due."""

from collections.abc import Generator
from contextlib import closing

import numpy as np

from bidsdl.store.fetch import READ_AHEAD
from bidsdl.store.memory import scratch
from bidsdl.stream.order import WorkerSchedule
from bidsdl.stream.sources.base import EpochSource, epoch_bytes
from bidsdl.stream.weights import without_repeats


def iter_buffered_batches(
    source: EpochSource, schedule: WorkerSchedule, batch_size: int, n_workers: int, avoid: np.ndarray | None = None
) -> Generator[tuple[np.ndarray, np.ndarray], None, None]:
    """Yield one worker's batches, each as its rows and a new float32 array [epoch, channel, time].

    Fetched epochs wait in the slots of one preallocated array. The slots are reused, because allocating fresh memory
    for every epoch would cost more than fetching it.

    Args:
        source: The source to fetch the epochs from.
        schedule: The order in which to fetch the epochs, and the order in which to yield them.
        batch_size: Number of epochs in each batch but the last.
        n_workers: Number of workers on this rank, which share the memory for reading ahead.
        avoid: Rows that should not be downloaded, as for `EpochSource.fetch`.
    """
    if not len(schedule.rows):
        return
    arrival = schedule.arrival
    # `required[b]` is the number of epochs that must have arrived before batch b is complete.
    batch_starts = np.arange(0, len(arrival), batch_size)
    required = np.maximum.accumulate(np.maximum.reduceat(arrival, batch_starts)) + 1
    capacity = int((required - batch_starts).max())

    memory = scratch(capacity, epoch_bytes(source), "Lower batch_size.")
    slots = memory.view(np.float32).reshape(capacity, len(source.channels), source.n_times)
    free_slots = list(reversed(range(capacity)))
    slot_by_arrival = np.empty(len(arrival), np.min_scalar_type(capacity))
    n_arrived = 0
    chunk = slots[:0]  # The part of the latest chunk that has no slots yet.
    pieces, avoid = without_repeats(schedule.pieces, avoid, len(source))
    with closing(source.fetch(pieces, avoid, READ_AHEAD // n_workers)) as chunks:
        for start, n_required in zip(range(0, len(arrival), batch_size), map(int, required), strict=True):
            while n_arrived < n_required:
                if not len(chunk):
                    chunk = next(chunks)
                count = min(len(chunk), n_required - n_arrived)
                new_slots = [free_slots.pop() for _ in range(count)]
                slots[new_slots] = chunk[:count]
                slot_by_arrival[n_arrived : n_arrived + count] = new_slots
                chunk = chunk[count:]
                n_arrived += count
            batch = slice(start, start + batch_size)
            batch_slots = slot_by_arrival[arrival[batch]]
            free_slots += batch_slots.tolist()
            yield schedule.rows[batch] % len(source), slots.take(batch_slots, axis=0)

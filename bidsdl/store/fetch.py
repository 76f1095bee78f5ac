"""Fetches epochs by range reads, and checks each one against the index."""

import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice

import numpy as np

from bidsdl.errors import CorruptedStoreError, MissingObjectError
from bidsdl.fs.location import CONCURRENT_READS
from bidsdl.fs.retry import stop_retrying_on
from bidsdl.fs.s3_direct import DirectLocation
from bidsdl.store.cache import DiskCache
from bidsdl.store.layouts.base import Layout, checksum
from bidsdl.store.manifest import RESTORE
from bidsdl.store.memory import scratch

READ_AHEAD = 80 * 2**20
_LARGEST_REQUEST = 8 * 2**20
_LARGEST_GAP = 2**19
"""Unwanted bytes between two epochs are read too, up to so many: a further request would cost more."""
_TRIES = 4
"""A proxy can spoil a response that looks complete, so an object is called damaged only after several reads."""


class Fetcher:
    def __init__(
        self, location: DirectLocation, layout: Layout, checksums: np.ndarray, cache: DiskCache | None
    ) -> None:
        self.location, self.layout, self.checksums, self.cache = location, layout, checksums, cache

    @property
    def most_epochs(self) -> int:
        """The most that `fetch` yields at once."""
        return max(_LARGEST_REQUEST // self.layout.manifest.record_bytes, 1)

    def fetch(
        self, pieces: Iterable[np.ndarray], avoid: np.ndarray | None = None, read_ahead: int = READ_AHEAD
    ) -> Generator[np.ndarray, None, None]:
        """Yield the pieces' epochs in the order given, some at a time, as bytes [epoch, byte].

        What is yielded is overwritten once more is asked for: clearing fresh memory costs more than filling it.

        Args:
            pieces: Each one's rows, in rising order.
            avoid: Rows, in rising order, that are not to be read even in passing.
            read_ahead: The most bytes to have under way.
        """
        requests = (request for piece in pieces for request in self._requests(piece, avoid))
        first = list(islice(requests, 2))
        if len(first) < 2:
            yield from (self._epochs(rows, np.empty(self._span(rows), np.uint8)) for rows in first)
            return
        # Requests take turns in a ring. The room for one more makes up for the end that is too short to use.
        record = self.layout.manifest.record_bytes
        ring, place = scratch(read_ahead // record + self.most_epochs, record, "Free some memory.").reshape(-1), 0
        pending: deque[tuple[Future[np.ndarray], int]] = deque()
        ahead, closed = 0, threading.Event()
        threads = 2 if self.location.is_local else CONCURRENT_READS
        pool = ThreadPoolExecutor(threads, "bidsdl-fetch", stop_retrying_on, (closed,))
        try:
            for rows in chain(first, requests):
                size = self._span(rows)
                while pending and (ahead + size > read_ahead or len(pending) >= 4 * CONCURRENT_READS):
                    ahead -= pending[0][1]
                    yield pending.popleft()[0].result()
                place = place if place + size <= len(ring) else 0
                pending.append((pool.submit(self._epochs, rows, ring[place : place + size]), size))
                ahead, place = ahead + size, place + size
            while pending:
                yield pending.popleft()[0].result()
        finally:
            closed.set()
            pool.shutdown(wait=False, cancel_futures=True)

    def _requests(self, rows: np.ndarray, avoid: np.ndarray | None) -> Iterator[np.ndarray]:
        """Split rising rows into the runs that one request each will cover."""
        manifest = self.layout.manifest
        gap = 0 if self.location.is_local else _LARGEST_GAP // manifest.record_bytes
        apart = (np.diff(rows) > gap + 1) | (np.diff(rows // manifest.shard_epochs) != 0)
        if avoid is not None:
            apart |= np.diff(np.searchsorted(avoid, rows)) != 0
        for run in np.split(rows, np.flatnonzero(apart) + 1) if len(rows) else ():
            yield from np.split(run, np.flatnonzero(np.diff((run - run[0]) // self.most_epochs)) + 1)

    def _span(self, rows: np.ndarray) -> int:
        return int(rows[-1] - rows[0] + 1) * self.layout.manifest.record_bytes

    def _epochs(self, rows: np.ndarray, room: np.ndarray) -> np.ndarray:
        if self.cache is None:
            return self._read(rows, room)
        epochs, found = self.cache.get(rows)
        missing = ~(found & self._sound(epochs, rows))
        if missing.any():
            epochs[missing] = fetched = self._read(rows[missing], room)
            self.cache.put(rows[missing], fetched)
        return epochs

    def _sound(self, epochs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.fromiter(map(checksum, epochs), np.uint32, len(rows)) == self.checksums[rows]

    def _read(self, rows: np.ndarray, room: np.ndarray) -> np.ndarray:
        manifest = self.layout.manifest
        record, size = manifest.record_bytes, manifest.epoch_bytes
        shard, place = divmod(int(rows[0]), manifest.shard_epochs)
        name, start = self.layout.shard_name(shard), place * record + self.layout.values_offset
        places = rows - rows[0]
        span, ends = int(places[-1]) + 1, places * record + size
        for _ in range(_TRIES):
            try:
                content = self.location.read_into(name, start, room[: ends[-1]])
            except MissingObjectError:
                raise CorruptedStoreError(f"{self.location.url(name)} is missing. {RESTORE}") from None
            cause, sound = "is cut short at", ends <= len(content)
            if sound.all():
                epochs = np.ndarray((span, size), np.uint8, content, strides=(record, 1))
                epochs = epochs if span == len(rows) else epochs[places]
                cause, sound = "does not match the index's checksum for", self._sound(epochs, rows)
                if sound.all():
                    return epochs
        raise CorruptedStoreError(
            f"{self.location.url(name)} {cause} row {rows[~sound][0]}. If the store was replaced, open it again. "
            f"Otherwise it is damaged. {RESTORE}"
        )

"""Fetches epochs with range requests, and verifies each one against its checksum in the index."""

import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from itertools import chain, islice

import numpy as np

from bidsdl.errors import CorruptedStoreError, MissingObjectError
from bidsdl.fs.location import CONCURRENT_READS
from bidsdl.fs.retry import stop_retrying_on
from bidsdl.fs.s3_direct import DirectLocation
from bidsdl.store.cache import DiskCache
from bidsdl.store.index import StoreIndex
from bidsdl.store.layouts.base import Layout, checksum
from bidsdl.store.manifest import restore_hint
from bidsdl.store.memory import scratch

READ_AHEAD = 80 * 2**20
_MAX_REQUEST_BYTES = 8 * 2**20
_MAX_GAP_BYTES = 2**19
"""A gap of up to this size between two epochs is read and discarded, because a second request would cost more."""
_MAX_PENDING_REQUESTS = 4 * CONCURRENT_READS
_READ_ATTEMPTS = 4
"""A proxy can corrupt a response that looks complete, so a shard counts as corrupted only after several reads."""


class Fetcher:
    """Reads the epochs of one store, in parallel and through an optional disk cache."""

    def __init__(self, location: DirectLocation, layout: Layout, index: StoreIndex, cache: DiskCache | None) -> None:
        self.location = location
        self.layout = layout
        self.index = index
        self.cache = cache

    @property
    def max_request_epochs(self) -> int:
        """The maximum number of epochs in one request, and so in each array that `fetch` yields."""
        return max(_MAX_REQUEST_BYTES // self.layout.manifest.record_bytes, 1)

    def fetch(
        self, pieces: Iterable[np.ndarray], avoid: np.ndarray | None = None, read_ahead: int = READ_AHEAD
    ) -> Generator[np.ndarray, None, None]:
        """Yield epochs in the order of `pieces`, as one array of bytes [epoch, byte] for each request.

        An array is valid only until the next one is taken. Its memory is reused, because allocating new memory
        costs more than filling it.

        Args:
            pieces: Arrays of row numbers, each in ascending order.
            avoid: Row numbers, in ascending order, that must not be read even as a gap between two other rows.
            read_ahead: Maximum number of bytes that have been requested but not yet yielded.
        """
        requests = (request for piece in pieces for request in self.requests(piece, avoid))
        with closing(run_requests(requests, [self], read_ahead)) as chunks:
            for _, chunk in chunks:
                yield chunk

    def decode(self, chunk: np.ndarray) -> np.ndarray:
        """Return fetched bytes [epoch, byte] as float32 [epoch, channel, time]. Only float16 has to be copied."""
        manifest = self.layout.manifest
        samples = chunk.view(manifest.sample_type).astype(np.float32, copy=False)
        return samples.reshape(len(chunk), len(manifest.channels), manifest.n_times)

    def requests(self, rows: np.ndarray, avoid: np.ndarray | None) -> Iterator["Request"]:
        """Split ascending rows into groups that one range request can cover."""
        if not len(rows):
            return
        manifest = self.layout.manifest
        max_gap = 0 if self.location.is_local else _MAX_GAP_BYTES // manifest.record_bytes
        far_apart = np.diff(rows) > max_gap + 1
        in_different_shards = np.diff(rows // manifest.shard_epochs) != 0
        breaks = far_apart | in_different_shards
        if avoid is not None:
            breaks |= np.diff(np.searchsorted(avoid, rows)) != 0
        for run in np.split(rows, np.flatnonzero(breaks) + 1):
            request_numbers = (run - run[0]) // self.max_request_epochs
            for group in np.split(run, np.flatnonzero(np.diff(request_numbers)) + 1):
                yield self, group

    def _request_bytes(self, rows: np.ndarray) -> int:
        return int(rows[-1] - rows[0] + 1) * self.layout.manifest.record_bytes

    def _load(self, rows: np.ndarray, buffer: np.ndarray) -> np.ndarray:
        """Return the epochs of one request, from the cache where possible."""
        if self.cache is None:
            return self._read_from_shard(rows, buffer)
        epochs, is_cached = self.cache.get(rows)
        missing = ~(is_cached & self._matches_checksums(epochs, rows))
        if missing.any():
            fetched = self._read_from_shard(rows[missing], buffer)
            epochs[missing] = fetched
            self.cache.put(rows[missing], fetched)
        return epochs

    def _matches_checksums(self, epochs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.fromiter(map(checksum, epochs), np.uint32, len(rows)) == self.index.checksums[rows]

    def _read_from_shard(self, rows: np.ndarray, buffer: np.ndarray) -> np.ndarray:
        manifest = self.layout.manifest
        record_bytes, epoch_bytes = manifest.record_bytes, manifest.epoch_bytes
        shard, first_record = divmod(int(rows[0]), manifest.shard_epochs)
        name = self.layout.shard_name(shard)
        start = first_record * record_bytes + self.layout.values_offset
        # These are relative to the start of the request.
        records = rows - rows[0]
        n_records = int(records[-1]) + 1
        epoch_ends = records * record_bytes + epoch_bytes
        for _ in range(_READ_ATTEMPTS):
            try:
                content = self.location.read_into(name, start, buffer[: epoch_ends[-1]])
            except MissingObjectError:
                raise CorruptedStoreError(f"{self.location.url(name)} is missing. {restore_hint()}") from None
            intact = epoch_ends <= len(content)
            if not intact.all():
                problem = "is truncated at"
                continue
            epochs = np.ndarray((n_records, epoch_bytes), np.uint8, content, strides=(record_bytes, 1))
            if n_records != len(rows):
                epochs = epochs[records]
            intact = self._matches_checksums(epochs, rows)
            if intact.all():
                return epochs
            problem = "does not match the index's checksum for"
        raise CorruptedStoreError(
            f"{self.location.url(name)} {problem} row {rows[~intact][0]}. If the store was replaced, open it again. "
            f"Otherwise it is corrupted. {restore_hint()}"
        )


Request = tuple[Fetcher, np.ndarray]
"""A store's fetcher, and the rows that one range request covers."""


def run_requests(
    requests: Iterator[Request], fetchers: list[Fetcher], read_ahead: int
) -> Generator[tuple[Fetcher, np.ndarray], None, None]:
    """Make requests to any of `fetchers` on one pool of threads. Yield each one's fetcher and bytes, in order.

    The bytes and `read_ahead` are as in `Fetcher.fetch`.
    """
    first_two = list(islice(requests, 2))
    if len(first_two) < 2:  # A single request needs no threads.
        for fetcher, rows in first_two:
            yield fetcher, fetcher._load(rows, np.empty(fetcher._request_bytes(rows), np.uint8))
        return

    # The requests share a ring buffer. It has space for one extra request, because a request never wraps
    # around, which leaves the end of the buffer unused.
    record_bytes = max(fetcher.layout.manifest.record_bytes for fetcher in fetchers)
    ring_records = -(-(read_ahead + max(_MAX_REQUEST_BYTES, record_bytes)) // record_bytes)
    ring = scratch(ring_records, record_bytes, "Free some memory.").reshape(-1)
    offset = pending_bytes = 0
    pending: deque[tuple[Fetcher, Future[np.ndarray], int]] = deque()
    closed = threading.Event()
    n_threads = 2 if all(fetcher.location.is_local for fetcher in fetchers) else CONCURRENT_READS
    pool = ThreadPoolExecutor(n_threads, "bidsdl-fetch", initializer=stop_retrying_on, initargs=(closed,))
    try:
        for fetcher, rows in chain(first_two, requests):
            size = fetcher._request_bytes(rows)
            while pending and (pending_bytes + size > read_ahead or len(pending) >= _MAX_PENDING_REQUESTS):
                oldest_fetcher, oldest, oldest_size = pending.popleft()
                pending_bytes -= oldest_size
                yield oldest_fetcher, oldest.result()
            if offset + size > len(ring):
                offset = 0
            pending.append((fetcher, pool.submit(fetcher._load, rows, ring[offset : offset + size]), size))
            pending_bytes += size
            offset += size
        while pending:
            oldest_fetcher, oldest, _ = pending.popleft()
            yield oldest_fetcher, oldest.result()
    finally:
        closed.set()
        pool.shutdown(wait=False, cancel_futures=True)

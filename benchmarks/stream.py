"""Streams simulated epochs from a local S3 server with added latency: bidsdl, LitData, webdataset and bare reads.

    python -m benchmarks.stream [--folder DIR] [--part small|pool|capped|large|memory] [--repeats N]

docs/benchmarks.md gives the method, and how to install LitData. The exit status is 1 if a target is missed.
"""

import argparse
import gc
import multiprocessing
import os
import shutil
import statistics
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from litdata.streaming import Cache

import bidsdl
from benchmarks import stream_readers as readers
from benchmarks.stream_readers import BATCH, SHAPE, StoredCopies
from bidsdl.store.api import get_reader
from tests.support import seaweed
from tests.support.proxy import Proxy
from tests.support.stores import make_store, subject_epochs

LATENCY = 0.03
SUBJECTS, EPOCHS_PER_SUBJECT = 200, 85
ZARR, TARS, DATALOADER = "bidsdl.loader, Zarr", "bidsdl.loader, WebDataset", "EpochStream in a DataLoader"
LITDATA, WEBDATASET, BARE = "LitData", "webdataset", "bare 6 MB s3fs reads"
READERS = {
    ZARR: (readers.bidsdl_zarr, (0, 1, 2)),
    TARS: (readers.bidsdl_webdataset, (0, 1, 2)),
    DATALOADER: (readers.bidsdl_in_dataloader, (0, 2)),
    LITDATA: (readers.litdata_loader, (0, 2, 4, 8)),
    WEBDATASET: (readers.webdataset_loader, (2, 4, 8)),
    BARE: (readers.bare_reads, (4, 8, 16, 32)),
}
HALF = "bidsdl.loader, Zarr in float16"
POOL = f"bidsdl.loader, a pool of {readers.POOL_STORES}"
OTHER_READERS = {HALF: (readers.bidsdl_float16, (0,)), POOL: (readers.bidsdl_pool, (0, 1, 2))}
LINK = 100e6
_IMPORTS = ["benchmarks.stream_readers", "bidsdl.stream.loader", "boto3", "obstore.store"]


@dataclass(frozen=True)
class PassResult:
    """The measurements of one pass. `rate` is in epochs per second, and `first_batch` in seconds."""

    rate: float
    first_batch: float
    subjects: float
    """The mean number of distinct subjects in a full batch."""
    memory: float = 0
    """The peak memory of the reader's processes in bytes, minus `imports`, which is their memory after importing."""
    imports: float = 0


def write_copies(server, name, n_epochs, formats):
    """Write any missing copies, with `n_epochs` per subject. The bucket is public, as webdataset uses plain HTTP."""
    root = f"{seaweed.PUBLIC_BUCKET}/{name}"
    for kind in formats:
        if not server.fs.exists(f"{root}/{kind}/bidsdl.json"):
            layout, dtype = ("zarr", kind) if kind == "float16" else (kind, "float32")
            make_store(f"s3://{root}/{kind}", SUBJECTS, n_epochs, SHAPE, layout, server.options, dtype=dtype)
    if not server.fs.exists(f"{root}/litdata/index.json"):
        with tempfile.TemporaryDirectory() as folder:
            cache = Cache(folder, chunk_bytes="64MB")
            epochs = (epoch for subject in range(SUBJECTS) for epoch in subject_epochs(subject, n_epochs, SHAPE))
            for row, epoch in enumerate(epochs):
                cache[row] = (epoch, row)
            cache.done()
            cache.merge()
            for path in sorted(Path(folder).iterdir()):
                server.fs.pipe_file(f"{root}/litdata/{path.name}", path.read_bytes())
    store = bidsdl.open_store(f"s3://{root}/zarr", storage_options=server.options)
    return StoredCopies(root, SUBJECTS, n_epochs, get_reader(store).manifest.shard_epochs)


def write_pool(server, copies):
    """Write any missing stores of a pool that has the same epochs, in the same order, as the single store."""
    n_subjects = copies.subjects // readers.POOL_STORES
    for number, url in enumerate(readers.pool_urls(copies)):
        if not server.fs.exists(f"{url}/bidsdl.json"):

            def epochs_of(subject, count, shape, first=number * n_subjects):
                return subject_epochs(first + subject, count, shape)

            make_store(url, n_subjects, copies.epochs_per_subject, SHAPE, "zarr", server.options, epochs_of)


def _run_timed_pass(name, copies, workers, endpoint, pipe):
    seaweed.isolate(endpoint)
    multiprocessing.set_start_method("fork", force=True)
    gc.collect()  # Otherwise the measurement pays for collecting what the imports left.
    pipe.send(None)
    pipe.recv()
    start, times, batches = time.perf_counter(), [], []
    for rows in (READERS | OTHER_READERS)[name][0](copies, workers):
        times.append(time.perf_counter() - start)
        batches.append(rows)
    if sorted(row for rows in batches for row in rows) != list(range(copies.epochs)):
        raise RuntimeError(f"{name} did not give each epoch once")
    subjects = [len({row // copies.epochs_per_subject for row in rows}) for rows in batches if len(rows) == BATCH]
    pipe.send((copies.epochs / times[-1], times[0], statistics.fmean(subjects or [np.nan])))


def _memory_bytes(process):
    """Return the memory of a process and its workers, with pages that they share counted once."""
    total = 0
    for each in (process, *process.children(recursive=True)):
        with suppress(psutil.Error):
            total += each.memory_full_info().pss
    return total


def one_pass(name, copies, workers, proxy, watch_memory=False):
    """Run a pass in a new process, which has done its imports and nothing else."""
    context = multiprocessing.get_context("spawn" if watch_memory else "forkserver")
    connection, child_connection = context.Pipe()
    child = context.Process(target=_run_timed_pass, args=(name, copies, workers, proxy.endpoint, child_connection))
    child.start()
    child_connection.close()
    connection.recv()
    process = psutil.Process(child.pid)
    peak = imports = _memory_bytes(process) if watch_memory else 0
    connection.send(None)
    while watch_memory and not connection.poll(0.02):
        peak = max(peak, _memory_bytes(process))
    result = PassResult(*connection.recv(), peak - imports, imports)
    child.join()
    return result


def compare_readers(names, copies, proxy, repeats, choices=None):
    """Find each reader's best number of workers, then let the readers take turns. Return the medians."""
    best = {}
    for name in names:
        tried = (choices or {}).get(name, (READERS | OTHER_READERS)[name][1])
        rates = {workers: one_pass(name, copies, workers, proxy).rate for workers in tried}
        best[name] = max(rates, key=rates.get)
        print(f"{name}, by workers:", {workers: round(rate) for workers, rate in rates.items()}, file=sys.stderr)
    rounds = [{name: one_pass(name, copies, best[name], proxy) for name in names} for _ in range(repeats)]
    print(f"\n{copies.epochs:,} epochs of {copies.subjects} subjects, medians of {repeats} passes\n")
    print("| Reader | Workers | Epochs a second | Range | First batch (s) | Subjects in a batch |\n" + "|---" * 6 + "|")
    medians = {}
    for name in names:
        rates, firsts, subjects = zip(
            *((r[name].rate, r[name].first_batch, r[name].subjects) for r in rounds), strict=True
        )
        medians[name] = median = PassResult(*map(statistics.median, (rates, firsts, subjects)))
        batches = "| |" if name == BARE else f"{median.first_batch:.2f} | {median.subjects:.1f} |"
        print(f"| {name} | {best[name]} | {median.rate:,.0f} | {min(rates):,.0f}–{max(rates):,.0f} | {batches}")
    print(flush=True)
    return medians


def perfect_shuffle_subjects(copies):
    """Return how many subjects a batch holds on average when every order is equally likely."""
    taken = np.arange(BATCH)
    return copies.subjects * (
        1 - np.prod((copies.epochs - copies.epochs_per_subject - taken) / (copies.epochs - taken))
    )


def small_part(small, large, proxy, repeats):
    results = compare_readers(list(READERS), small, proxy, repeats)
    return [
        ("Zarr over LitData", results[ZARR].rate / results[LITDATA].rate, 2, np.inf),
        ("Zarr over webdataset", results[ZARR].rate / results[WEBDATASET].rate, 5, np.inf),
        ("Zarr over bare reads", results[ZARR].rate / results[BARE].rate, 0.9, np.inf),
        ("Our WebDataset reader over webdataset", results[TARS].rate / results[WEBDATASET].rate, 3, np.inf),
        ("Seconds to the first batch", results[ZARR].first_batch, 0, 50 * LATENCY),
        (
            "Subjects in a batch over a perfect shuffle's",
            results[ZARR].subjects / perfect_shuffle_subjects(small),
            0.7,
            np.inf,
        ),
    ]


def pool_part(small, large, proxy, repeats):
    results = compare_readers([ZARR, POOL], small, proxy, repeats)
    return [
        ("A pool over one store", results[POOL].rate / results[ZARR].rate, 0.85, np.inf),
        (
            "A pool's subjects in a batch over one store's",
            results[POOL].subjects / results[ZARR].subjects,
            0.95,
            np.inf,
        ),
    ]


def capped_part(small, large, proxy, repeats):
    proxy.bytes_per_second = LINK
    rounds = [[one_pass(name, small, 0, proxy).rate for name in (ZARR, HALF)] for _ in range(repeats)]
    proxy.bytes_per_second = None
    full, half = map(statistics.median, zip(*rounds, strict=True))
    print(f"At {LINK / 1e6:.0f} MB/s: {full:,.0f} epochs a second in float32, and {half:,.0f} in float16\n")
    return [("On a capped link: float16 over float32", half / full, 1.8, np.inf)]


def large_part(small, large, proxy, repeats):
    # With eight workers on two cores, LitData times out on this store while it waits for a chunk.
    results = compare_readers([ZARR, LITDATA, BARE], large, proxy, repeats, {LITDATA: (0, 2)})
    return [
        ("Large store: Zarr over LitData", results[ZARR].rate / results[LITDATA].rate, 1, np.inf),
        ("Large store: Zarr over bare reads", results[ZARR].rate / results[BARE].rate, 0.6, np.inf),
        ("Large store: seconds to the first batch", results[ZARR].first_batch, 0, 50 * LATENCY),
        (
            "Large store: subjects over a perfect shuffle's",
            results[ZARR].subjects / perfect_shuffle_subjects(large),
            0.7,
            np.inf,
        ),
    ]


def memory_part(small, large, proxy, repeats):
    checks = []
    print("\n| Workers | Imports (MB) | Small store (MB more) | Large store (MB more) |\n" + "|---" * 4 + "|")
    for workers in (0, 2, 4):
        on_small, on_large = (one_pass(ZARR, copies, workers, proxy, watch_memory=True) for copies in (small, large))
        megabytes = [f"{size / 1e6:.0f}" for size in (on_small.imports, on_small.memory, on_large.memory)]
        print(f"| {workers} | {' | '.join(megabytes)} |")
        checks.append((f"GB held with {workers} workers", max(on_small.memory, on_large.memory) / 1e9, 0, 1))
        checks.append(
            (
                f"Large store's memory over the small one's, {workers} workers",
                on_large.memory / on_small.memory,
                0,
                1.25,
            )
        )
    print()
    return checks


PARTS = {"small": small_part, "pool": pool_part, "capped": capped_part, "large": large_part, "memory": memory_part}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path, help="keep the stores (10 GB) here, for the next run")
    parser.add_argument(
        "--part", choices=PARTS, nargs="*", default=list(PARTS), help="with none, only write the stores"
    )
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    seaweed.isolate()
    multiprocessing.set_forkserver_preload(_IMPORTS)
    folder = arguments.folder or Path(tempfile.mkdtemp())
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with seaweed.Seaweed(folder) as server, Proxy(server.port, LATENCY) as proxy:
            small = write_copies(server, "small", EPOCHS_PER_SUBJECT, ("zarr", "webdataset", "float16"))
            if not arguments.part or "pool" in arguments.part:
                write_pool(server, small)
            large = None
            if not arguments.part or {"large", "memory"} & set(arguments.part):
                large = write_copies(server, "large", 10 * EPOCHS_PER_SUBJECT, ("zarr",))
            os.sync()
            checks = [check for part in arguments.part for check in PARTS[part](small, large, proxy, arguments.repeats)]
    finally:
        if not arguments.folder:
            shutil.rmtree(folder)
    for what, value, minimum, maximum in checks:
        target = f"at least {minimum:g}" if minimum else f"at most {maximum:g}"
        print(f"{'ok    ' if minimum <= value <= maximum else 'MISSED'} {what}: {value:.2f} ({target})")
    return int(not all(minimum <= value <= maximum for _, value, minimum, maximum in checks))


if __name__ == "__main__":
    sys.exit(main())

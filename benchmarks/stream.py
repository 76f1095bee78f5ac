"""Streams simulated epochs from a local S3 server with added latency: bidsdl, LitData, webdataset and bare reads.

    python -m benchmarks.stream [--folder DIR] [--part small|large|memory] [--repeats N]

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
from benchmarks.stream_readers import BATCH, SHAPE, Copies
from bidsdl.store.api import get_reader
from tests.support import seaweed
from tests.support.proxy import Proxy
from tests.support.stores import make_store, subject_epochs

LATENCY = 0.03
SUBJECTS, EACH = 200, 85
ZARR, TARS, PLAIN = "bidsdl.loader, Zarr", "bidsdl.loader, WebDataset", "EpochStream in a DataLoader"
LITDATA, WEBDATASET, BARE = "LitData", "webdataset", "bare 6 MB s3fs reads"
READERS = {
    ZARR: (readers.bidsdl_zarr, (0, 1, 2)),
    TARS: (readers.bidsdl_webdataset, (0, 1, 2)),
    PLAIN: (readers.bidsdl_in_dataloader, (0, 2)),
    LITDATA: (readers.lit, (0, 2, 4, 8)),
    WEBDATASET: (readers.wds, (2, 4, 8)),
    BARE: (readers.bare, (4, 8, 16, 32)),
}
_IMPORTS = ["benchmarks.stream_readers", "bidsdl.stream.loader", "boto3", "obstore.store"]


@dataclass(frozen=True)
class Pass:
    rate: float
    first_batch: float
    subjects: float
    """How many different ones a full batch holds, on average."""
    memory: float = 0
    """The most bytes that the reader's processes held above what they held after their imports."""
    imports: float = 0


def build(server, name, each, formats):
    """Write the copies that the server does not hold yet. Their bucket is public, for webdataset's plain HTTP."""
    root = f"{seaweed.PUBLIC_BUCKET}/{name}"
    for kind in formats:
        if not server.fs.exists(f"{root}/{kind}/bidsdl.json"):
            make_store(f"s3://{root}/{kind}", SUBJECTS, each, SHAPE, kind, server.options)
    if not server.fs.exists(f"{root}/litdata/index.json"):
        with tempfile.TemporaryDirectory() as folder:
            cache = Cache(folder, chunk_bytes="64MB")
            epochs = (epoch for subject in range(SUBJECTS) for epoch in subject_epochs(subject, each, SHAPE))
            for row, epoch in enumerate(epochs):
                cache[row] = (epoch, row)
            cache.done()
            cache.merge()
            for path in sorted(Path(folder).iterdir()):
                server.fs.pipe_file(f"{root}/litdata/{path.name}", path.read_bytes())
    store = bidsdl.open_store(f"s3://{root}/zarr", storage_options=server.options)
    return Copies(root, SUBJECTS, each, get_reader(store).manifest.shard_epochs)


def _timed(name, copies, workers, endpoint, pipe):
    seaweed.isolate(endpoint)
    multiprocessing.set_start_method("fork", force=True)
    gc.collect()  # Or the first reader to allocate pays for what the imports left.
    pipe.send(None)
    pipe.recv()
    start, times, batches = time.perf_counter(), [], []
    for rows in READERS[name][0](copies, workers):
        times.append(time.perf_counter() - start)
        batches.append(rows)
    if sorted(row for rows in batches for row in rows) != list(range(copies.epochs)):
        raise RuntimeError(f"{name} did not give each epoch once")
    subjects = [len({row // copies.each for row in rows}) for rows in batches if len(rows) == BATCH]
    pipe.send((copies.epochs / times[-1], times[0], statistics.fmean(subjects or [np.nan])))


def _held(process):
    """Return the memory of a process and its workers, with pages that they share counted once."""
    total = 0
    for each in (process, *process.children(recursive=True)):
        with suppress(psutil.Error):
            total += each.memory_full_info().pss
    return total


def one_pass(name, copies, workers, proxy, watch_memory=False):
    """Run a pass in a new process, which has done its imports and nothing else."""
    context = multiprocessing.get_context("spawn" if watch_memory else "forkserver")
    ours, theirs = context.Pipe()
    child = context.Process(target=_timed, args=(name, copies, workers, proxy.endpoint, theirs))
    child.start()
    theirs.close()
    ours.recv()
    process = psutil.Process(child.pid)
    peak = imports = _held(process) if watch_memory else 0
    ours.send(None)
    while watch_memory and not ours.poll(0.02):
        peak = max(peak, _held(process))
    result = Pass(*ours.recv(), peak - imports, imports)
    child.join()
    return result


def race(names, copies, proxy, repeats):
    """Find each reader's best number of workers, then let the readers take turns. Return the medians."""
    best = {}
    for name in names:
        rates = {workers: one_pass(name, copies, workers, proxy).rate for workers in READERS[name][1]}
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
        medians[name] = median = Pass(*map(statistics.median, (rates, firsts, subjects)))
        batches = "| |" if name == BARE else f"{median.first_batch:.2f} | {median.subjects:.1f} |"
        print(f"| {name} | {best[name]} | {median.rate:,.0f} | {min(rates):,.0f}–{max(rates):,.0f} | {batches}")
    print(flush=True)
    return medians


def perfect_mix(copies):
    """Return how many subjects a batch holds on average when every order is equally likely."""
    taken = np.arange(BATCH)
    return copies.subjects * (1 - np.prod((copies.epochs - copies.each - taken) / (copies.epochs - taken)))


def small_part(small, large, proxy, repeats):
    got = race(list(READERS), small, proxy, repeats)
    return [
        ("Zarr over LitData", got[ZARR].rate / got[LITDATA].rate, 1.5, np.inf),
        ("Zarr over webdataset", got[ZARR].rate / got[WEBDATASET].rate, 5, np.inf),
        ("Zarr over bare reads", got[ZARR].rate / got[BARE].rate, 0.6, np.inf),
        ("Our WebDataset reader over webdataset", got[TARS].rate / got[WEBDATASET].rate, 3, np.inf),
        ("Seconds to the first batch", got[ZARR].first_batch, 0, 50 * LATENCY),
        ("Subjects in a batch over a perfect shuffle's", got[ZARR].subjects / perfect_mix(small), 0.7, np.inf),
    ]


def large_part(small, large, proxy, repeats):
    got = race([ZARR, LITDATA, BARE], large, proxy, repeats)
    return [
        ("Large store: Zarr over LitData", got[ZARR].rate / got[LITDATA].rate, 1, np.inf),
        ("Large store: Zarr over bare reads", got[ZARR].rate / got[BARE].rate, 0.6, np.inf),
        ("Large store: seconds to the first batch", got[ZARR].first_batch, 0, 50 * LATENCY),
        ("Large store: subjects over a perfect shuffle's", got[ZARR].subjects / perfect_mix(large), 0.7, np.inf),
    ]


def memory_part(small, large, proxy, repeats):
    checks = []
    print("\n| Workers | Imports (MB) | Small store (MB more) | Large store (MB more) |\n" + "|---" * 4 + "|")
    for workers in (0, 2, 4):
        one, ten = (one_pass(ZARR, copies, workers, proxy, watch_memory=True) for copies in (small, large))
        print(f"| {workers} | {one.imports / 1e6:.0f} | {one.memory / 1e6:.0f} | {ten.memory / 1e6:.0f} |")
        checks.append((f"GB held with {workers} workers", max(one.memory, ten.memory) / 1e9, 0, 1))
        checks.append(
            (f"Large store's memory over the small one's, {workers} workers", ten.memory / one.memory, 0, 1.25)
        )
    print()
    return checks


PARTS = {"small": small_part, "large": large_part, "memory": memory_part}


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
            small = build(server, "small", EACH, ("zarr", "webdataset"))
            large = build(server, "large", 10 * EACH, ("zarr",)) if arguments.part != ["small"] else None
            os.sync()
            checks = [check for part in arguments.part for check in PARTS[part](small, large, proxy, arguments.repeats)]
    finally:
        if not arguments.folder:
            shutil.rmtree(folder)
    for what, value, least, most in checks:
        target = f"at least {least:g}" if least else f"at most {most:g}"
        print(f"{'ok    ' if least <= value <= most else 'MISSED'} {what}: {value:.2f} ({target})")
    return int(not all(least <= value <= most for _, value, least, most in checks))


if __name__ == "__main__":
    sys.exit(main())

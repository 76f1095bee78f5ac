"""Measures what each part of bidsdl's own S3 code gains, and compares its reads with obstore and with s3fs.

    pip install obstore
    python -m benchmarks.s3_reads [--seconds S] [--subjects N]

The store is the smaller one of `benchmarks.stream`, on a local S3 server with 30 ms added to each request.
Each measurement runs in a new process that has only done its imports. The variants take turns in a random order, and
each ratio is the median of the ratios within a round. A ratio above 1 means that the variant is slower.
"""

import argparse
import gc
import multiprocessing.forkserver
import os
import pickle
import random
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
from obstore.store import S3Store

import bidsdl
from benchmarks.measuring import print_table
from bidsdl.conversion.executors.base import InProcess
from bidsdl.fs.location import Location
from tests.support import seaweed
from tests.support.datasets import resting_dataset
from tests.support.proxy import Proxy
from tests.support.stores import make_store

LATENCY = 0.03
EPOCHS_PER_SUBJECT, SHAPE, BATCH_SIZE = 85, (24, 256), 70
IMPORTS = ["bidsdl.stream.loader", "bidsdl.conversion.api", "obstore.store", "s3fs", "scipy.signal", "zarr"]
IMPORTS += ["tests.support.datasets", "tests.support.stores"]


class ObstoreLocation(Location):
    """Replaces `DirectLocation`, and reads with obstore.

    This is obstore's best case. It gets the credentials directly, where a real integration would have to ask botocore
    for them, and it does not translate errors.
    """

    def __init__(self, location, probe_name):
        super().__init__(str(location))
        self.store = S3Store.from_url(
            str(location),
            endpoint=os.environ["AWS_ENDPOINT_URL"],
            access_key_id=seaweed.KEY,
            secret_access_key=seaweed.SECRET,
            client_options={"allow_http": True},
        )

    def read(self, name, start, stop):
        return bytes(self.store.get_range(name, start=start, end=stop))

    def read_into(self, name, start, buffer):
        return np.frombuffer(self.store.get_range(name, start=start, length=len(buffer)), np.uint8)

    def prefetch_during(self, name, max_bytes, work):
        with ThreadPoolExecutor(1) as pool:
            prefetch = pool.submit(self.read, name, 0, max_bytes)
            result = work()
            return prefetch.result(), result


SHIPPED = "As shipped"
VARIANTS = {
    SHIPPED: {},
    "Without our signing": {"bidsdl.fs.s3_direct.make_signer": lambda *_: None},
    "obstore": {"bidsdl.store.reader.DirectLocation": ObstoreLocation},
    "Plain s3fs": {"bidsdl.fs.s3_direct._supports_options": lambda options: False},
    "Without the shared session": {"bidsdl.fs.location.ensure_session": lambda filesystem: None},
}
"""For each variant, the names that are replaced in bidsdl and their replacements."""


def stream(url):
    """Make one shuffled pass. Return the seconds until the store is open, until the first batch, and until the end."""
    start = time.perf_counter()
    store = bidsdl.open_store(url)
    opened = time.perf_counter() - start
    times, rows = [], []
    for _, batch_rows in bidsdl.loader(store, batch_size=BATCH_SIZE, num_workers=0, shuffle=True, target="row"):
        times.append(time.perf_counter() - start)
        rows += batch_rows.tolist()
    if sorted(rows) != list(range(len(store))):
        raise RuntimeError("The pass did not give each epoch exactly once.")
    return {"Open": opened, "First batch": times[0], "Whole pass": times[-1]}


class PicklingExecutor(InProcess):
    """Pickles each task, so that it builds its own S3 clients as it would in a worker process."""

    def __init__(self):
        self.durations = []

    def submit(self, task):
        start = time.perf_counter()
        future = super().submit(pickle.loads(pickle.dumps(task)))
        self.durations.append(time.perf_counter() - start)
        return future


def convert(url):
    """Convert a dataset from S3 to S3. Return the seconds for a typical recording, and for the whole conversion."""
    executor, start = PicklingExecutor(), time.perf_counter()
    with mock.patch("bidsdl.conversion.api.InProcess", return_value=executor):
        store = bidsdl.convert(url, f"{url}-{os.getpid()}", label="value", jobs=0, progress=False)
    total = time.perf_counter() - start
    # The first task also pays for imports, and the tasks after the recordings pack shards.
    recordings = executor.durations[1 : store.index["recording"].nunique()]
    return {"One recording": statistics.median(recordings), "Whole conversion": total}


def compare_conversions(server, proxy, folder, n_recordings, seconds):
    url = server.upload(resting_dataset(folder / "ds", n_recordings).root)
    title = f"Converting {n_recordings} recordings of 30 s from S3 to S3, in one process"
    compare(title, convert, url, [SHIPPED, "Without the shared session"], proxy, seconds)


def run_variant(workload, url, variant, endpoint):
    seaweed.isolate(endpoint)
    for name, replacement in VARIANTS[variant].items():
        mock.patch(name, replacement).start()
    gc.collect()  # Otherwise the measurement pays for collecting what the imports left.
    return workload(url)


def run_round(workload, url, variants, proxy):
    times = {}
    for variant in random.sample(variants, len(variants)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            times[variant] = process.submit(run_variant, workload, url, variant, proxy.endpoint).result()
    return times


def compare(title, workload, url, variants, proxy, seconds):
    """Run as many rounds as fit in the time, but at least one, and print each variant's times and ratios."""
    start = time.perf_counter()
    rounds = [run_round(workload, url, variants, proxy)]
    while (time.perf_counter() - start) / len(rounds) * (len(rounds) + 1) < seconds:
        rounds.append(run_round(workload, url, variants, proxy))

    def cell(variant, stage):
        median = statistics.median(times[variant][stage] for times in rounds)
        ratios = [times[variant][stage] / times[SHIPPED][stage] for times in rounds]
        return f"{median:.3f} s, {statistics.median(ratios):.2f}× ({min(ratios):.2f}–{max(ratios):.2f})"

    stages = list(rounds[0][SHIPPED])
    print(f"{title}: medians of {len(rounds)} rounds, with the range of the ratios\n")
    print_table(["Variant", *stages], [[variant, *(cell(variant, stage) for stage in stages)] for variant in variants])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=40, help="time to spend on measuring streams")
    parser.add_argument("--subjects", type=int, default=200, help=f"each has {EPOCHS_PER_SUBJECT} epochs in the store")
    arguments = parser.parse_args()
    seaweed.isolate()
    multiprocessing.set_forkserver_preload(IMPORTS)
    # Start the fork server now, so that it does its imports while the S3 server starts.
    multiprocessing.forkserver.ensure_running()
    with (
        tempfile.TemporaryDirectory() as folder,
        seaweed.Seaweed(folder) as server,
        Proxy(server.port, LATENCY) as proxy,
    ):
        url = make_store(server.url(), arguments.subjects, EPOCHS_PER_SUBJECT, SHAPE, storage_options=server.options)
        os.sync()
        title = f"Streaming {arguments.subjects * EPOCHS_PER_SUBJECT:,} epochs"
        compare(title, stream, url, list(VARIANTS), proxy, arguments.seconds)
        compare_conversions(server, proxy, Path(folder), min(arguments.subjects, 4), arguments.seconds * 0.6)


if __name__ == "__main__":
    main()

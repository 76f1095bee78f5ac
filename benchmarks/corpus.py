"""Measures the memory and the start-up of a training and a validation loader on a store of millions of epochs.

    python -m benchmarks.corpus [--store FOLDER] [--subjects N] [--pool N] [--against CHECKOUT]

`--pool 100 --subjects 30000` measures 30 million epochs, as a pool of 100 stores of different datasets.
The store is simulated: its index has the 39 columns of a large cohort, and its shards are sparse files of zeros.
`--against` names a checkout of another version of bidsdl, which is measured in turns on the same store.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa

from bidsdl.fs.location import Location
from bidsdl.store.layouts import get_layout
from bidsdl.store.layouts.base import checksum
from bidsdl.store.manifest import StoreMetadata
from bidsdl.store.tables import INDEX, STATISTICS
from bidsdl.store.writer import plan_contents

SHAPE, TASKS, EPOCHS_PER_RECORDING = (24, 256), 10, 100
ROOT = Path(__file__).parents[1]

# This runs in a new process, with either version of bidsdl, so it uses only public names.
MEASURE = """
import gc, json, pickle, sys, threading, time
import psutil, torch
import bidsdl

bidsdl.loader
gc.collect()
process, done = psutil.Process(), threading.Event()
imports = peak = process.memory_info().rss

def watch():
    global peak
    while not done.wait(0.01):
        peak = max(peak, process.memory_info().rss)

threading.Thread(target=watch).start()
store = sys.argv[1] if len(sys.argv) == 2 else sys.argv[1:]
start, cpu_start = time.perf_counter(), time.process_time()
train = bidsdl.loader(store, split="train", target="sex", shuffle=True)
val = bidsdl.loader(store, split="val", target="sex")
built = process.memory_info().rss
iterators = [iter(train), iter(val)]
batches = [next(each) for each in iterators]
seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
done.set()
print(json.dumps({
    "MB, once made": (built - imports) / 1e6,
    "MB, at the peak": (peak - imports) / 1e6,
    "MB in a pickle": len(pickle.dumps(train.stream)) / 1e6,
    "s to both first batches": seconds,
    "s of CPU for that": cpu_seconds,
}))
"""


def write_cohort(folder, n_subjects, prefix="P"):
    """Write a store with 1,000 epochs for each subject."""
    rng = np.random.default_rng(0)
    row = np.arange(n_subjects * TASKS * EPOCHS_PER_RECORDING)
    recording, segment = row // EPOCHS_PER_RECORDING, row // 10
    subject = recording // TASKS
    subjects = [f"{prefix}{number:09d}" for number in range(n_subjects)]
    tasks = [f"ExperimentPart{number}" for number in range(TASKS)]
    recordings = [f"sub-{name}_task-{task}_eeg" for name in subjects for task in tasks]
    splits = np.repeat(["train", "val", "test"], [6, 3, 1])[np.arange(n_subjects) % 10].tolist()
    texts = {
        "recording": (recordings, recording),
        "subject": (subjects, subject),
        "task": (tasks, recording % TASKS),
        "label": (["open", "closed"], segment % 2),
        "value": (["instructed_to_open", "instructed_to_close"], segment % 2),
        "split": (splits, subject),
        "sex": (["F", "M"], subject % 2),
    }
    for number in range(19):
        texts[f"answer{number}"] = (["completed", "not completed"], rng.integers(2, size=n_subjects)[subject])
    index = {"row": row} | {name: pa.array(values).take(codes) for name, (values, codes) in texts.items()}
    index |= {f"score{number}": rng.random(n_subjects)[subject] for number in range(6)}
    index |= {name: rng.random(segment[-1] + 1)[segment] for name in ("event_onset", "response_time")}
    epoch = row % EPOCHS_PER_RECORDING
    index |= {"segment": epoch // 10, "epoch": epoch, "onset": 2.0 * epoch}
    index["checksum"] = np.full(len(row), checksum(np.zeros(SHAPE, np.float32).tobytes()), np.uint32)

    names = np.repeat(recordings, SHAPE[0]).tolist()
    statistics_table = pa.table({"recording": names, "mean": np.zeros(len(names)), "variance": np.ones(len(names))})
    metadata = StoreMetadata(
        format="zarr",
        channels=[{"name": f"E{number}", "type": "eeg", "position": None} for number in range(SHAPE[0])],
        sfreq=128,
        n_times=SHAPE[1],
        tmin=None,
        classes={name: sorted(set(values)) for name, (values, _) in texts.items()},
        source={"name": f"Simulated cohort {prefix}"},
        splits={"by": "subject", "seed": 0, "assigned": dict(zip(subjects, splits, strict=True))},
        recordings=[{"name": name, "status": "converted", "epochs": EPOCHS_PER_RECORDING} for name in recordings],
    )
    contents = plan_contents(metadata, {INDEX: pa.table(index), STATISTICS: statistics_table})
    manifest, location = contents.manifest, Location(folder)
    for name, content in contents.objects.items():
        location.write(name, content)
    for name in map(get_layout("zarr")(manifest).shard_name, manifest.shards):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
        os.truncate(folder / name, manifest.shard_epochs * manifest.record_bytes)
    return folder


def measure(checkout, stores):
    command = [sys.executable, "-c", MEASURE, *map(str, stores)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.run(command, cwd=checkout, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def report(checkouts, stores, rounds):
    """Print the medians for each checkout, and how many times as large they are as those of the first."""
    results = [{name: measure(checkout, stores) for name, checkout in checkouts.items()} for _ in range(rounds)]
    for figure in results[0]["this version"]:
        medians = {name: statistics.median(each[name][figure] for each in results) for name in checkouts}
        cells = (f"{name} {value:,.2f} ({value / medians['this version']:.1f}×)" for name, value in medians.items())
        print(f"{figure}: {', '.join(cells)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--store", type=Path, help="a store to measure, which is written there if it is absent")
    parser.add_argument("--subjects", type=int, default=3000)
    parser.add_argument("--pool", type=int, help="divide the subjects among this many stores, inside the folder")
    parser.add_argument("--against", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    checkouts = {"this version": ROOT} | ({"the other": arguments.against} if arguments.against else {})
    with tempfile.TemporaryDirectory() as temporary:
        store = (arguments.store or Path(temporary, "store")).resolve()
        stores = [store / f"{number:03d}" for number in range(arguments.pool)] if arguments.pool else [store]
        for number, folder in enumerate(stores):
            if not folder.exists():
                write_cohort(folder, arguments.subjects // len(stores), f"D{number}P" if arguments.pool else "P")
        report(checkouts, stores, arguments.rounds)


if __name__ == "__main__":
    main()

"""Times `bidsdl select` on the sidecars of 136 HBN recordings, and on ten times the subjects.

    python benchmarks/selection.py hbn-sidecars.tar.gz [--inspect ds004186]

With `--inspect`, it also times `bidsdl inspect` on a clone of OpenNeuro ds004186, which has 29,510 recordings.
Each run is a new process, so its time includes the imports. Exits 1 if a count or a target is missed.
"""

import argparse
import csv
import io
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

EPOCHS = {"Eyes-closed": 11_560, "Eyes-open": 4_760}
MOST_SECONDS = 20
INSPECTED_RECORDINGS, MAX_INSPECT_SECONDS = 29_510, 30
FACTOR, MOST_GROWTH = 10, 12


def multiply(source, target):
    """Copy a dataset with each subject there ten times, under new names."""
    shutil.copytree(source, target, ignore=lambda folder, names: [name for name in names if name.startswith("sub-")])
    header, *rows = (source / "participants.tsv").read_text(encoding="utf-8").splitlines()
    rows = [row.replace("sub-", f"sub-{copy}", 1) for copy in range(FACTOR) for row in rows]
    (target / "participants.tsv").write_text("\n".join([header, *rows]) + "\n", encoding="utf-8")
    for path in source.glob("sub-*/eeg/*"):
        for copy in range(FACTOR):
            new = target / str(path.relative_to(source)).replace("sub-", f"sub-{copy}")
            new.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, new)


def run(*arguments):
    """Run a command of bidsdl. Return its output, the seconds, the CPU seconds and the peak memory in MB."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "bidsdl", *arguments]
    with tempfile.TemporaryFile("w+") as table, tempfile.TemporaryFile("w+") as messages:
        process = subprocess.Popen(command, stdout=table, stderr=messages)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        seconds = time.perf_counter() - began
        table.seek(0)
        messages.seek(0)
        if process.returncode:
            sys.exit(messages.read())
        megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
        return table.read(), seconds, usage.ru_utime + usage.ru_stime, megabytes


def select(dataset, query):
    """Return the segments, the epochs, the seconds and the peak memory in MB."""
    table, seconds, _, megabytes = run("select", dataset, "--hed", query)
    epochs = [int(row["epochs"]) for row in csv.DictReader(io.StringIO(table), delimiter="\t")]
    return len(epochs), sum(epochs), seconds, megabytes


def inspect(dataset, repeats):
    """Print what `inspect` costs, and return whether it counts all recordings within the target."""
    outputs, *costs = zip(*(run("inspect", dataset, "--json") for _ in range(repeats)), strict=True)
    seconds, cpu_seconds, megabytes = map(statistics.median, costs)
    recordings = json.loads(outputs[0])["recordings"]
    print(f"inspect on {recordings} recordings: {seconds:.1f} s, {cpu_seconds:.1f} s of CPU, {megabytes:.0f} MB")
    return recordings == INSPECTED_RECORDINGS and seconds <= MAX_INSPECT_SECONDS


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("archive", type=Path, help="the sidecars of OpenNeuro ds005505's resting task, as .tar.gz")
    parser.add_argument("--inspect", type=Path, metavar="DS", help="a clone of ds004186; the signals need not be there")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}; medians")
    print("recordings\tquery\tsegments\tepochs\tseconds\tMB")
    costs, missed = {}, []
    with tempfile.TemporaryDirectory() as folder:
        datasets = {1: Path(folder, "hbn"), FACTOR: Path(folder, "more")}
        with tarfile.open(arguments.archive) as archive:
            archive.extractall(datasets[1], filter="data")
        multiply(datasets[1], datasets[FACTOR])
        for factor, query in [(1, "Eyes-closed"), (1, "Eyes-open"), (FACTOR, "Eyes-closed")]:
            runs = [select(datasets[factor], query) for _ in range(arguments.repeats)]
            segments, epochs, seconds, megabytes = map(statistics.median, zip(*runs, strict=True))
            recordings = len(list(datasets[factor].glob("sub-*")))
            print(f"{recordings}\t{query}\t{segments:.0f}\t{epochs:.0f}\t{seconds:.1f}\t{megabytes:.0f}")
            costs[factor, query] = (seconds, megabytes)
            if epochs != factor * EPOCHS[query] or (factor == 1 and seconds > MOST_SECONDS):
                missed.append(f"{query} on {recordings} recordings")
    growth = [more / one for one, more in zip(costs[1, "Eyes-closed"], costs[FACTOR, "Eyes-closed"], strict=True)]
    print(f"{FACTOR} times the subjects: {growth[0]:.1f} times the time, {growth[1]:.1f} times the memory")
    if max(growth) > MOST_GROWTH:
        missed.append("growth")
    if arguments.inspect and not inspect(arguments.inspect, arguments.repeats):
        missed.append("inspect")
    if missed:
        sys.exit(f"Missed: {', '.join(missed)}.")


if __name__ == "__main__":
    main()

"""Times the `resting` pipeline against MNE and eegprep on one thread, then with two jobs and on a longer recording.

    python -m benchmarks.chain DS [peer] [jobs] [long]

DS holds resting recordings of the Healthy Brain Network, or simulated ones of their size, as single .set files.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import json
import logging
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from unittest import mock

import mne
import numpy as np
import scipy.io

import bidsdl
from benchmarks.measuring import measure
from bidsdl.conversion.task import Task
from bidsdl.montage.standard import EGI_128_SITES

QUERY = ("--hed", "Eyes-closed")
COPIES = 6


def time_peer(path):
    """Return the seconds that each step takes with MNE and eegprep."""
    import eegprep

    logging.disable()
    seconds, began = {}, time.perf_counter()

    def record_time(step):
        seconds[step] = time.perf_counter() - began - sum(seconds.values())

    raw = mne.io.read_raw(path, preload=True, verbose="error").set_montage("GSN-HydroCel-129", verbose="error")
    record_time("read")
    raw.apply_function(lambda x: x - x.mean()).filter(0.25, 25, verbose="error")
    raw.resample(128, method="polyphase", verbose="error")
    record_time("baseline+filter+resample")

    def as_eeglab(raw):
        positions = [(channel["ch_name"], channel["loc"]) for channel in raw.info["chs"]]
        sizes = {"nbchan": len(positions), "pnts": raw.n_times, "trials": 1, "xmin": 0, "xmax": raw.times[-1]}
        chanlocs = np.array([{"labels": name, "X": at[1], "Y": -at[0], "Z": at[2]} for name, at in positions])
        content = {"data": raw.get_data() * 1e6, "srate": 128, "chanlocs": chanlocs, "event": []}
        return eegprep.eeg_emptyset() | sizes | content

    without_reference = as_eeglab(raw.copy().drop_channels(["Cz"]))
    good = {each["labels"] for each in eegprep.clean_channels(without_reference, 0.7, np.inf)["chanlocs"]} | {"Cz"}
    raw.info["bads"] = [name for name in raw.ch_names if name not in good]
    record_time("bad_channels")
    raw.interpolate_bads(verbose="error").set_eeg_reference(["E57", "E100"], verbose="error")
    raw.pick([name for name in raw.ch_names if name in good - {"E100"}])
    record_time("reference")
    cleaned = eegprep.clean_asr(as_eeglab(raw), 20)["data"]
    record_time("asr")
    cleaned[[i for i, name in enumerate(raw.ch_names) if name in EGI_128_SITES]].astype(np.float32)
    record_time("channels")
    return seconds


def time_bidsdl(dataset, output, **options):
    """Return each recording's seconds for each step, and in total from opening its file to saving its epochs."""
    seconds, call = [], Task.__call__

    def timed(task):
        began = time.perf_counter()
        result = call(task)
        seconds.append(result.seconds | {"all": time.perf_counter() - began})
        return result

    with mock.patch.object(Task, "__call__", timed):
        bidsdl.convert(dataset, output, hed=QUERY[1], jobs=0, progress=False, **options)
    shutil.rmtree(output)
    return seconds


def compare_with_peer(dataset, folder):
    paths = sorted(dataset.glob("sub-*/eeg/*.set"))[:2]
    where = {"subject": [path.parts[-3] for path in paths]}
    time_bidsdl(dataset, folder / "store", where=where)  # Leaves imports out of the timing.
    bidsdl_seconds = sum(map(Counter, time_bidsdl(dataset, folder / "store", where=where)), Counter())
    peer_seconds = sum((Counter(time_peer(path)) for path in paths), Counter())
    peer_seconds["all"] = peer_seconds.total()
    print(f"Seconds for a recording, the mean of {len(paths)}:\n{'':28}{'bidsdl':>8}{'peer':>8}{'ratio':>8}")
    for step, seconds in bidsdl_seconds.items():
        peer = peer_seconds[step]
        print(f"{step:28}{seconds / len(paths):8.2f}{peer / len(paths):8.2f}{peer / seconds:8.1f}")


def copy_subject(dataset, subject, target, name):
    """Link a subject's files into another dataset, under another name."""
    (target / name / "eeg").mkdir(parents=True)
    for path in (dataset / subject / "eeg").iterdir():
        (target / name / "eeg" / path.name.replace(subject, name)).symlink_to(path.resolve())
    for path in dataset.glob("*.json"):
        shutil.copy(path, target)


def time_two_jobs(dataset, folder):
    subjects = sorted(path.name for path in dataset.glob("sub-*"))
    for subject in subjects:
        for copy in range(COPIES):
            copy_subject(dataset, subject, folder / "ds", f"{subject}x{copy}")
    one, two = (measure("convert", folder / "ds", *QUERY, "-o", folder / f"{n}", "--jobs", n) for n in (1, 2))
    print(f"{COPIES * len(subjects)} recordings, start-up included: {one.seconds:.1f} s with one job,", end=" ")
    print(f"{two.seconds:.1f} s with two: {one.seconds / two.seconds:.2f} times as fast.")
    print(f"Peak memory: {max(one.job_megabytes, two.job_megabytes):.0f} MB a job.")


def lengthen(folder, times):
    """Repeat a recording and its events, without discontinuities, which would split the work. Return its MB."""
    signal, events, sidecar = (next(folder.glob(f"*{ending}")) for ending in (".set", "events.tsv", "eeg.json"))
    fields = {name: value for name, value in scipy.io.loadmat(signal).items() if not name.startswith("_")}
    seconds = fields["data"].shape[1] / fields["srate"].item()
    header, *rows = [line.split("\t") for line in events.read_text().splitlines() if "break cnt" not in line]
    rows = [[str(float(onset) + i * seconds), *rest] for i in range(times) for onset, *rest in rows]
    stated = json.loads(sidecar.read_text()) | {"RecordingDuration": times * seconds}
    for path in (signal, events, sidecar):
        path.unlink()
    fields |= {"data": np.tile(fields["data"], times), "pnts": times * fields["data"].shape[1]}
    scipy.io.savemat(signal, fields, appendmat=False)
    events.write_text("".join("\t".join(row) + "\n" for row in [header, *rows]))
    sidecar.write_text(json.dumps(stated))
    return signal.stat().st_size / 1e6


def time_long_recording(dataset, folder):
    seconds = {}
    for times in (1, 10):
        copy_subject(dataset, min(path.name for path in dataset.glob("sub-*")), folder / f"ds{times}", "sub-1")
        megabytes = lengthen(folder / f"ds{times}/sub-1/eeg", times)
        seconds[times] = min(time_bidsdl(folder / f"ds{times}", folder / "store")[0]["all"] for _ in range(2))
    peak = measure("convert", folder / "ds10", *QUERY, "-o", folder / "store", "--jobs", 1).job_megabytes
    print(f"Ten times as long: {seconds[10]:.1f} s, which is {seconds[10] / seconds[1]:.1f} times the time.")
    print(f"Peak memory: {peak:.0f} MB, which is {peak / megabytes:.2f} times its file of {megabytes:.0f} MB.")


if __name__ == "__main__":
    parts = {"peer": compare_with_peer, "jobs": time_two_jobs, "long": time_long_recording}
    for part in sys.argv[2:] or parts:
        with tempfile.TemporaryDirectory() as temporary:
            parts[part](Path(sys.argv[1]), Path(temporary))

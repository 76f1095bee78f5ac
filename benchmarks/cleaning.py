"""Measures what the preset `clean` removes and keeps, beside `resting`, ICA with ICLabel, and autoreject.

    python -m benchmarks.cleaning DATA [blinks] [planted] [evoked] [curated] [speed] [length] [--methods NAME ...]

DATA holds two BIDS datasets: eegmmi (EEG Motor Movement/Imagery) and eegmat (EEG During Mental Arithmetic Tasks).
Each method is compared with its own pipeline without the cleaning steps, so filters and references earn no credit.
With --results FOLDER, each recording's figures are kept, and a later run resumes. Empty it after changing a method.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import tempfile
import time
import tracemalloc
import warnings
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from unittest import mock

import mne
import numpy as np
import scipy.signal

from benchmarks import planting
from benchmarks.measuring import kept, print_table
from bidsdl.bids.dataset import open_dataset
from bidsdl.core.timeline import union
from bidsdl.planning.plan import make_plan
from bidsdl.planning.recording_signal import read_signal
from bidsdl.planning.request import Request
from bidsdl.preprocess.algorithms import ica
from bidsdl.preprocess.pipeline_file import load_pipeline
from bidsdl.selection.cutting import overlaps

RATE, SIZE, TRIM = 128, 256, 384
OPEN, CLOSED, TASK = "1", "2", "4"
OWN_STEPS = ("eyes", "repair")
WARM = set()


@dataclass(frozen=True)
class Method:
    preset: str
    settings: tuple = ()
    skip: tuple = ()
    autoreject: bool = False

    def without_cleaning(self):
        return Method(self.preset, skip=("asr", *OWN_STEPS))


METHODS = {
    "clean": Method("clean"),
    "resting": Method("resting"),
    "ica": Method("clean", (("ica.seed", 0),), OWN_STEPS),
    "autoreject": Method("clean", skip=OWN_STEPS, autoreject=True),
}


@dataclass
class Result:
    epochs: np.ndarray
    kept: np.ndarray
    names: list
    interpolated: set
    seconds: float
    fitted: object
    """ICA's decomposition, or the fitted autoreject."""

    def channel(self, name):
        return self.epochs[:, self.names.index(name)]


def make_pipeline(method, signal):
    pipeline = load_pipeline(method.preset, dict(method.settings), method.skip)
    return pipeline.with_channels(signal.names(signal.eeg())) if pipeline.channels.keeps_own else pipeline


def run(method, signal, fitted=None):
    """Return all the epochs of a recording, which of them the method keeps, and its CPU time."""
    pipeline, began = make_pipeline(method, signal), time.process_time()
    signal, fitted = run_pipeline(pipeline, signal, fitted)
    starts = range(TRIM, signal.data.shape[1] - TRIM - SIZE + 1, SIZE)
    epochs, names = pipeline.epochs.cut(signal, starts), signal.names(signal.eeg())
    is_kept = np.array([not overlaps(start, SIZE, union(signal.unrepaired + signal.lost), RATE) for start in starts])
    if method.autoreject:
        epochs, is_kept, fitted = run_autoreject(epochs, signal.channels, fitted)
    return Result(epochs, is_kept, names, set(signal.interpolated), time.process_time() - began, fitted)


def run_pipeline(pipeline, signal, fitted):
    """Return the processed signal and ICA's decomposition, which is not fitted again if one is given."""
    decompose = ica.decompose

    def decompose_once(x, *arguments):
        nonlocal fitted
        if fitted is None or len(fitted.mixing) != len(x):
            fitted = decompose(x, *arguments)
        return fitted

    with mock.patch.object(ica, "decompose", decompose_once):
        return pipeline.run(signal), fitted


def run_autoreject(epochs, channels, fitted):
    from autoreject import AutoReject

    info = mne.create_info([channel.name for channel in channels], RATE, "eeg")
    info.set_montage(mne.channels.make_dig_montage({each.name: each.position for each in channels}, coord_frame="head"))
    in_volts = mne.EpochsArray(epochs * 1e-6, info)
    fitted = fitted or AutoReject(random_state=0, verbose=False).fit(in_volts)
    cleaned, log = fitted.transform(in_volts, return_log=True)
    epochs = epochs.copy()
    if len(cleaned):
        epochs[~log.bad_epochs] = cleaned.get_data() * 1e6
    return epochs, ~log.bad_epochs, fitted


def warm_up(method, signal):
    """Load the libraries and models once, so that they do not count as a recording's time."""
    if method not in WARM:
        WARM.add(method)
        make_pipeline(method, signal).run(signal.with_(data=signal.data[:, : round(25 * signal.rate)]))


class Recording:
    def __init__(self, plan):
        self.plan, self.results = plan, {}
        self.subject, self.run = plan.recording.entities["subject"], plan.recording.entities.get("run")

    @cached_property
    def signal(self):
        return read_signal(self.plan, load_pipeline("clean", {"channels.names": "Cz"}))[1]

    @property
    def positions(self):
        return np.array([channel.position for channel in self.signal.channels])

    def result(self, method):
        if method not in self.results:
            warm_up(method, self.signal)
            self.results[method] = run(method, self.signal)
        return self.results[method]

    def effect(self, method, waves, refit=True):
        """Return the result with these waves planted, less the result without them."""
        without = self.result(method)
        planted = run(method, planting.add(self.signal, waves), None if refit else without.fitted)
        planted.epochs -= without.epochs
        return planted


@cache
def read_recordings(dataset):
    return [Recording(plan) for plan in make_plan(open_dataset(dataset), Request.from_options({})).recordings]


def select(options, runs):
    return [
        each
        for each in read_recordings(options.data / "eegmmi")
        if each.run in runs and each.run in options.runs and each.subject in (options.subjects or [each.subject])
    ]


def measure(options, function, name, recordings, *arguments):
    """Return the figures that a function gives for a method on each recording, from the folder if they are there."""
    figures = []
    for each in recordings:
        key = "-".join(map(str, [function.__name__, name, *arguments, *each.plan.recording.entities.values()]))
        figures.append(kept(options.results / f"{key}.json", partial(function, METHODS[name], each, *arguments)))
    return figures


def share(recordings, parts, wholes):
    """Format the pooled share of each recording's counts, with a 95 % bootstrap interval over subjects."""
    subjects = np.unique([each.subject for each in recordings], return_inverse=True)[1]
    parts, wholes = np.bincount(subjects, parts), np.bincount(subjects, wholes)
    draws = np.random.default_rng(0).integers(len(parts), size=(2000, len(parts)))
    low, high = 100 * np.quantile(parts[draws].sum(1) / np.maximum(wholes[draws].sum(1), 1), [0.025, 0.975])
    return f"{ratio(parts.sum(), wholes.sum())[:-1]}; {low:.0f}–{high:.0f})"


def ratio(part, whole):
    return f"{part:.0f} of {whole:.0f} ({100 * part / max(whole, 1):.1f} %)"


def count_blinks(result):
    return int((np.ptp(result.channel("Fp1")[result.kept], axis=1) > 150).sum())


def alpha_power(result):
    if not result.kept.any():
        return 0
    frequencies, power = scipy.signal.periodogram(result.channel("O1")[result.kept], RATE, "hann")
    return power[:, (frequencies >= 8) & (frequencies <= 13)].mean()


def unplanted(method, recording):
    plain, cleaned = recording.result(method.without_cleaning()), recording.result(method)
    is_open = recording.run == OPEN
    return {
        "blinks": is_open * count_blinks(plain),
        "removed": is_open * (count_blinks(plain) - count_blinks(cleaned)),
        "alpha": float(alpha_power(cleaned) / alpha_power(plain)),
        "kept": int(cleaned.kept.sum()),
        "epochs": len(cleaned.kept),
        "seconds": cleaned.seconds,
    }


def blinks(options):
    """Eyes-open epochs over 150 µV at Fp1, eyes-closed alpha power at O1, and the epochs kept."""
    recordings, rows = select(options, options.runs), []
    for name in options.methods:
        figures = measure(options, unplanted, name, recordings)
        counts = {key: [each[key] for each in figures] for key in figures[0]}
        alpha = [value for value, each in zip(counts["alpha"], recordings, strict=True) if each.run == CLOSED]
        removed = share(recordings, counts["removed"], counts["blinks"])
        worst = f"{100 * min(alpha, default=np.nan):.1f} %"
        rows.append([name, removed, worst, share(recordings, counts["kept"], counts["epochs"])])
    print_table(["Method", "Blink epochs removed", "Alpha kept, worst subject", "Epochs kept"], rows)


def remaining_size(effect, artifact):
    """Return the largest peak-to-peak effect in the kept epochs that an artifact overlaps, if there are any."""
    first, last = (int((time * RATE - TRIM) // SIZE) for time in (artifact.onset, artifact.onset + 1))
    epochs = [i for i in range(first, last + 1) if effect.kept[i]]
    return float(np.ptp(effect.epochs[epochs], axis=2).max()) if epochs else None


def artifacts(method, recording, shapes, seed):
    rng, rate = np.random.default_rng([seed, int(recording.subject), int(recording.run)]), recording.signal.rate
    made = planting.make_artifacts(rng, recording.positions, rate, recording.signal.data.shape[1] / rate, shapes)
    waves = [(artifact.onset, artifact.data) for artifact in made]
    before, after = recording.effect(method.without_cleaning(), waves), recording.effect(method, waves)
    outcomes = [
        {
            "kind": artifact.kind,
            "description": artifact.description,
            "planted": artifact.size,
            "filtered": remaining_size(before, artifact),
            "left": remaining_size(after, artifact),
            "same_channels": after.interpolated == recording.result(method).interpolated,
        }
        for artifact in made
    ]
    # If the filter removes an artifact, or its channels are not kept, there is nothing to clean.
    return [each for each in outcomes if each["filtered"] >= 0.3 * each["planted"]]


def is_removed(outcome, size="planted"):
    return (outcome["left"] or 0) < 0.3 * outcome[size]


def planted(options):
    """Planted artifacts that are dropped, or cut to under 30 % of their size."""
    recordings, rows = select(options, options.runs), []
    for name in options.methods:
        for shapes, seed in (each.split(":") for each in options.artifacts):
            figures = measure(options, artifacts, name, recordings, shapes, int(seed))
            outcomes = [outcome for each in figures for outcome in each]
            groups = [[each for each in outcomes if each["kind"] == kind] for kind in planting.KINDS]
            same = [each for each in outcomes if each["same_channels"]]
            row = [name, f"{shapes}, seed {seed}", *(f"{sum(map(is_removed, x))} of {len(x)}" for x in groups)]
            row.append(share(recordings, [sum(map(is_removed, x)) for x in figures], [len(x) for x in figures]))
            row.append(ratio(sum(is_removed(each, "filtered") for each in outcomes), len(outcomes)))
            row.append(ratio(sum(map(is_removed, same)), len(same)))
            rows.append([*row, sum(each["left"] is None for each in outcomes)])
            if options.verbose:
                for recording, each in zip(recordings, figures, strict=True):
                    for outcome in (outcome for outcome in each if not is_removed(outcome)):
                        print(name, recording.subject, recording.run, outcome)
    totals = ["All", "By filtered size", "With the same bad channels", "Dropped"]
    print_table(["Method", "Shapes", "Bursts", "Pops", "Muscle", *totals], rows)


def response(method, recording, site):
    centre = [channel.site for channel in recording.signal.channels].index(site)
    wave, without = planting.evoked(recording.positions, centre, recording.signal.rate), recording.result(method)
    waves = [((TRIM + i * SIZE) / RATE, wave) for i in range(len(without.kept))]
    # ICA and autoreject keep their fits. The chance difference between two fits would swamp so small a response.
    before, after = recording.effect(method.without_cleaning(), waves), recording.effect(method, waves, refit=False)
    expected, found = before.channel(site).mean(0), after.channel(site)[after.kept & without.kept].mean(0)
    return float(found[expected.argmax()] / expected.max())


def evoked(options):
    """The amplitude that a response planted in every eyes-open epoch keeps: the mean, and the range over subjects."""
    rows = []
    for name in options.methods:
        sites = [100 * np.array(measure(options, response, name, select(options, [OPEN]), x)) for x in options.sites]
        rows.append([name, *(f"{np.nanmean(x):.0f} % ({np.nanmin(x):.0f}–{np.nanmax(x):.0f})" for x in sites)])
    print_table(["Method", *(f"Response at {site}" for site in options.sites)], rows)


def changes(method, recording):
    if method.preset == "resting":  # This cap has no mastoids.
        method = Method("own-channels")
    plain = recording.result(Method(method.preset, skip=("bad_channels", "asr", *OWN_STEPS)))
    cleaned = recording.result(method)
    change = np.linalg.norm(cleaned.epochs - plain.epochs, axis=(1, 2)) / np.linalg.norm(plain.epochs, axis=(1, 2))
    return {"changes": change[cleaned.kept].tolist(), "epochs": len(change)}


def curated(options):
    """The epochs of eegmat that are kept, and the relative RMS by which cleaning changes them."""
    rows = []
    for name in options.methods:
        figures = measure(options, changes, name, read_recordings(options.data / "eegmat")[: options.curated])
        percent = 100 * np.concatenate([each["changes"] for each in figures])
        n_kept = ratio(len(percent), sum(each["epochs"] for each in figures))
        rows.append([name, n_kept, f"{np.median(percent):.1f} %", f"{np.mean(percent):.1f} %"])
    print_table(["Method", "Epochs kept", "Median change", "Mean change"], rows)


def speed(options):
    """CPU seconds of the whole pipeline on one thread, without reading."""
    recordings = select(options, options.runs)
    seconds = {
        name: np.mean([each["seconds"] for each in measure(options, unplanted, name, recordings)])
        for name in options.methods
    }
    rows = [[name, f"{each:.2f}", f"{each / min(seconds.values()):.1f}"] for name, each in seconds.items()]
    print_table(["Method", f"Seconds for a recording (mean of {len(recordings)})", "Times the fastest"], rows)


def length(options):
    """CPU time and peak memory of `clean` on one recording that is repeated without a break."""
    signal, rows = select(options, options.runs)[0].signal, []
    if options.channels:
        picks = [[channel.site for channel in signal.channels].index(name) for name in options.channels]
        signal = signal.with_(data=signal.data[picks], channels=tuple(signal.channels[i] for i in picks))
    pipeline = make_pipeline(METHODS["clean"], signal)
    pipeline.run(signal)
    for times in options.repeats:
        long = signal.with_(data=np.tile(signal.data, times))
        minutes, began = long.data.shape[1] / long.rate / 60, time.process_time()
        pipeline.run(long)
        seconds = time.process_time() - began
        tracemalloc.start()
        pipeline.run(long)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([f"{minutes:.0f}", f"{seconds:.2f}", f"{seconds / minutes:.3f}", f"{peak / 1e6:.0f}"])
        rows[-1].append(f"{peak / long.data.nbytes:.1f}")
    print_table(["Minutes", "Seconds", "Seconds a minute", "Peak MB", "Times the signal"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (blinks, planted, evoked, curated, speed, length)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(parts)}; by default all")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--subjects", nargs="+", help="labels of eegmmi, such as 001; by default all")
    parser.add_argument("--runs", nargs="+", default=[OPEN, CLOSED, TASK], help="runs of eegmmi")
    parser.add_argument("--sites", nargs="+", default=["Pz", "Fz", "Fp1"], help="centres of the evoked responses")
    parser.add_argument("--curated", type=int, help="the number of recordings of eegmat; by default all")
    parser.add_argument("--repeats", nargs="+", type=int, default=[1, 10, 100], help="lengths for the part `length`")
    parser.add_argument("--channels", nargs="+", help="channels for the part `length`; by default all")
    parser.add_argument(
        "--artifacts", nargs="+", default=["usual:0", "usual:1", "usual:2", "other:2"], metavar="SHAPES:SEED"
    )
    parser.add_argument("--results", type=Path, help="a folder that keeps the figures, so that a later run resumes")
    parser.add_argument("--verbose", action="store_true", help="list the planted artifacts that remain")
    arguments = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as temporary:
        arguments.results = arguments.results or Path(temporary)
        arguments.results.mkdir(parents=True, exist_ok=True)
        for part in arguments.parts or parts:
            print(parts[part].__doc__, end="\n\n")
            parts[part](arguments)

"""Measures what the preset `clean` removes and keeps, beside `resting`, ICA with ICLabel, and autoreject.

    python -m benchmarks.cleaning DATA [blinks] [planted] [evoked] [curated] [speed] [length] [--methods NAME ...]

DATA holds two BIDS datasets: eegmmi (EEG Motor Movement/Imagery) and eegmat (EEG During Mental Arithmetic Tasks).
Each method is compared with its own pipeline without the cleaning steps, so filters and references earn no credit.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import time
import tracemalloc
import warnings
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import mne
import numpy as np
import scipy.signal

from benchmarks import planting
from benchmarks.measuring import print_table
from bidsdl.bids.dataset import open_dataset
from bidsdl.core.timeline import union
from bidsdl.planning.plan import make_plan
from bidsdl.planning.recording_signal import read_signal
from bidsdl.planning.request import Request
from bidsdl.preprocess.pipeline_file import load_pipeline
from bidsdl.selection.cutting import overlaps

HELD_OUT = ("003", "026", "050")
"""These subjects, and seed 1, played no part in choosing the method or its constants."""
RATE, SIZE, TRIM = 128, 256, 384
OPEN, CLOSED, TASK = "1", "2", "4"
OWN_STEPS = ("eyes", "repair")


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
    seconds: float

    def channel(self, name):
        return self.epochs[:, self.names.index(name)]


def make_pipeline(method, signal):
    pipeline = load_pipeline(method.preset, dict(method.settings), method.skip)
    return pipeline.with_channels(signal.names(signal.eeg())) if pipeline.channels.keeps_own else pipeline


def run(method, signal):
    """Return all the epochs of a recording, which of them the method keeps, and its CPU time."""
    pipeline, began = make_pipeline(method, signal), time.process_time()
    signal = pipeline.run(signal)
    starts = range(TRIM, signal.data.shape[1] - TRIM - SIZE + 1, SIZE)
    epochs, names = pipeline.epochs.cut(signal, starts), signal.names(signal.eeg())
    kept = np.array([not overlaps(start, SIZE, union(signal.unrepaired + signal.lost), RATE) for start in starts])
    if method.autoreject:
        epochs, kept = run_autoreject(epochs, signal.channels)
    return Result(epochs, kept, names, time.process_time() - began)


def run_autoreject(epochs, channels):
    from autoreject import AutoReject

    info = mne.create_info([channel.name for channel in channels], RATE, "eeg")
    info.set_montage(mne.channels.make_dig_montage({each.name: each.position for each in channels}, coord_frame="head"))
    cleaned, log = AutoReject(random_state=0, verbose=False).fit_transform(mne.EpochsArray(epochs * 1e-6, info), True)
    epochs = epochs.copy()
    epochs[~log.bad_epochs] = cleaned.get_data() * 1e6
    return epochs, ~log.bad_epochs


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
            self.results[method] = run(method, self.signal)
        return self.results[method]

    def effect(self, method, waves):
        """Return the result with these waves planted, less the result without them."""
        planted = run(method, planting.add(self.signal, waves))
        planted.epochs -= self.result(method).epochs
        return planted


@cache
def read_recordings(dataset):
    return [Recording(plan) for plan in make_plan(open_dataset(dataset), Request.from_options({})).recordings]


def select(options, runs, held_out=None):
    return [
        each
        for each in read_recordings(options.data / "eegmmi")
        if each.run in runs
        and each.run in options.runs
        and held_out in (None, each.subject in HELD_OUT)
        and each.subject in (options.subjects or [each.subject])
    ]


def cases(options, runs):
    """Yield the leading cells, the method, the recordings and the seed of each row of a table."""
    for held_out in (False, True):
        if recordings := select(options, runs, held_out):
            for name in options.methods:
                yield ["held out" if held_out else "development", name], METHODS[name], recordings, int(held_out)


def ratio(part, whole):
    return f"{part} of {whole} ({part / max(whole, 1):.1%})"


def count_blinks(result):
    return int((np.ptp(result.channel("Fp1")[result.kept], axis=1) > 150).sum())


def alpha_power(result):
    frequencies, power = scipy.signal.periodogram(result.channel("O1")[result.kept], RATE, "hann")
    return power[:, (frequencies >= 8) & (frequencies <= 13)].mean()


def blinks(options):
    """Eyes-open epochs over 150 µV at Fp1, eyes-closed alpha power at O1, and the epochs kept."""
    rows = []
    for cells, method, recordings, _ in cases(options, options.runs):
        pairs = [(each.run, each.result(method.without_cleaning()), each.result(method)) for each in recordings]
        before, after = (sum(count_blinks(pair[i]) for pair in pairs if pair[0] == OPEN) for i in (1, 2))
        alpha = [alpha_power(cleaned) / alpha_power(plain) for run, plain, cleaned in pairs if run == CLOSED]
        kept = np.concatenate([cleaned.kept for _, _, cleaned in pairs])
        fall = f"{before} to {after} ({after / max(before, 1) - 1:+.0%})"
        rows.append([*cells, fall, f"{min(alpha, default=np.nan):.1%}", ratio(kept.sum(), len(kept))])
    print_table(["Subjects", "Method", "Blink epochs", "Alpha kept, worst subject", "Epochs kept"], rows)


def remaining_size(effect, artifact):
    """Return the largest peak-to-peak effect in the kept epochs that an artifact overlaps, if there are any."""
    first, last = (int((time * RATE - TRIM) // SIZE) for time in (artifact.onset, artifact.onset + 1))
    kept = [i for i in range(first, last + 1) if effect.kept[i]]
    return np.ptp(effect.epochs[kept], axis=2).max() if kept else None


def planted(options):
    """Planted artifacts that are dropped, or cut to under 30 % of their size."""
    rows = []
    for cells, method, recordings, seed in cases(options, options.runs):
        outcomes = []
        for each in recordings:
            rng = np.random.default_rng([seed + options.seed, int(each.subject), int(each.run)])
            rate = each.signal.rate
            artifacts = planting.make_artifacts(rng, each.positions, rate, each.signal.data.shape[1] / rate)
            waves = [(artifact.onset, artifact.data) for artifact in artifacts]
            before, after = each.effect(method.without_cleaning(), waves), each.effect(method, waves)
            for artifact in artifacts:
                filtered, left = remaining_size(before, artifact), remaining_size(after, artifact)
                # If the filter removes an artifact, or its channels are not kept, there is nothing to clean.
                if filtered >= 0.3 * artifact.size:
                    outcomes.append((artifact.kind, left is None, (left or 0) / artifact.size, (left or 0) / filtered))
                    if options.verbose and outcomes[-1][3] >= 0.3:
                        sizes = f"planted {artifact.size:.0f}, filtered {filtered:.0f}, left {left:.0f}"
                        print(each.subject, each.run, artifact.kind, artifact.description, sizes)
        kinds, dropped, of_planted, of_filtered = map(np.array, zip(*outcomes, strict=True))
        by_kind = [f"{(of_planted[kinds == kind] < 0.3).sum()} of {(kinds == kind).sum()}" for kind in planting.KINDS]
        totals = [ratio((left < 0.3).sum(), len(left)) for left in (of_planted, of_filtered)]
        rows.append([*cells, *by_kind, *totals, dropped.sum()])
    print_table(["Subjects", "Method", "Bursts", "Pops", "Muscle", "All", "All, by filtered size", "Dropped"], rows)


def evoked(options):
    """The amplitude that a response planted in every eyes-open epoch keeps: the mean, and the worst subject's."""
    rows = []
    for cells, method, recordings, _ in cases(options, [OPEN]):
        row = []
        for site in options.sites:
            fractions = []
            for each in recordings:
                centre = [channel.site for channel in each.signal.channels].index(site)
                wave = planting.evoked(each.positions, centre, each.signal.rate)
                waves = [((TRIM + i * SIZE) / RATE, wave) for i in range(len(each.result(method).kept))]
                before, after = each.effect(method.without_cleaning(), waves), each.effect(method, waves)
                kept = after.kept & each.result(method).kept
                expected, found = before.channel(site).mean(0), after.channel(site)[kept].mean(0)
                fractions.append(found[expected.argmax()] / expected.max())
            row.append(f"{np.mean(fractions):.0%} ({min(fractions):.0%})")
        rows.append([*cells, *row])
    print_table(["Subjects", "Method", *(f"Response at {site}" for site in options.sites)], rows)


def curated(options):
    """The epochs of eegmat that are kept, and the relative RMS by which cleaning changes them."""
    rows = []
    for name in options.methods:
        method, changes, kept = METHODS[name], [], []
        if name == "resting":  # This cap has no mastoids.
            method = Method("own-channels")
        for each in read_recordings(options.data / "eegmat")[: options.curated]:
            plain = each.result(Method(method.preset, skip=("bad_channels", "asr", *OWN_STEPS)))
            cleaned = each.result(method)
            change = np.linalg.norm(cleaned.epochs - plain.epochs, axis=(1, 2))
            changes.extend((change / np.linalg.norm(plain.epochs, axis=(1, 2)))[cleaned.kept])
            kept.extend(cleaned.kept)
        rows.append([name, ratio(sum(kept), len(kept)), f"{np.median(changes):.1%}", f"{np.mean(changes):.1%}"])
    print_table(["Method", "Epochs kept", "Median change", "Mean change"], rows)


def speed(options):
    """CPU seconds of the whole pipeline on one thread, without reading."""
    recordings, seconds = select(options, options.runs), {}
    for name in options.methods:
        # The first run loads libraries and models.
        run(METHODS[name], recordings[0].signal)
        first = run(METHODS[name], recordings[0].signal).seconds
        seconds[name] = np.mean([first, *(each.result(METHODS[name]).seconds for each in recordings[1:])])
    rows = [[name, f"{each:.2f}", f"{each / min(seconds.values()):.1f}"] for name, each in seconds.items()]
    print_table(["Method", f"Seconds for a recording (mean of {len(recordings)})", "Times the fastest"], rows)


def length(options):
    """CPU time and peak memory of `clean` on one recording that is repeated without a break."""
    signal, rows = select(options, options.runs)[0].signal, []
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
    parser.add_argument("--seed", type=int, default=0, help="added to the seeds of the planted artifacts")
    parser.add_argument("--verbose", action="store_true", help="list the planted artifacts that remain")
    arguments = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    for part in arguments.parts or parts:
        print(parts[part].__doc__, end="\n\n")
        parts[part](arguments)

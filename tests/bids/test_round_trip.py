"""What is written into a dataset comes out of its store: checked on random datasets, and against MNE-BIDS."""

import mne
import mne_bids
import numpy as np
import pytest

from tests.support.datasets import CAP, eeg
from tests.support.signal_files import (
    add_sidecars,
    convert_unprocessed,
    joined,
    write_brainvision,
    write_edf,
    write_eeglab,
)

SECONDS = 20
PER_MICROVOLT = {"uV": 1, "mV": 1e-3, "V": 1e-6, "nV": 1e3}


def write_signal(path, format, microvolts, names, units, rate, markers):
    """Markers are (first sample, number of samples, text)."""
    values = microvolts * np.array([[PER_MICROVOLT[unit]] for unit in units])
    in_seconds = [(start / rate, size / rate, text) for start, size, text in markers]
    if format in ("edf", "bdf"):
        write_edf(path.with_suffix(f".{format}"), values, names, units, rate, in_seconds, bdf=format == "bdf")
    elif format == "vhdr":
        lines = [f"Comment,{text},{start + 1},{size},0" for start, size, text in markers]
        write_brainvision(path, values, names, units, lines, rate=rate)
    elif format == "fif":
        raw = mne.io.RawArray(microvolts * 1e-6, mne.create_info(names, rate, "eeg"), rate * 7, verbose="error")
        raw.set_annotations(mne.Annotations(*zip(*in_seconds, strict=True)))
        raw.save(path.with_suffix(".fif"), verbose="error")
    else:
        events = [(text, start + 1.0, float(size)) for start, size, text in markers]
        write_eeglab(path, values, names, events, fdt=format == "set+fdt", rate=rate)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("format", ["edf", "bdf", "vhdr", "set", "set+fdt", "fif"])
def test_a_random_dataset_gives_the_samples_and_times_that_were_put_in(ds, out, format, seed):
    rng = np.random.default_rng([seed, *format.encode()])
    rate = int(rng.choice([100, 128, 250, 256, 500]))
    cap = rng.choice(CAP, rng.integers(4, 12), replace=False).tolist()
    expected, samples = [], []
    for subject in ("01", "02"):
        data = eeg(SECONDS, rate, cap, seed=rng.integers(2**32))
        starts = np.sort(rng.choice((SECONDS - 1) * rate, 12, replace=False)).tolist()
        labels = rng.choice(["open", "closed"], len(starts)).tolist()
        # Only the signal file knows of the break and the bad segment. Each lies within the epoch of an event.
        cut, bad = (int(start) + rate // 2 for start in rng.choice(starts, 2, replace=False))
        markers = [(start, 0, label) for start, label in zip(starts, labels, strict=True)]
        markers += [(cut, 0, str(rng.choice(["boundary", "New Segment", "EDGE boundary", "-99"])))]
        markers += [(bad, rate // 4, str(rng.choice(["BAD", "bad_blink", "BAD-muscle", "Bad Interval"])))]

        units = dict(zip(cap, rng.choice(list(PER_MICROVOLT), len(cap)).tolist(), strict=True))
        in_table, in_file = rng.permutation(cap).tolist(), rng.permutation(cap).tolist()
        events = [(start / rate, 0, label) for start, label in zip(starts, labels, strict=True)]
        path = add_sidecars(
            ds,
            events,
            stem=f"sub-{subject}_task-a",
            names=in_table,
            units=[units[name] for name in in_table],
            rate=rate,
        )
        rows = [cap.index(name) for name in in_file]
        write_signal(path, format, data[rows], in_file, [units[name] for name in in_file], rate, markers)
        for start, label in zip(starts, labels, strict=True):
            if not (start < cut < start + rate or bad - rate < start < bad + rate // 4):
                expected.append((subject, round(start / rate, 6), label))
                samples.append(data[:, start : start + rate])

    store, _ = convert_unprocessed(ds, out, label="value", tmin=0, tmax=1)
    found = list(zip(store.index["subject"], store.index["onset"].round(6), store.index["label"], strict=True))
    assert (store.sfreq, sorted(store.channels), sorted(found)) == (rate, sorted(cap), expected)
    rows = [cap.index(name) for name in store.channels]
    np.testing.assert_allclose(store.read(), [samples[expected.index(each)][rows] for each in found], atol=0.02)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "source", ["BrainVision", "EDF", "BDF", "EEGLAB", "copied .vhdr", "copied .edf", "copied .set"]
)
def test_a_dataset_that_mne_bids_wrote_gives_the_samples_and_events_that_it_reads(tmp_path, out, source):
    names = [*CAP[:8], "VEOG", "ECG"]
    info = mne.create_info(names, 250, ["eeg"] * 8 + ["eog", "ecg"])
    data = eeg(12, 250, CAP[:10])
    raw, options = mne.io.RawArray(data * 1e-6, info, verbose="error"), {"format": source, "allow_preload": True}
    if source.startswith("copied"):
        original, options = tmp_path / f"original{source.split()[1]}", {}
        write_signal(original, original.suffix[1:], data, names, ["uV"] * 10, 250, [(0, 0, "start")])
        raw = mne.io.read_raw(original, verbose="error")
        raw.set_channel_types({"VEOG": "eog", "ECG": "ecg"}, verbose="error")
    raw.set_annotations(mne.Annotations([1, 3.204, 8.5], 0, ["left", "right", "left"]))
    path = mne_bids.BIDSPath(subject="01", task="a", datatype="eeg", root=tmp_path / "ds")
    path = mne_bids.write_raw_bids(raw, path, event_id={"left": 1, "right": 2}, verbose="error", **options)
    reference = mne_bids.read_raw_bids(path, verbose="error")

    kinds = ["channels.types=eeg,eog,ecg"]
    whole, _ = convert_unprocessed(path.root, out / "whole", kinds)
    assert (whole.channels, whole.sfreq) == (reference.ch_names, reference.info["sfreq"])
    np.testing.assert_allclose(joined(whole), reference.get_data() * 1e6, rtol=1e-6, atol=1e-6)

    locked, _ = convert_unprocessed(path.root, out / "locked", kinds, label="trial_type", tmin=-0.2, tmax=0.8)
    epochs = mne.Epochs(reference, tmin=-0.2, tmax=0.796, baseline=None, verbose="error")
    order = np.argsort(locked.index["onset"].to_numpy())
    assert locked.index["label"].iloc[order].tolist() == list(reference.annotations.description)
    np.testing.assert_allclose(locked.read()[order], epochs.get_data(verbose="error") * 1e6, rtol=1e-6, atol=1e-6)

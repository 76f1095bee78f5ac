"""Small simulated BIDS datasets."""

import json
from pathlib import Path

import mne
import numpy as np
import scipy.io
import scipy.signal

from bidsdl.montage import standard

STUDY_CHANNELS = "Fp1 Fp2 F7 F3 Fz F4 F8 FC3 FCz FC4 T3 C3 C4 T4 CP3 CPz CP4 T5 P3 Pz P4 T6 O1 Cz".split()  # noqa: SIM905
CAP = [
    *(standard.OLD_NAMES.get(name, name) for name in STUDY_CHANNELS),
    "O2",
    "Oz",
    "FC5",
    "FC6",
    "CP5",
    "CP6",
    "M1",
    "M2",
]
EYES = {"value": {"HED": {"open": "Eyes-open", "closed": "Eyes-closed"}}}
FORMATS = ("edf", "bdf", "set", "set+fdt", "set7.3", "vhdr")
FAST = {"skip": ["bad_channels", "asr"], "jobs": 0, "progress": False}
"""Arguments for a conversion whose cleaning is not what is tested."""


def eeg(seconds, rate=128, names=CAP, seed=0, positions=None):
    """Return µV that vary smoothly over the scalp, as EEG does."""
    rng = np.random.default_rng(seed)
    if positions is None:
        positions = np.array([standard.standard_positions()[name] for name in names])
    spread = np.exp(-((positions[:, None] - positions[:: max(len(positions) // 24, 1)]) ** 2).sum(2) / (2 * 0.08**2))
    sources = scipy.signal.lfilter([1], [1, -0.9], rng.standard_normal((spread.shape[1], round(seconds * rate))))
    return 3 * spread @ sources + 0.5 * rng.standard_normal((len(positions), sources.shape[1]))


def tsv(rows, columns):
    return "".join("\t".join("n/a" if cell is None else str(cell) for cell in row) + "\n" for row in [columns, *rows])


class Bids:
    """A dataset under construction. It can be used as a path."""

    def __init__(self, root, sidecar=EYES, **description):
        self.root = Path(root)
        self.write("dataset_description.json", {"Name": "Simulated", "HEDVersion": "8.3.0"} | description)
        if sidecar:
            self.write("events.json", sidecar)

    def __fspath__(self):
        return str(self.root)

    __str__ = __fspath__

    def write(self, name, content):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content if isinstance(content, str) else json.dumps(content), encoding="utf-8")
        return path

    def path(self, ending):
        (path,) = self.root.glob(f"sub-*/**/*{ending}")
        return path

    def add(
        self,
        events=None,
        *,
        stem="sub-01_task-rest",
        columns=("onset", "duration", "value"),
        seconds=100,
        rate=128,
        data=None,
        names=CAP,
        format="vhdr",
        markers=(),
        channels=None,
        **metadata,
    ):
        """Add a recording. Without `data` it has no signal file; with `data=True` it has simulated EEG."""
        if data is True:
            data = eeg(seconds, rate, names, seed=list(stem.encode()))
        folder = "/".join([*(part for part in stem.split("_") if part[:4] in ("sub-", "ses-")), "eeg"])
        length = seconds if data is None else data.shape[1] / rate
        stated = {"SamplingFrequency": rate, "RecordingDuration": length} | metadata
        path = self.write(f"{folder}/{stem}_eeg.json", {key: value for key, value in stated.items() if value})
        if events is not None:
            self.write(f"{folder}/{stem}_events.tsv", tsv(events, columns))
        rows = channels or [(name, "EEG", "good") for name in names]
        self.write(f"{folder}/{stem}_channels.tsv", tsv(rows, ("name", "type", "status")))
        if data is not None:
            write_signal(path, format, data, rate, list(names), markers)
        return self


def write_set(path, samples, names, events=(), fdt=False, layout="flat", rate=128, **fields):
    """`samples` are [channel, time] or [channel, time, trial]. Events are (type, latency, duration) in samples."""
    path = path.with_suffix(".set")
    content = {
        "data": samples.astype(np.float32),
        "nbchan": float(len(samples)),
        "pnts": float(samples.shape[1]),
        "trials": float(samples[0, 0].size),
        "srate": float(rate),
        "xmin": 0.0,
        "chanlocs": np.array([(name,) for name in names], [("labels", "O")]) if names else np.zeros((0, 0)),
        "event": np.array(list(events), [("type", "O"), ("latency", "O"), ("duration", "O")])
        if events
        else np.zeros(0),
    }
    if fdt:
        path.with_suffix(".fdt").write_bytes(samples.astype("<f4").tobytes("F"))
        content["data"] = path.with_suffix(".fdt").name
    content |= fields
    if layout == "7.3":
        import hdf5storage

        hdf5storage.savemat(str(path), content, appendmat=False, store_python_metadata=False)
    else:
        scipy.io.savemat(path, {"EEG": content} if layout == "nested" else content, appendmat=False)
    return path


def write_signal(path, format, microvolts, rate, names, markers=()):
    """Write one signal file, with markers (onset, duration, text) of its own."""
    path = path.with_suffix(f".{format[:3] if format.startswith('set') else format}")
    if format.startswith("set"):
        events = [(text, onset * rate + (0.5 if text == "boundary" else 1), n * rate) for onset, n, text in markers]
        layout = {"set+fdt": "nested", "set7.3": "7.3"}.get(format, "flat")
        path.unlink(missing_ok=True)
        write_set(path, microvolts, names, events, fdt=format == "set+fdt", layout=layout, rate=rate)
    elif format == "vhdr":
        import pybv

        pybv.write_brainvision(
            data=microvolts * 1e-6,
            sfreq=rate,
            ch_names=names,
            fname_base=path.stem,
            folder_out=path.parent,
            overwrite=True,
        )
        with path.with_suffix(".vmrk").open("a") as file:
            for i, (onset, duration, text) in enumerate([(0, 0, "New Segment"), *markers], 1):
                kind = "New Segment," if text == "New Segment" else f"Comment,{text}"
                file.write(f"Mk{i}={kind},{round(onset * rate) + 1},{max(round(duration * rate), 1)},0\n")
    else:
        raw = mne.io.RawArray(microvolts * 1e-6, mne.create_info(names, rate, "eeg"), verbose="error")
        if markers:
            raw.set_annotations(mne.Annotations(*zip(*markers, strict=True)))
        raw.export(path, physical_range="channelwise", overwrite=True, verbose="error")


def resting_dataset(root, subjects=3, format="vhdr"):
    """Each subject has 14 s of open eyes and 16 s of closed ones: 4 and 5 epochs."""
    dataset = Bids(root)
    for number in range(1, subjects + 1):
        add_subject(dataset, number, format)
    rows = [(f"sub-{number:02d}", "FM"[number % 2], 20 + number) for number in range(1, subjects + 9)]
    dataset.write("participants.tsv", tsv(rows, ("participant_id", "sex", "age")))
    return dataset


def add_subject(dataset, number, format="vhdr"):
    events = [(0, None, "open"), (14, None, "closed")]
    dataset.add(events, stem=f"sub-{number:02d}_task-rest", seconds=30, data=True, format=format)

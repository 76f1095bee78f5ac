"""Simulates a small BIDS dataset with HED, for the demo."""

import json
from pathlib import Path

import mne
import mne_bids
import numpy as np
from scipy import signal

from bidsdl.montage import standard

NAME = "Simulated resting EEG, made by bidsdl demo"

_CHANNELS = (
    *("Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "FC5", "FC3", "FCz", "FC4", "FC6", "T7", "C3", "Cz", "C4"),
    *("T8", "TP9", "CP3", "CPz", "CP4", "TP10", "P7", "P3", "Pz", "P4", "P8", "PO3", "PO4", "O1", "Oz", "O2"),
)
_RATE = 250
_BLOCK_SECONDS = 20
_BLOCKS = ("eyes_open", "eyes_closed") * 2
_HED = {"eyes_open": "Rest, Eyes-open", "eyes_closed": "Rest, Eyes-closed"}


def simulate_dataset(root: Path, subjects: int = 8) -> None:
    """Write people who open and close their eyes: with alpha waves, blinks, hum, and one bad channel in some."""
    for number in range(1, subjects + 1):
        microvolts = _recording(np.random.default_rng(number), broken="F4" if number % 4 == 0 else None)
        raw = mne.io.RawArray(microvolts * 1e-6, mne.create_info(list(_CHANNELS), _RATE, "eeg"), verbose="error")
        raw.info["line_freq"] = 50
        raw.info["subject_info"] = {"sex": 1 + number % 2}
        raw.set_annotations(mne.Annotations(np.arange(len(_BLOCKS)) * _BLOCK_SECONDS, _BLOCK_SECONDS, _BLOCKS))
        path = mne_bids.BIDSPath(subject=f"{number:02d}", task="rest", datatype="eeg", root=root)
        mne_bids.write_raw_bids(raw, path, format="BrainVision", allow_preload=True, overwrite=True, verbose="error")
    description = {"Name": NAME, "BIDSVersion": "1.9.0", "HEDVersion": "8.3.0", "License": "CC0"}
    (root / "dataset_description.json").write_text(json.dumps(description, indent=2))
    (root / "task-rest_events.json").write_text(json.dumps({"trial_type": {"HED": _HED}}, indent=2))


def _recording(rng: np.random.Generator, broken: str | None) -> np.ndarray:
    positions = np.array([standard.standard_positions()[name] for name in _CHANNELS])
    closed = np.repeat([block == "eyes_closed" for block in _BLOCKS], _BLOCK_SECONDS * _RATE)
    times = np.arange(len(closed)) / _RATE

    def around(name: str, width: float) -> np.ndarray:
        return np.exp(-((positions - standard.standard_positions()[name]) ** 2).sum(1) / (2 * width**2))

    background = signal.lfilter([1], [1, -0.97], rng.standard_normal((len(_CHANNELS), len(times))))
    x = np.stack([around(name, 0.07) for name in _CHANNELS], 1) @ background + rng.standard_normal(background.shape)
    phase = 2 * np.pi * rng.uniform(9, 11) * times + np.cumsum(rng.normal(0, 0.05, len(times)))
    x += np.outer(around("POz", 0.06), np.sin(phase) * np.where(closed, rng.uniform(30, 45), 5))
    blink = 150 * np.hanning(_RATE // 3)
    for start in rng.choice(np.flatnonzero(~closed), 8):
        x[:, start : start + len(blink)] += np.outer(around("Fpz", 0.05), blink)
    if broken:
        x[_CHANNELS.index(broken)] += 200 * rng.standard_normal(len(times))
    return x + 5 * np.sin(2 * np.pi * 50 * times) + rng.uniform(-500, 500, (len(_CHANNELS), 1))

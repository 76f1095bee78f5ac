"""Simulates a small BIDS dataset with HED annotations, for the demo."""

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
_SFREQ = 250
_LINE_FREQ = 50
_BLOCK_SECONDS = 20
_BLOCKS = ("eyes_open", "eyes_closed") * 2
_HED = {"eyes_open": "Rest, Eyes-open", "eyes_closed": "Rest, Eyes-closed"}


def simulate_dataset(root: Path, subjects: int = 8) -> None:
    """Write a dataset in which each subject alternates between open and closed eyes.

    The signals contain alpha waves, blinks and line noise. Every fourth subject has one noisy channel.
    """
    for number in range(1, subjects + 1):
        microvolts = _simulate_eeg(np.random.default_rng(number), noisy_channel="F4" if number % 4 == 0 else None)
        raw = mne.io.RawArray(microvolts * 1e-6, mne.create_info(list(_CHANNELS), _SFREQ, "eeg"), verbose="error")
        raw.info["line_freq"] = _LINE_FREQ
        raw.info["subject_info"] = {"sex": 1 + number % 2}
        raw.set_annotations(mne.Annotations(np.arange(len(_BLOCKS)) * _BLOCK_SECONDS, _BLOCK_SECONDS, _BLOCKS))
        path = mne_bids.BIDSPath(subject=f"{number:02d}", task="rest", datatype="eeg", root=root)
        mne_bids.write_raw_bids(raw, path, format="BrainVision", allow_preload=True, overwrite=True, verbose="error")
    description = {"Name": NAME, "BIDSVersion": "1.9.0", "HEDVersion": "8.3.0", "License": "CC0"}
    (root / "dataset_description.json").write_text(json.dumps(description, indent=2))
    (root / "task-rest_events.json").write_text(json.dumps({"trial_type": {"HED": _HED}}, indent=2))


def _simulate_eeg(rng: np.random.Generator, noisy_channel: str | None) -> np.ndarray:
    """Return one recording as [channel, time], in µV."""
    eyes_closed = np.repeat([block == "eyes_closed" for block in _BLOCKS], _BLOCK_SECONDS * _SFREQ)
    times = np.arange(len(eyes_closed)) / _SFREQ

    background = signal.lfilter([1], [1, -0.97], rng.standard_normal((len(_CHANNELS), len(times))))
    mixing = np.stack([_topography(name, 0.07) for name in _CHANNELS], 1)
    data = mixing @ background + rng.standard_normal(background.shape)

    alpha_phase = 2 * np.pi * rng.uniform(9, 11) * times + np.cumsum(rng.normal(0, 0.05, len(times)))
    alpha_amplitude = np.where(eyes_closed, rng.uniform(30, 45), 5)
    data += np.outer(_topography("POz", 0.06), np.sin(alpha_phase) * alpha_amplitude)

    blink = np.outer(_topography("Fpz", 0.05), 150 * np.hanning(_SFREQ // 3))
    for start in rng.choice(np.flatnonzero(~eyes_closed), 8):
        data[:, start : start + blink.shape[1]] += blink

    if noisy_channel:
        data[_CHANNELS.index(noisy_channel)] += 200 * rng.standard_normal(len(times))
    line_noise = 5 * np.sin(2 * np.pi * _LINE_FREQ * times)
    offsets = rng.uniform(-500, 500, (len(_CHANNELS), 1))
    return data + line_noise + offsets


def _topography(site: str, width: float) -> np.ndarray:
    """Return a weight for each channel that falls off from `site` as a Gaussian. `width` is in metres."""
    positions = standard.standard_positions()
    displacements = np.array([positions[name] for name in _CHANNELS]) - positions[site]
    return np.exp(-(displacements**2).sum(1) / (2 * width**2))

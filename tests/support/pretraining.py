"""Small simulated stores with electrode positions and a named dataset, as pre-training needs them."""

from pathlib import Path

import numpy as np
import safetensors.torch

from tests.support.stores import edit_manifest, store_from_arrays

SPLITS = ("train", "train", "train", "val", "test", "test")
POSITIONS = ((-5, 6, 4), (5, 6, 4), (-7, 0, 6), (7, 0, 6), (-3, -8, 3), (3, -8, 3), (0, 0, 9))


def make_cap_store(url, splits=SPLITS, source=None, seed=0, n_channels=6, sfreq=64, gain=1, edit=None, **metadata):
    """Write 8 epochs of 1 s for each subject. The first 4 are `closed`, and have 10 Hz on two posterior channels."""
    rng, number = np.random.default_rng(seed), np.repeat(np.arange(len(splits)), 8)
    x = 10 * rng.standard_normal((len(number), n_channels, sfreq))
    is_closed = np.arange(len(number)) % 8 < 4
    x[is_closed, 4:6] += 30 * np.sin(2 * np.pi * (10 * np.arange(sfreq) / sfreq + rng.random((is_closed.sum(), 1, 1))))
    columns = {
        "subject": [f"{subject:02d}" for subject in number],
        "split": [splits[subject] for subject in number],
        "label": np.where(is_closed, "closed", "open").tolist(),
    }
    if edit:
        edit(x, columns)
    channels = [
        {"name": f"E{i}", "type": "eeg", "position": (np.array(position) / np.linalg.norm(position)).tolist()}
        for i, position in enumerate(POSITIONS[:n_channels])
    ]
    source = source or {"name": "Study", "folder": "study"}
    url = store_from_arrays(url, gain * x, columns, sfreq=sfreq, source=source, **metadata)
    edit_manifest(url, channels=channels)
    return url


def weights_of(run, name="model.safetensors"):
    return safetensors.torch.load_file(Path(getattr(run, "url", run)) / name)


def changed_tensors(first, second):
    """Return the names of the tensors of `first` that `second` lacks, or has with other values."""
    return {key for key, value in first.items() if key not in second or not value.equal(second[key])}

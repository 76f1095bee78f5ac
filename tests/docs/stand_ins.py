"""Simulated datasets with the names and columns that the manual's examples use."""

import numpy as np

from bidsdl.montage import standard
from tests.support.datasets import CAP, Bids, eeg, tsv

CLINICAL_CAP = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz".split()  # noqa: SIM905
RATE = 250


def field(site, names, width):
    positions = standard.standard_positions()
    distances = np.linalg.norm([positions[name] - np.asarray(positions[site]) for name in names], axis=1)
    return np.exp(-(distances**2) / (2 * width**2))


def rhythm(rng, frequency, seconds):
    times = np.arange(seconds * RATE) / RATE
    return np.sin(2 * np.pi * frequency * times + np.cumsum(rng.normal(0, 0.08, len(times))))


def clinical_dataset(root, subjects=12, seconds=36):
    """Stands in for OpenNeuro's ds004504. The posterior rhythm of group A is slower."""
    ds = Bids(root, sidecar=None, Name="Simulated stand-in for ds004504", HEDVersion=None)
    rows = []
    for number in range(1, subjects + 1):
        rng, group = np.random.default_rng(number), "F" if number > subjects - 2 else "AC"[number % 2]
        frequency = rng.normal(8 if group == "A" else 10, 0.7)
        data = eeg(seconds, RATE, CLINICAL_CAP, seed=number)
        data += np.outer(field("POz", CLINICAL_CAP, 0.07), rng.uniform(15, 30) * rhythm(rng, frequency, seconds))
        stem = f"sub-{number:03d}_task-eyesclosed"
        ds.add(stem=stem, rate=RATE, data=data, names=CLINICAL_CAP, format="set", EEGReference="A1 A2")
        rows.append((f"sub-{number:03d}", "FM"[number // 2 % 2], 60 + number, group))
    ds.write("participants.tsv", tsv(rows, ("participant_id", "Gender", "Age", "Group")))
    return ds.root


def lab_dataset(root, subjects=6):
    """Has trigger codes and no HED. Code 11 opens the eyes, 12 closes them, 30 is a tone and 99 ends the task."""
    ds = Bids(root, sidecar=None, Name="Simulated lab study", HEDVersion=None)
    events = [(2, 0, 11), (9, 0, 30), (22, 0, 12), (31, 0, 30), (42, 0, 99)]
    seconds = 44
    is_closed = (np.arange(seconds * RATE) >= 22 * RATE) & (np.arange(seconds * RATE) < 42 * RATE)
    for number in range(1, subjects + 1):
        rng = np.random.default_rng(100 + number)
        data = eeg(seconds, RATE, seed=100 + number)
        alpha = rhythm(rng, rng.uniform(9, 11), seconds) * np.where(is_closed, rng.uniform(20, 35), 4)
        data += np.outer(field("POz", CAP, 0.06), alpha)
        blink = np.outer(field("Fpz", CAP, 0.04), 250 * np.hanning(RATE // 3))
        for start in (np.arange(3, 21, 3) + rng.random(6)) * RATE:
            data[:, int(start) : int(start) + blink.shape[1]] += blink
        ds.add(events, stem=f"sub-{number:02d}_task-blocks", rate=RATE, data=data)
    return ds.root

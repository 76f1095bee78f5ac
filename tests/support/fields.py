"""Simulated fields that are continuous in space and time, so that any cap can record them at any rate."""

import numpy as np
import torch

from bidsdl.models.base import Inputs
from bidsdl.montage.standard import standard_positions, unit_vectors

CAP_8 = ["F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"]
CAP_19 = [*CAP_8, "Fp1", "Fp2", "F7", "F8", "T7", "T8", "P7", "P8", "Fz", "Cz", "Pz"]
CAP_DENSE = [
    *CAP_19,
    *(row + column for row in ("AF", "FC", "CP", "PO") for column in "z34"),
    *(row + column for row in ("F", "C", "P") for column in "1256"),
    *(row + column for row in ("FT", "TP", "PO") for column in "78"),
]


def describe(cap, sfreq, seconds, tmin=None):
    return Inputs(channels=cap, sfreq=sfreq, n_times=round(sfreq * seconds), tmin=tmin)


class Field:
    """Epochs that are sums of sinusoids below 19 Hz, each with a smooth map. `alpha` adds 10 Hz at the back."""

    def __init__(self, n_epochs, alpha=None, seed=0, n_rhythms=40):
        rng = np.random.default_rng(seed)
        shape = (n_epochs, n_rhythms)
        self.centres = unit_vectors(rng.normal([0, 0, 0.7], size=(n_epochs * n_rhythms, 3))).reshape(*shape, 3)
        self.frequencies, self.phases = rng.uniform(1, 19, shape), rng.uniform(0, 2 * np.pi, shape)
        self.amplitudes = 20 / np.sqrt(self.frequencies)
        if alpha is not None:
            self.centres[:, 0], self.frequencies[:, 0] = (0, -0.95, 0.3), 10
            self.amplitudes[:, 0] = 50 * np.asarray(alpha)

    def record(self, cap, sfreq, seconds, tmin=None):
        """Return the epochs in µV, and their `Inputs`."""
        inputs = describe(cap, sfreq, seconds, tmin)
        directions = unit_vectors(np.array([standard_positions()[name] for name in cap]))
        maps = np.exp(3 * (directions @ self.centres.swapaxes(1, 2) - 1)) * self.amplitudes[:, None]
        times = (tmin or 0) + np.arange(inputs.n_times) / sfreq
        waves = np.sin(2 * np.pi * self.frequencies[..., None] * times + self.phases[..., None])
        return torch.tensor(maps @ waves).float(), inputs


def fit(module, loss_of_rows, n_rows, steps):
    """Train a module on random batches of rows, and return it in evaluation mode."""
    optimizer = torch.optim.Adam(module.train().parameters(), 0.002)
    for _ in range(steps):
        optimizer.zero_grad()
        loss_of_rows(torch.randperm(n_rows)[:24]).backward()
        optimizer.step()
    return module.eval()

"""Simulates one subject's epochs as `Y = A(P) S + N`: the lead field at the positions, times sine waves, plus noise."""

from dataclasses import dataclass

import numpy as np

from bidsdl.dipoles.forward import ForwardHeadModel
from bidsdl.dipoles.settings import Simulation
from bidsdl.dipoles.sphere import SphereHeadModel
from bidsdl.montage.standard import unit_vectors

SFREQ = 128
_FREQUENCY_RANGE = (8, 40)
_DIPOLE_MOMENT = 20e-9
"""The amplitude of every source, in A·m."""


@dataclass(frozen=True)
class SimulatedSubject:
    """The sources of one subject's epochs. The epochs themselves are too large to keep, and are computed on demand."""

    number: int
    positions: np.ndarray
    """[epoch, source, 3], in metres."""
    topographies: np.ndarray
    """[epoch, channel, source], in µV."""
    snr: np.ndarray
    """[epoch], in dB."""
    settings: Simulation

    @classmethod
    def sample(
        cls, number: int, n_epochs: int, head: SphereHeadModel | ForwardHeadModel, settings: Simulation
    ) -> "SimulatedSubject":
        """Draw a subject's head, and the position, orientation and SNR of each epoch's sources."""
        # The head, the sources and the signals each have their own generator. So stores with the same seed and count
        # have the same positions, even if their heads or their noise differ.
        head_rng = np.random.default_rng([settings.seed, number, 0])
        source_rng = np.random.default_rng([settings.seed, number, 1])
        positions, gain = head.sample_head(head_rng).sample_sources(source_rng, n_epochs, subject_split(number))
        orientations = unit_vectors(source_rng.standard_normal((n_epochs, settings.sources, gain.shape[-1])))
        topographies = 1e6 * _DIPOLE_MOMENT * np.einsum("escd,esd->ecs", gain, orientations)
        snr = source_rng.uniform(*settings.snr, n_epochs)
        return cls(number, positions, topographies.astype(np.float32), snr, settings)

    def epochs(self) -> np.ndarray:
        """Return the epochs as float32 [epoch, channel, time], in µV. Every call gives the same values."""
        rng = np.random.default_rng([self.settings.seed, self.number, 2])
        n_epochs, n_sources, _ = self.positions.shape
        frequencies = rng.uniform(*_FREQUENCY_RANGE, (n_epochs, n_sources, 1))
        phases = rng.random((n_epochs, n_sources, 1))
        cycles = frequencies * np.arange(self.settings.samples) / SFREQ + phases
        signal = self.topographies @ np.sin(2 * np.pi * cycles).astype(np.float32)

        noise = rng.standard_normal(signal.shape, np.float32)
        noise -= noise.mean(1, keepdims=True)  # The noise has the average reference too.
        scale = np.linalg.norm(signal, axis=(1, 2)) / np.linalg.norm(noise, axis=(1, 2)) / 10 ** (self.snr / 20)
        return (signal + noise * scale.astype(np.float32)[:, None, None]).astype("<f4", copy=False)


def subject_split(number: int) -> str:
    """Return a subject's split. Of every ten subjects, one is in `val` and one is in `test`."""
    return {1: "val", 2: "test"}.get(number % 10, "train")

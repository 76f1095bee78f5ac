"""One simulated subject's epochs: `Y = A(P) S + N`."""

from dataclasses import dataclass

import numpy as np

from bidsdl.dipoles.forward import ForwardHeadModel
from bidsdl.dipoles.settings import Simulation
from bidsdl.dipoles.sphere import SphereHeadModel, unit

RATE = 128
_HERTZ = (8, 40)
_MOMENT = 20e-9
"""In Am, of every source."""


@dataclass(frozen=True)
class Subject:
    number: int
    points: np.ndarray
    """[epoch, source, 3], in metres."""
    maps: np.ndarray
    """[epoch, channel, source], in µV."""
    snr: np.ndarray
    settings: Simulation

    @classmethod
    def drawn(
        cls, number: int, count: int, head: SphereHeadModel | ForwardHeadModel, settings: Simulation
    ) -> "Subject":
        """Stores of one seed and count have the same positions, whatever their heads and their noise."""
        of_head, of_sources = (np.random.default_rng([settings.seed, number, part]) for part in (0, 1))
        points, fields = head.of_a_subject(of_head).draw(of_sources, count, split_of(number))
        directions = unit(of_sources.standard_normal((count, settings.sources, fields.shape[-1])))
        maps = 1e6 * _MOMENT * np.einsum("escd,esd->ecs", fields, directions)
        return cls(number, points, maps.astype(np.float32), of_sources.uniform(*settings.snr, count), settings)

    def epochs(self) -> np.ndarray:
        """Return [epoch, channel, time], the same each time: they are too many to keep."""
        rng, shape = np.random.default_rng([self.settings.seed, self.number, 2]), (*self.points.shape[:2], 1)
        turns = rng.uniform(*_HERTZ, shape) * np.arange(self.settings.samples) / RATE + rng.random(shape)
        signal = self.maps @ np.sin(2 * np.pi * turns).astype(np.float32)
        noise = rng.standard_normal(signal.shape, np.float32)
        noise -= noise.mean(1, keepdims=True)
        scale = np.linalg.norm(signal, axis=(1, 2)) / np.linalg.norm(noise, axis=(1, 2)) / 10 ** (self.snr / 20)
        return (signal + noise * scale.astype(np.float32)[:, None, None]).astype("<f4", copy=False)


def split_of(subject: int) -> str:
    return {1: "val", 2: "test"}.get(subject % 10, "train")

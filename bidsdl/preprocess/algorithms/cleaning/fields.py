"""Tells the scalp fields of the eyes from those of the brain.

The field of the eyes falls off steeply from the forehead, and that of the brain's frontal activity does not.
"""

from dataclasses import dataclass

import numpy as np

# Angles from the nearer eye. Fp1 and F7 are near, and Fz and T7 are far.
_NEAR_DEGREES, _FAR_DEGREES = 42, 58
_MIN_FALL, _MIN_DISTANT_FALL = 1.8, 3
"""An ocular field falls by the first factor to `_FAR_DEGREES`, and on with the square of the angle to the second."""
_MIN_SKEWNESS = 1.5
_BRAIN_RADIUS = 0.5
"""The depth of the model's sources, as a fraction of the head's radius."""


@dataclass(frozen=True)
class Layout:
    """Where the channels are. Each array has one entry for each channel."""

    is_eeg: np.ndarray
    """The other channels are EOG."""
    degrees: np.ndarray
    """The angle between an EEG channel and the nearer eye, or NaN if that is not known."""
    brain: np.ndarray
    """[channel, channel], from `brain_covariance`. It is zero for EOG, and if the positions are not known."""

    @property
    def far(self) -> np.ndarray:
        return self.degrees > _FAR_DEGREES


def brain_covariance(directions: np.ndarray) -> np.ndarray:
    """Return the covariance of a radial dipole under each electrode, against any reference, with variances near 1."""
    distances = np.linalg.norm(directions[:, None] - _BRAIN_RADIUS * directions, axis=2)
    fields = (directions @ directions.T - _BRAIN_RADIUS) / distances**3
    fields -= fields.mean(0)
    covariance = fields @ fields.T
    return covariance / max(np.diag(covariance).mean(), 1e-12) + 1


def find_near_channels(slow: np.ndarray, layout: Layout) -> np.ndarray:
    """Return a mask of the EOG channels and the EEG channels next to the eyes."""
    if layout.far.any():
        return ~layout.is_eeg | (layout.degrees < _NEAR_DEGREES)
    # Without positions, they are those with large deflections to one side, as blinks are and brain rhythms are not.
    squares = np.square(slow, dtype=float)
    skewness = np.abs((squares * slow).mean(1)) / np.maximum(squares.mean(1), 1e-12) ** 1.5
    return ~layout.is_eeg | (skewness > _MIN_SKEWNESS)


def measure_fields(fields: np.ndarray, layout: Layout, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each field's amplitude near the eyes, and whether it falls off steeply. They are [channel, field]."""
    # The median over the head stands for zero, so that the reference does not matter. EOG has its own reference.
    far = layout.far
    baseline = np.median(fields[far if far.sum() > 2 else layout.is_eeg], axis=0)
    sizes = np.abs(fields - baseline * layout.is_eeg[:, None])
    if far.any():
        falls = np.minimum(_MIN_FALL * (layout.degrees[far] / _FAR_DEGREES) ** 2, _MIN_DISTANT_FALL)
        needed = np.quantile(sizes[far] * falls[:, None], 0.95, axis=0)
    else:
        needed = _MIN_DISTANT_FALL * np.quantile(sizes[layout.is_eeg], 2 / 3, axis=0)
    is_steep = sizes[near & layout.is_eeg].max(0, initial=0) > needed
    if not layout.is_eeg.all():
        # EOG also records the brain's slow waves, but no larger than they are across the head.
        elsewhere = layout.is_eeg & ~near
        across_head = np.ptp(fields[elsewhere if elsewhere.sum() > 1 else layout.is_eeg], axis=0)
        is_steep |= sizes[~layout.is_eeg].max(0) > _MIN_FALL * across_head
    return sizes[near].max(0), is_steep

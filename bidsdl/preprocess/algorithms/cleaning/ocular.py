"""Estimates blinks and eye movements with spatial filters that are learnt from the recording.

The field of the eyes falls off steeply from the forehead, and that of the brain's frontal activity does not. Samples
with such a field are compared with the others by a generalised eigendecomposition. Its leading components are the
ocular sources, which are subtracted only while they are active.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.ndimage import convolve1d, gaussian_filter1d, maximum_filter1d, uniform_filter1d

from bidsdl.preprocess.algorithms import fir
from bidsdl.preprocess.algorithms.cleaning.blocks import regularize

_SMOOTHING_SECONDS = 0.02
"""The standard deviation of a Gaussian that passes blinks, and damps alpha and muscle."""
_MAX_HERTZ = 10
"""The passband of what is subtracted, so that frontal beta stays."""
_MARGIN_SECONDS = 0.2
_MIN_ACTIVE_SECONDS = 0.1
_MIN_QUIET_FRACTION = 0.3
_MAX_SOURCES = 3
"""The eyelids, and vertical and horizontal rotation."""
_MIN_VARIANCE_RATIO = 4
_LOADING = 0.3
"""It is high, so that no filter leans on one channel and passes that channel's artifacts."""
# Angles from the nearer eye. Fp1 and F7 are near, and Fz and T7 are far.
_NEAR_DEGREES, _FAR_DEGREES = 42, 58
_MIN_FALL, _MIN_DISTANT_FALL = 1.8, 3
"""An ocular field falls by the first factor to `_FAR_DEGREES`, and on with the square of the angle to the second."""
_MIN_SKEWNESS = 1.5
_GATE_DEVIATIONS = 3
_MAX_UNEXPLAINED, _MAX_ADDED = 0.4, 1.5
"""The power near the eyes after subtraction, as a multiple of that before, at which the gate opens and stays open."""


@dataclass(frozen=True)
class Layout:
    """Where the channels are. Each array has one entry for each channel."""

    is_eeg: np.ndarray
    """The other channels are EOG."""
    degrees: np.ndarray
    """The angle between an EEG channel and the nearer eye, or NaN if that is not known."""

    @property
    def far(self) -> np.ndarray:
        return self.degrees > _FAR_DEGREES


def estimate_ocular(
    pieces: Sequence[np.ndarray], rate: float, layout: Layout, min_amplitude: float
) -> list[np.ndarray] | None:
    """Return the ocular part of each centred piece, [channel, time], of one block, or None if the eyes were still."""
    smoothed = [gaussian_filter1d(x, _SMOOTHING_SECONDS * rate) for x in pieces]
    slow = np.concatenate(smoothed, axis=1)
    near = _find_near_channels(slow, layout)
    if not near.any():
        return None
    amplitude, is_steep = _measure_fields(slow, layout, near)
    active = is_steep & (amplitude > min_amplitude)
    if active.sum() < _MIN_ACTIVE_SECONDS * rate:
        return None

    width = 2 * round(_MARGIN_SECONDS * rate) + 1
    borders = np.cumsum([x.shape[1] for x in pieces])[:-1]
    nearby = np.concatenate([maximum_filter1d(x, width) for x in np.split(amplitude * is_steep, borders)])
    quiet = nearby <= max(min_amplitude, np.quantile(nearby, _MIN_QUIET_FRACTION))
    filters, patterns = _find_sources(slow[:, active], np.concatenate(pieces, axis=1)[:, quiet], layout, near)
    if not len(filters):
        return None

    # The threshold is on the largest ocular voltage at any channel, and is learnt from the quiet samples.
    estimates = [patterns @ (filters @ x) for x in smoothed]
    deviation = np.median(np.concatenate([np.abs(x).max(0) for x in estimates])[quiet]) / 0.6745
    threshold = np.clip(_GATE_DEVIATIONS * deviation, min_amplitude / 2, min_amplitude)
    artifacts = []
    for x, observed, estimate in zip(pieces, smoothed, estimates, strict=True):
        gate = _open_gate(observed[near], estimate[near], threshold, width)
        artifacts.append(patterns @ (_lowpass(filters @ x, rate) * gate))
    return artifacts


def _lowpass(x: np.ndarray, rate: float) -> np.ndarray:
    if rate <= 3 * _MAX_HERTZ:
        return x
    taps = fir.design(rate, None, _MAX_HERTZ)
    return convolve1d(x, taps)


def _open_gate(observed: np.ndarray, estimate: np.ndarray, threshold: float, width: int) -> np.ndarray:
    """Return weights over time that are 1 where the estimate is large and fits the channels near the eyes."""
    # An artifact elsewhere on the head leaks through the filters. Subtracting that would add an ocular field.
    before, after = (uniform_filter1d(np.square(x).sum(0), width // 2) for x in (observed, observed - estimate))
    is_ocular = (np.abs(estimate).max(0) > threshold) & (after < _MAX_UNEXPLAINED * before)
    is_open = maximum_filter1d(is_ocular, width) & (after < _MAX_ADDED * before + threshold**2)
    return uniform_filter1d(is_open.astype(float), max(width // 2, 1)).round(6).astype(np.float32)


def _find_near_channels(slow: np.ndarray, layout: Layout) -> np.ndarray:
    """Return a mask of the EOG channels and the EEG channels next to the eyes."""
    if layout.far.any():
        return ~layout.is_eeg | (layout.degrees < _NEAR_DEGREES)
    # Without positions, they are those with large deflections to one side, as blinks are and brain rhythms are not.
    squares = np.square(slow, dtype=float)
    skewness = np.abs((squares * slow).mean(1)) / np.maximum(squares.mean(1), 1e-12) ** 1.5
    return ~layout.is_eeg | (skewness > _MIN_SKEWNESS)


def _measure_fields(fields: np.ndarray, layout: Layout, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def _find_sources(
    active: np.ndarray, quiet: np.ndarray, layout: Layout, near: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the filters, [source, channel], and the patterns, [channel, source], of the ocular sources."""
    background = regularize(_robust_covariance(quiet), _LOADING)
    ratios, vectors = scipy.linalg.eigh(_robust_covariance(active), background)
    patterns = background @ vectors
    amplitude, is_steep = _measure_fields(patterns, layout, near)
    candidates = np.flatnonzero(is_steep & (ratios > _MIN_VARIANCE_RATIO))
    chosen = candidates[np.argsort(-(amplitude**2 * ratios)[candidates])[:_MAX_SOURCES]]
    return vectors[:, chosen].T.astype(np.float32), patterns[:, chosen].astype(np.float32)


def _robust_covariance(x: np.ndarray) -> np.ndarray:
    """Return the covariance of [channel, time], with each sample scaled down to at most three times the median."""
    norms = np.maximum(np.linalg.norm(x, axis=0), 1e-6)
    x = (x * np.minimum(3 * np.median(norms) / norms, 1)).astype(float)
    return x @ x.T / x.shape[1]

"""Estimates blinks and eye movements with spatial filters that are learnt from the recording.

Samples with an ocular field are compared with the others by a generalised eigendecomposition, whose leading components
are the ocular sources. Whatever is subtracted takes some frontal brain activity with it. So the subtraction is thorough
only in the short peaks, and sparing in the much longer time around them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter, uniform_filter1d

from bidsdl.preprocess.algorithms.cleaning.blocks import regularize
from bidsdl.preprocess.algorithms.cleaning.fields import Layout, find_near_channels, measure_fields

_SMOOTHING_SECONDS = 0.02
"""The standard deviation of a Gaussian that passes blinks, and damps alpha and muscle."""
_MARGIN_SECONDS = 0.2
_MIN_ACTIVE_SECONDS = 0.1
_MIN_QUIET_FRACTION = 0.3
_MAX_SOURCES = 3
"""The eyelids, and vertical and horizontal rotation."""
_MIN_VARIANCE_RATIO = 4
_LOADING = 0.3
"""It is high, so that no filter leans on one channel and passes that channel's artifacts."""
_GATE_DEVIATIONS = 3
_MAX_UNEXPLAINED, _MAX_ADDED = 0.4, 1.5
"""The power near the eyes after subtraction, as a multiple of that before, at which the gate opens and stays open."""
_DRIFT_SECONDS, _DRIFT_SMOOTHING_SECONDS = 0.6, 0.05
"""A running median of this length follows the gaze and a blink's undershoot, but no blink or evoked response."""
_DEFLECTION_MARGIN_SECONDS = 0.06
# These are multiples of the threshold.
_MIN_DRIFT, _MIN_DEFLECTION, _MIN_PEAK = 0.5, 0.7, 2
_MAX_BRAIN_LEAK = 0.7
# The weights of the model of the brain's fields, in multiples of a typical channel's variance.
_SPARING_WEIGHT, _PEAK_WEIGHT = 30, 4
_MIN_PEAK_VARIANCE_RATIO = 3
_PEAK_QUANTILE = 0.9
"""The tip of a sharp blink is many times the median of the samples around it, and must count in full."""


@dataclass(frozen=True)
class _Sources:
    patterns: np.ndarray
    """[channel, source]"""
    filters: np.ndarray
    """[source, channel]. They pass the least background."""
    sparing_filters: np.ndarray
    """They pass far less of any field of the brain, but more of a single channel's artifacts."""


def estimate_ocular(
    pieces: Sequence[np.ndarray], rate: float, layout: Layout, min_amplitude: float
) -> list[np.ndarray] | None:
    """Return the ocular part of each centred piece, [channel, time], of one block, or None if the eyes were still."""
    smoothed = [gaussian_filter1d(x, _SMOOTHING_SECONDS * rate) for x in pieces]
    slow = np.concatenate(smoothed, axis=1)
    near = find_near_channels(slow, layout)
    if not near.any():
        return None
    amplitude, is_steep = measure_fields(slow, layout, near)
    active = is_steep & (amplitude > min_amplitude)
    if active.sum() < _MIN_ACTIVE_SECONDS * rate:
        return None

    width = 2 * round(_MARGIN_SECONDS * rate) + 1
    borders = np.cumsum([x.shape[1] for x in pieces])[:-1]
    nearby = np.concatenate([maximum_filter1d(x, width) for x in np.split(amplitude * is_steep, borders)])
    quiet = nearby <= max(min_amplitude, np.quantile(nearby, _MIN_QUIET_FRACTION))
    background = regularize(_robust_covariance(np.concatenate(pieces, axis=1)[:, quiet]), _LOADING)
    sources = _find_sources(_robust_covariance(slow[:, active]), background, layout, near)
    if sources is None:
        return None

    # The threshold is on the largest ocular voltage at any channel, and is learnt from the quiet samples.
    estimates = [sources.patterns @ (sources.filters @ x) for x in smoothed]
    deviation = np.median(np.concatenate([np.abs(x).max(0) for x in estimates])[quiet]) / 0.6745
    threshold = float(np.clip(_GATE_DEVIATIONS * deviation, min_amplitude / 2, min_amplitude))
    artifacts, peaks = [], []
    for x, observed, estimate in zip(pieces, smoothed, estimates, strict=True):
        gate = _open_gate(observed[near], estimate[near], threshold, width)
        courses, in_peak = _estimate_courses(x, sources, threshold, rate)
        artifacts.append(sources.patterns @ (courses * gate))
        peaks.append(in_peak * gate)

    samples = np.concatenate([x[:, weights > 0.5] for x, weights in zip(pieces, peaks, strict=True)], axis=1)
    if samples.shape[1] >= _MIN_ACTIVE_SECONDS * rate:
        projection = _peak_projection(_robust_covariance(samples, _PEAK_QUANTILE), background, layout)
        for x, artifact, weights in zip(pieces, artifacts, peaks, strict=True):
            times = np.flatnonzero(weights)
            artifact[:, times] += (projection @ x[:, times] - artifact[:, times]) * weights[times]
    return artifacts


def _estimate_courses(x: np.ndarray, sources: _Sources, threshold: float, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the ocular part of each source, [source, time], and weights over time that are 1 in the peaks.

    That part is the whole source during a deflection, and its slow drift at other times.
    """
    limits = threshold / np.abs(sources.patterns).max(0)[:, None]
    # The brain's activity is small, so a large difference between the two estimates is the sparing one's error.
    courses = sources.filters @ x
    courses += np.clip(sources.sparing_filters @ x - courses, -_MAX_BRAIN_LEAK * limits, _MAX_BRAIN_LEAK * limits)

    smoothed = gaussian_filter1d(courses, _SMOOTHING_SECONDS * rate)
    medians = [median_filter(each, 2 * round(_DRIFT_SECONDS * rate / 2) + 1) for each in smoothed]
    drift = gaussian_filter1d(np.array(medians), _DRIFT_SMOOTHING_SECONDS * rate)
    width = 2 * round(_DEFLECTION_MARGIN_SECONDS * rate) + 1
    sizes = maximum_filter1d(np.abs(smoothed - drift) / limits, width)
    drift *= _fade(maximum_filter1d(np.abs(drift) > _MIN_DRIFT * limits, width), 2 * width)
    courses = drift + (courses - drift) * _fade(sizes > _MIN_DEFLECTION, width)
    return courses, _fade(sizes.max(0) > _MIN_PEAK, width)


def _fade(mask: np.ndarray, width: int) -> np.ndarray:
    """Return weights that go between exactly 0 and 1 within N samples."""
    return uniform_filter1d(mask.astype(float), max(width, 1)).round(6).astype(np.float32)


def _open_gate(observed: np.ndarray, estimate: np.ndarray, threshold: float, width: int) -> np.ndarray:
    """Return weights over time that are 1 where the estimate is large and fits the channels near the eyes."""
    # An artifact elsewhere on the head leaks through the filters. Subtracting that would add an ocular field.
    before, after = (uniform_filter1d(np.square(x).sum(0), width // 2) for x in (observed, observed - estimate))
    is_ocular = (np.abs(estimate).max(0) > threshold) & (after < _MAX_UNEXPLAINED * before)
    is_open = maximum_filter1d(is_ocular, width) & (after < _MAX_ADDED * before + threshold**2)
    return _fade(is_open, width // 2)


def _find_sources(active: np.ndarray, background: np.ndarray, layout: Layout, near: np.ndarray) -> _Sources | None:
    """Return the ocular sources, given the covariances of the samples with and without an ocular field."""
    ratios, vectors = scipy.linalg.eigh(active, background)
    patterns = background @ vectors
    amplitude, is_steep = measure_fields(patterns, layout, near)
    candidates = np.flatnonzero(is_steep & (ratios > _MIN_VARIANCE_RATIO))
    chosen = candidates[np.argsort(-(amplitude**2 * ratios)[candidates])[:_MAX_SOURCES]]
    if not len(chosen):
        return None
    patterns = patterns[:, chosen]
    sparing = np.linalg.solve(active + _with_brain(background, layout, _SPARING_WEIGHT), patterns).T
    sparing = np.linalg.solve(sparing @ patterns, sparing)
    return _Sources(*(each.astype(np.float32) for each in (patterns, vectors[:, chosen].T, sparing)))


def _peak_projection(peaks: np.ndarray, background: np.ndarray, layout: Layout) -> np.ndarray:
    """Return the matrix that extracts all that is far stronger in the peaks than at other times, whatever its field.

    A few sources do not describe a large blink: its field changes as it goes, and it may saturate the amplifier.
    """
    background = _with_brain(background, layout, _PEAK_WEIGHT)
    ratios, vectors = scipy.linalg.eigh(peaks, background)
    gains = 1 - (_MIN_PEAK_VARIANCE_RATIO / np.maximum(ratios, _MIN_PEAK_VARIANCE_RATIO)) ** 2
    return ((background @ vectors * gains) @ vectors.T).astype(np.float32)


def _with_brain(background: np.ndarray, layout: Layout, weight: float) -> np.ndarray:
    """Add the fields that the brain could have, since a rare response hardly shows in the background."""
    return background + weight * np.median(np.diag(background)) * layout.brain


def _robust_covariance(x: np.ndarray, quantile: float = 0.5) -> np.ndarray:
    """Return the covariance of [channel, time], with each sample scaled down to at most three times this quantile."""
    norms = np.maximum(np.linalg.norm(x, axis=0), 1e-6)
    x = (x * np.minimum(3 * np.quantile(norms, quantile) / norms, 1)).astype(float)
    return x @ x.T / x.shape[1]

"""Finds the components of short windows that lie far outside the recording's usual covariance, in one frequency band.

The band is whitened by its covariance in the block's clean windows, and each window is decomposed into principal
components. Each component is measured against two limits: the variance of a usual window's strongest component, and the
amplitude, in µV, that brain activity of its frequency and extent can have.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from bidsdl.preprocess.algorithms.cleaning.blocks import regularize

_LOADING = 0.03
_CALIBRATION_ROUNDS = 2
_MAX_CLEAN_POWER = 1.5
"""A window is used for the covariance if its whitened power is at most this many times the median."""
_MIN_STRONG_AXES, _MIN_SMOOTH_SHARE = 5, 0.7
_WIDE_VARIANCE = 1.5
"""The variance limit of a wide field is at least this many times that of a focal one."""
_RECURRING_FRACTION, _RECURRING_FACTOR, _RECURRING_ALPHA_FACTOR = 0.15, 1.5, 3
"""A wide field's limit is at least that for this multiple of the variance that this fraction of the windows reach."""
FLANK_AMPLITUDE, FLANK_VARIANCE = 0.25, 0.6
"""The limits fall by these factors in and next to a window with an artifact, so that its flanks go with it."""


@dataclass(frozen=True)
class Band:
    """A range of frequencies, in Hz, and how large brain activity can be in it."""

    low: float
    high: float
    factor: float
    """The largest focal brain activity, in multiples of the minimum amplitude."""
    wide_factor: float
    """The same for a field that involves more than `wide_fraction` of the channels."""
    wide_fraction: float
    min_wide_channels: float = 2

    def contains(self, frequencies: np.ndarray) -> np.ndarray:
        return (frequencies >= self.low) & (frequencies < self.high)

    def is_wide(self, patterns: np.ndarray) -> np.ndarray:
        """Return whether each field, [field, channel], is wide. Its extent is the participation ratio of its power."""
        squares = np.square(patterns, dtype=float)
        n_involved = squares.sum(1) ** 2 / np.maximum(np.square(squares).sum(1), 1e-12)
        return n_involved > max(self.wide_fraction * patterns.shape[1], self.min_wide_channels)


SLOW = Band(0, 4.5, 1.1, 2.2, 0.2)
"""Slow waves and K-complexes involve much of the head."""
MIDDLE = Band(4.5, 17.5, 1.1, 1.6, 0.1)
ALPHA = Band(6.5, 14.5, 1.1, 2, 0.1, 1.4)
"""The part of `MIDDLE` with alpha and spindles, which come in bursts of many times their usual size.

On a sparse cap, alpha may show at little more than one channel.
"""
FAST = Band(17.5, np.inf, 0.7, 0.7, 0)


@dataclass(frozen=True)
class Limits:
    """The options of the `repair` step."""

    threshold: float
    min_amplitude: float
    max_components: int


@dataclass(frozen=True)
class Components:
    """The strong components of one band. The arrays after `whitening` have one entry for each component."""

    band: Band
    whitening: np.ndarray
    window: np.ndarray
    patterns: np.ndarray
    """[component, channel], in µV."""
    spectra: np.ndarray
    """[component, coefficient], with unit norm. It is zero outside the band."""
    variance: np.ndarray
    """In multiples of the limit."""
    amplitude: np.ndarray
    """In multiples of the limit."""


def find_components(spectra: np.ndarray, frequencies: np.ndarray, band: Band, limits: Limits) -> Components:
    """Return the components of [window, channel, coefficient] in one band that are stronger than usual."""
    coefficients = band.contains(frequencies)
    x = np.ascontiguousarray(spectra[:, :, coefficients])
    whitening, whitened, grams = _whiten(x)
    usual = np.median(np.linalg.eigvalsh(grams[:: max(len(x) // 60, 1)])[:, -1])
    limit = limits.threshold**2 * max(usual, 1)

    # The Frobenius norm bounds the largest eigenvalue, and costs far less.
    candidates = np.flatnonzero(np.linalg.norm(grams, axis=(1, 2)) > FLANK_VARIANCE * limit)
    variances, vectors = np.linalg.eigh(grams[candidates])
    rows, columns = np.nonzero(variances > FLANK_VARIANCE * limit)
    window, courses, variances = candidates[rows], vectors[rows, :, columns], variances[rows, columns]
    if x.shape[1] < x.shape[2]:
        courses = _project(whitened.swapaxes(1, 2), window, courses)
        courses /= np.linalg.norm(courses, axis=1, keepdims=True)
    patterns = _project(x, window, courses)
    padded = np.zeros((len(courses), spectra.shape[2]), np.float32)
    padded[:, coefficients] = courses
    # The voltage across the head does not depend on the reference, whereas the average halves a wide field's peak.
    peaks = np.maximum(np.ptp(patterns, axis=1), np.abs(patterns).max(1)) * np.abs(
        scipy.fft.idct(padded, norm="ortho")
    ).max(1)

    # The brain's fields are smooth, so they lie mostly along the strong axes of the background.
    strong_axes = whitening[-max(len(whitening) // 5, _MIN_STRONG_AXES) :].T
    strong_axes = strong_axes / np.linalg.norm(strong_axes, axis=0)
    is_smooth = np.square(patterns @ strong_axes).sum(1) > _MIN_SMOOTH_SHARE * np.square(patterns).sum(1)
    is_alpha = np.square(padded[:, ALPHA.contains(frequencies)]).sum(1) > 0.5
    is_wide = np.where(is_alpha, ALPHA.is_wide(patterns), band.is_wide(patterns)) & is_smooth
    factors = np.where(is_wide, np.where(is_alpha, ALPHA.wide_factor, band.wide_factor), band.factor)
    amplitudes = peaks / (limits.min_amplitude * factors)
    variance_limits = np.full(len(window), limit)
    if band is not FAST:
        # A rhythm that is present for part of the block, as alpha is while the eyes are closed, is no transient.
        tested = np.flatnonzero(is_wide & (amplitudes > FLANK_AMPLITUDE))
        recurring = _recurring_variance(whitened, _project(whitened, window[tested], courses[tested]))
        recurring *= np.where(is_alpha[tested], _RECURRING_ALPHA_FACTOR, _RECURRING_FACTOR)
        variance_limits[tested] = np.maximum(_WIDE_VARIANCE * limit, limits.threshold**2 * recurring)
    return Components(band, whitening, window, patterns, padded, variances / variance_limits, amplitudes)


def _project(x: np.ndarray, windows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the product of each of these windows of x with its own vector."""
    return np.array([x[i] @ vector for i, vector in zip(windows, vectors, strict=True)]).reshape(-1, x.shape[1])


def _recurring_variance(whitened: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the variance along each direction, [direction, channel], that many of the windows reach."""
    directions = (directions / np.linalg.norm(directions, axis=1, keepdims=True)).astype(np.float32)
    sample = whitened[:: max(len(whitened) // 120, 1)]
    return np.quantile([np.square(directions @ x).mean(1) for x in sample], 1 - _RECURRING_FRACTION, axis=0)


def _whiten(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whiten [window, channel, coefficient] by the windows in which no channel, and then no component, stands out.

    Returns:
        The whitening matrix, whose rows go from weak to strong axes, the whitened windows, and their Gram matrices.
    """
    # An artifact that entered the covariance would hide itself, so the first choice is strict.
    power = np.square(x).sum(2)
    scores = (power / np.maximum(np.median(power, axis=0), 1e-6)).max(1)
    is_clean = scores <= np.median(scores)
    for _ in range(_CALIBRATION_ROUNDS):
        clean = np.concatenate(x[is_clean], axis=1).astype(float)
        variances, axes = np.linalg.eigh(regularize(clean @ clean.T / clean.shape[1], _LOADING))
        whitening = (axes / np.sqrt(variances)).T.astype(np.float32)
        whitened = whitening @ x
        grams = _gram(whitened)
        scores = np.linalg.norm(grams, axis=(1, 2))
        is_clean = scores <= _MAX_CLEAN_POWER * np.median(scores)
    return whitening, whitened, grams


def _gram(x: np.ndarray) -> np.ndarray:
    """Return, for each window, the smaller of the two matrices whose eigenvalues are its components' variances."""
    x = x.astype(float)
    return (x @ x.swapaxes(1, 2) if x.shape[1] < x.shape[2] else x.swapaxes(1, 2) @ x) / x.shape[2]

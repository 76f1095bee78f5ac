"""ASR calibration: learns an amplitude threshold for each spatial component from a recording's clean parts."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from bidsdl.preprocess.algorithms.asr.amplitudes import fit_clean_distribution, nearest_int, window_starts, windowed_rms
from bidsdl.preprocess.algorithms.asr.weighting import apply_weighting
from bidsdl.preprocess.screening import true_runs

_CLEAN_WINDOW_SECONDS = 1.0
_CLEAN_Z_RANGE = (-3.5, 5.5)
_MAX_OUTLIER_CHANNEL_FRACTION = 0.075
_THRESHOLD_WINDOW_SECONDS = 0.5
_COVARIANCE_BLOCK = 10
_MEDIAN_TOLERANCE = 1e-5
_MAX_MEDIAN_ITERATIONS = 500
_HISTORY_LENGTH = 3
_MIN_SQUARED_DISTANCE = 1e-6
"""Relative to the squared norm of the median. Smaller squared distances are dominated by rounding error."""
_MIN_SECONDS = 8
_MIN_SFREQ = 40
_CHUNK_SIZE = 128 * _COVARIANCE_BLOCK
"""The number of samples processed at a time. A float64 copy of a chunk fits in the CPU cache."""


class CannotCalibrateError(Exception):
    """ASR cannot run on this signal."""


@dataclass(frozen=True)
class Calibration:
    """What ASR has learned about the clean EEG of one recording."""

    precision: np.ndarray
    """The inverse of the covariance matrix of clean EEG."""
    threshold: np.ndarray
    """The component along a unit vector `v` is an artifact if its variance reaches `v @ threshold @ v`."""
    filter_state: np.ndarray
    """The state of the spectral weighting filter at the end of the calibration data."""


def clean_samples(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Return a mask of the samples outside all windows in which several channels have an unusual amplitude."""
    size = int(nearest_int(_CLEAN_WINDOW_SECONDS * sfreq))
    starts = window_starts(x.shape[1], size)
    rms = windowed_rms(x, starts, size)
    mean, deviation = (value[:, None] for value in fit_clean_distribution(rms))
    max_outliers = nearest_int(_MAX_OUTLIER_CHANNEL_FRACTION * len(x))
    too_low, too_high = rms < mean + _CLEAN_Z_RANGE[0] * deviation, rms > mean + _CLEAN_Z_RANGE[1] * deviation
    mask = np.ones(x.shape[1], bool)
    for start in starts[(too_low.sum(0) > max_outliers) | (too_high.sum(0) > max_outliers)]:
        mask[start : start + size] = False
    return mask


def chunks(x: np.ndarray) -> Iterator[np.ndarray]:
    """Yield consecutive views of [channel, time] along the time axis."""
    return (x[:, start : start + _CHUNK_SIZE] for start in range(0, x.shape[1], _CHUNK_SIZE))


def calibrate(x: np.ndarray, sfreq: float, cutoff: float) -> Calibration:
    """Calibrate ASR on a [channel, time] signal of full rank. `cutoff` is in standard deviations."""
    if sfreq < _MIN_SFREQ:
        raise CannotCalibrateError(f"it needs a rate of {_MIN_SFREQ} Hz or more")
    min_samples = max(_MIN_SECONDS * sfreq, 4 * len(x))
    mask = clean_samples(x, sfreq) if x.shape[1] >= min_samples else np.ones(x.shape[1], bool)
    if (n_clean := int(mask.sum())) < min_samples:
        raise CannotCalibrateError(
            f"it needs {min_samples / sfreq:.0f} s of clean data to calibrate, and found {n_clean // sfreq:.0f} s"
        )
    # The filtered clean samples are padded to a whole number of covariance blocks, by repeating the last one.
    filtered = np.empty((len(x), n_clean + -n_clean % _COVARIANCE_BLOCK), x.dtype)
    np.concatenate([x[:, start:stop] for start, stop in true_runs(mask)], axis=1, out=filtered[:, :n_clean])
    state = apply_weighting(filtered[:, :n_clean], sfreq)
    filtered[:, n_clean:] = filtered[:, n_clean - 1 : n_clean]
    variances, components = np.linalg.eigh(_median_covariance(filtered))
    if not variances[0] > 1e-14 * variances[-1]:
        raise CannotCalibrateError("its clean data have fewer dimensions than channels")

    for part in chunks(filtered):
        part[:] = components.T @ part.astype(float)
    size = int(nearest_int(_THRESHOLD_WINDOW_SECONDS * sfreq))
    mean, deviation = fit_clean_distribution(windowed_rms(filtered, window_starts(n_clean, size), size))
    threshold = (components * (mean + cutoff * deviation) ** 2) @ components.T
    return Calibration((components / variances) @ components.T, threshold, state)


def _median_covariance(x: np.ndarray) -> np.ndarray:
    """Return the geometric median of the covariances of short blocks, by Weiszfeld's iteration.

    The blocks' covariance matrices would take gigabytes, so they are never formed: their distances to a matrix and
    their weighted sum are both computed from the samples. The iterations use the precision of `x`. The final sum uses
    float64, because its smallest eigenvalues are inverted.
    """
    squared_norms = np.concatenate([_squared_norms(part) for part in chunks(x)])

    def weighted_mean(weights: np.ndarray, dtype: np.dtype) -> np.ndarray:
        factors = np.sqrt(weights / weights.sum() / _COVARIANCE_BLOCK).repeat(_COVARIANCE_BLOCK).astype(dtype)
        total = np.zeros((len(x), len(x)))
        for part, factor in zip(chunks(x), chunks(factors[None]), strict=True):
            weighted = part * factor
            total += weighted @ weighted.T
        return total

    weights = 1 / np.sqrt(squared_norms + np.median(squared_norms) + 1e-300)
    median = weighted_mean(weights, x.dtype)
    history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_HISTORY_LENGTH)
    for _ in range(_MAX_MEDIAN_ITERATIONS):
        size = np.linalg.norm(median) + 1e-300
        products = size * _quadratic_forms(median / size, x).reshape(-1, _COVARIANCE_BLOCK).mean(1, dtype=float)
        squared_distances = squared_norms - 2 * products + size**2
        weights = 1 / np.sqrt(np.maximum(squared_distances, _MIN_SQUARED_DISTANCE * size**2 + 1e-300))
        improved = weighted_mean(weights, x.dtype)
        change = improved - median
        if np.linalg.norm(change) <= _MEDIAN_TOLERANCE * size:
            break
        if history and np.linalg.norm(change) >= np.linalg.norm(history[-1][1]):
            history.clear()  # The extrapolation did not help, so take a plain step, which always does.
        history.append((improved, change))
        median = _extrapolate(history)
    return weighted_mean(weights, np.dtype(float))


def _extrapolate(history: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Estimate an iteration's limit from its last results and the changes that led to them (Anderson acceleration)."""
    results, changes = (np.array(each) for each in zip(*history, strict=True))
    changes = changes.reshape(len(changes), -1)
    factors = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1])[0]
    return results[-1] - np.tensordot(factors, np.diff(results, axis=0), 1)


def _quadratic_forms(symmetric: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return `sample @ symmetric @ sample` for each sample of [channel, time]."""
    # A triangular matrix gives the same result for half the work.
    triangle = (np.triu(symmetric) + np.triu(symmetric, 1)).astype(x.dtype, order="F")
    multiply = blas.get_blas_funcs("trmm", dtype=x.dtype)
    return np.concatenate([np.einsum("tc,ct->t", multiply(1, triangle, part.T, side=1), part) for part in chunks(x)])


def _squared_norms(x: np.ndarray) -> np.ndarray:
    """Return the squared Frobenius norm of each block's covariance, computed from its much smaller Gram matrix."""
    blocks = x.T.astype(float, order="C").reshape(-1, _COVARIANCE_BLOCK, len(x))
    return np.square(blocks @ blocks.transpose(0, 2, 1) / _COVARIANCE_BLOCK).sum((1, 2))

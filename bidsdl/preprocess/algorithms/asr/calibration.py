"""Learns from a recording's clean parts how loud each spatial component may get. The first half of ASR."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from bidsdl.preprocess.algorithms.asr.amplitudes import clean_distribution, nearest_int, window_starts, windowed_rms
from bidsdl.preprocess.algorithms.asr.yule_walker import artifact_emphasis

_CLEAN_WINDOW = 1.0
_CLEAN_Z = (-3.5, 5.5)
_MAX_ODD_CHANNELS = 0.075
_THRESHOLD_WINDOW = 0.5
_COVARIANCE_BLOCK = 10
_MEDIAN_TOLERANCE = 1e-5
_MEDIAN_ROUNDS = 500
_NEAREST = 1e-6
"""A smaller squared distance, relative to the median, is lost in rounding."""
_MIN_SECONDS = 8
_MIN_RATE = 40
_CHUNK = 128 * _COVARIANCE_BLOCK
"""Samples that are worked on at a time: their float64 copy stays in the processor's cache."""


class CannotCalibrateError(Exception):
    """ASR cannot run on this signal."""


@dataclass(frozen=True)
class Calibration:
    precision: np.ndarray
    """The inverse of clean EEG's covariance."""
    limit: np.ndarray
    """A unit vector `v` may carry a variance of `v @ limit @ v`."""
    filter_state: np.ndarray


def clean_samples(x: np.ndarray, rate: float) -> np.ndarray:
    """Return a mask of the samples that lie in no window where several channels have an unusual amplitude."""
    size = int(nearest_int(_CLEAN_WINDOW * rate))
    starts = window_starts(x.shape[1], size)
    rms = windowed_rms(x, starts, size)
    mean, deviation = (value[:, None] for value in clean_distribution(rms))
    allowed = nearest_int(_MAX_ODD_CHANNELS * len(x))
    quiet, loud = rms < mean + _CLEAN_Z[0] * deviation, rms > mean + _CLEAN_Z[1] * deviation
    mask = np.ones(x.shape[1], bool)
    for start in starts[(quiet.sum(0) > allowed) | (loud.sum(0) > allowed)]:
        mask[start : start + size] = False
    return mask


def chunks(x: np.ndarray) -> Iterator[np.ndarray]:
    """Yield views of [channel, time], one after the other in time."""
    return (x[:, start : start + _CHUNK] for start in range(0, x.shape[1], _CHUNK))


def emphasise(parts: Iterable[np.ndarray], rate: float, state: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Filter the parts, as one signal, into the start of `out`. Return the filter's state after them."""
    from scipy import signal

    done = 0
    for part in parts:
        if part.size:
            out[:, done : done + part.shape[1]], state = signal.sosfilt(artifact_emphasis(rate), part, zi=state)
            done += part.shape[1]
    return state


def calibrate(x: np.ndarray, rate: float, cutoff: float) -> Calibration:
    """Calibrate on [channel, time] of full rank."""
    if rate < _MIN_RATE:
        raise CannotCalibrateError(f"it needs a rate of {_MIN_RATE} Hz or more")
    needed = max(_MIN_SECONDS * rate, 4 * len(x))
    mask = clean_samples(x, rate) if x.shape[1] >= needed else np.ones(x.shape[1], bool)
    if (count := int(mask.sum())) < needed:
        raise CannotCalibrateError(
            f"it needs {needed / rate:.0f} s of clean data to calibrate, and found {count / rate:.0f} s"
        )
    shaped = np.empty((len(x), count + -count % _COVARIANCE_BLOCK), x.dtype)
    clean = (part.compress(kept[0], 1) for part, kept in zip(chunks(x), chunks(mask[None]), strict=True))
    state = emphasise(clean, rate, np.zeros((len(artifact_emphasis(rate)), len(x), 2)), shaped)
    shaped[:, count:] = shaped[:, count - 1 : count]
    variances, components = np.linalg.eigh(_median_covariance(shaped))
    if not variances[0] > 1e-14 * variances[-1]:
        raise CannotCalibrateError("its clean data have fewer dimensions than channels")

    for part in chunks(shaped):
        part[:] = components.T @ part.astype(float)
    size = int(nearest_int(_THRESHOLD_WINDOW * rate))
    mean, deviation = clean_distribution(windowed_rms(shaped, window_starts(count, size), size))
    limit = (components * (mean + cutoff * deviation) ** 2) @ components.T
    return Calibration((components / variances) @ components.T, limit, state)


def _median_covariance(x: np.ndarray) -> np.ndarray:
    """Return the geometric median of the covariances of short blocks, by Weiszfeld's iteration.

    The blocks' covariances would fill gigabytes, and are never formed. Their distances to a matrix and their
    weighted sum both follow from the samples. The weights need no more than the precision of `x`; the last sum,
    whose smallest components are inverted, is in float64.
    """
    squared_norms = np.concatenate([_squared_norms(part) for part in chunks(x)])

    def weighted_mean(weights: np.ndarray, dtype: np.dtype) -> np.ndarray:
        factors = np.sqrt(weights / weights.sum() / _COVARIANCE_BLOCK).repeat(_COVARIANCE_BLOCK).astype(dtype)
        total = np.zeros((len(x), len(x)))
        for part, factor in zip(chunks(x), chunks(factors[None]), strict=True):
            total += (weighted := part * factor) @ weighted.T
        return total

    weights = 1 / np.sqrt(squared_norms + np.median(squared_norms) + 1e-300)
    median = weighted_mean(weights, x.dtype)
    for _ in range(_MEDIAN_ROUNDS):
        size = np.linalg.norm(median) + 1e-300
        unit = (median / size).astype(x.dtype)
        products = np.concatenate([np.einsum("ct,ct->t", unit @ part, part) for part in chunks(x)])
        products = size * products.reshape(-1, _COVARIANCE_BLOCK).mean(1, dtype=float)
        weights = 1 / np.sqrt(np.maximum(squared_norms - 2 * products + size**2, _NEAREST * size**2 + 1e-300))
        median, previous = weighted_mean(weights, x.dtype), median
        if np.linalg.norm(median - previous) <= _MEDIAN_TOLERANCE * size:
            break
    return weighted_mean(weights, np.dtype(float))


def _squared_norms(x: np.ndarray) -> np.ndarray:
    """Return that of each block's covariance, which is that of its far smaller matrix of samples by samples."""
    blocks = x.T.astype(float, order="C").reshape(-1, _COVARIANCE_BLOCK, len(x))
    return np.square(blocks @ blocks.transpose(0, 2, 1) / _COVARIANCE_BLOCK).sum((1, 2))

"""Whitens epochs band by band with the mean covariance of one person's epochs.

This is the Euclidean alignment of He and Wu (2020), with a matrix for each frequency band. The bands are cut from the
discrete cosine transform, which is real and orthonormal, and leaks less of a slow drift than the Fourier transform.

An aligned run's weights depend on every constant here, so none of them can change.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import fft

from bidsdl.stream.normalization import FLAT
from bidsdl.stream.rng import StableRNG

BAND_AMPLITUDE = 5
"""The root mean square of a channel in each band after whitening, in µV, so that aligned epochs are as large as EEG."""

_EDGES_HZ = (0, 1, 4, 8, 13, 25, np.inf)
_MAX_REFERENCE_EPOCHS = 1024
_SHRINKAGE = 0.01
"""Limits the gain of a direction without signal, as a flat channel or an average reference leaves one."""
_EMPTY_BAND = 1e-3
"""A band with less than this share of the median band's power, as after a filter, is not raised to full size."""
_MAX_POWER_RATIO = 100


def band_slices(bands_hz: Iterable[tuple[float, float]], n_times: int, sfreq: float) -> list[slice]:
    """Return the range of `cosine_transform` coefficients in each band. Bands that have none are left out."""
    frequencies = np.arange(n_times) * sfreq / (2 * n_times)
    ranges = [np.searchsorted(frequencies, band).tolist() for band in bands_hz]
    return [slice(start, stop) for start, stop in ranges if start < stop]


def whitening_bands(n_times: int, sfreq: float) -> list[slice]:
    """Return the bands that are whitened separately. Together they hold every coefficient."""
    return band_slices(pairwise(_EDGES_HZ), n_times, sfreq)


def cosine_transform(epochs: np.ndarray) -> np.ndarray:
    """Transform [epoch, channel, time], so that the squares of a channel's coefficients add up to its mean square."""
    return fft.dct(epochs, norm="ortho") * np.float32(epochs.shape[-1] ** -0.5)


class MeanCovariance:
    """Accumulates the mean spatial covariance of each band over batches of epochs, in µV².

    Each epoch has the same say in the spatial pattern, however large it is, and the power is a geometric mean. A few
    epochs with large artifacts therefore change little. Flat epochs do not count.
    """

    def __init__(self, bands: list[slice], n_channels: int) -> None:
        self._bands = bands
        self._sums = np.zeros((len(bands), n_channels, n_channels))
        self._powers: list[list[np.ndarray]] = [[] for _ in bands]

    def add(self, epochs: np.ndarray) -> None:
        coefficients = cosine_transform(epochs)
        for band, total, powers in zip(self._bands, self._sums, self._powers, strict=True):
            part = coefficients[..., band].astype(float)
            power = np.square(part).sum(2).mean(1)
            has_signal = np.isfinite(power) & (power > FLAT**2)
            scaled = part[has_signal] / np.sqrt(power[has_signal, None, None])
            joined = scaled.swapaxes(0, 1).reshape(len(total), len(scaled) * part.shape[2])
            total += joined @ joined.T
            powers.append(power[has_signal])

    def result(self) -> np.ndarray:
        """Return the covariances as [band, channel, channel]."""
        means = np.zeros_like(self._sums)
        for number, powers in enumerate(self._powers):
            if len(logs := np.log(np.concatenate(powers))):
                median, reach = np.median(logs), np.log(_MAX_POWER_RATIO)
                means[number] = (
                    self._sums[number] / len(logs) * np.exp(logs.clip(median - reach, median + reach).mean())
                )
        return means


@dataclass(frozen=True)
class Whitening:
    """The linear map that aligns the epochs of one person.

    The matrices are symmetric, so each channel stays as near to its own signal as whitening allows.
    """

    bands: list[slice]
    matrices: np.ndarray
    """Float32 [band, channel, channel]."""

    @classmethod
    def from_epochs(cls, epochs: np.ndarray, sfreq: float) -> Self:
        """Estimate the whitening from all of a person's epochs, [epoch, channel, time] in µV, in the store's order."""
        n_epochs, n_channels, n_times = epochs.shape
        return cls.from_batches([epochs[reference_sample(n_epochs)]], n_channels, n_times, sfreq)

    @classmethod
    def from_batches(cls, batches: Iterable[np.ndarray], n_channels: int, n_times: int, sfreq: float) -> Self:
        """Estimate the whitening from batches that hold the `reference_sample` of a person's epochs."""
        bands = whitening_bands(n_times, sfreq)
        mean = MeanCovariance(bands, n_channels)
        for batch in batches:
            mean.add(batch)
        values, vectors = np.linalg.eigh(mean.result())
        powers = values.mean(1, keepdims=True)
        floor = _SHRINKAGE * powers + _EMPTY_BAND * np.median(powers) + FLAT**2
        gains = BAND_AMPLITUDE / np.sqrt(values.clip(0) + floor)
        return cls(bands, (vectors * gains[:, None] @ vectors.swapaxes(1, 2)).astype(np.float32))

    def apply(self, epochs: np.ndarray) -> np.ndarray:
        """Return the aligned epochs as a new float32 array [epoch, channel, time]."""
        coefficients = fft.dct(np.asarray(epochs, np.float32), norm="ortho")
        for band, matrix in zip(self.bands, self.matrices, strict=True):
            coefficients[..., band] = matrix @ np.ascontiguousarray(coefficients[..., band])
        return fft.idct(coefficients, norm="ortho", overwrite_x=True)


def reference_sample(count: int) -> np.ndarray:
    """Return the ascending positions, among a person's epochs, of those that the whitening is estimated from."""
    if count <= _MAX_REFERENCE_EPOCHS:
        return np.arange(count)
    # One epoch is drawn from each of many equal stretches. Even steps could keep hitting one of two alternating states.
    edges = np.arange(_MAX_REFERENCE_EPOCHS + 1) * count // _MAX_REFERENCE_EPOCHS
    return edges[:-1] + (StableRNG(count).uniform(_MAX_REFERENCE_EPOCHS) * np.diff(edges)).astype(np.int64)

"""Estimates bursts, electrode pops and muscle as components that lie far outside the recording's usual covariance.

Short windows are split into frequency bands by a cosine transform. Each band is whitened by its covariance in the
block's clean windows, and decomposed into principal components. A component is an artifact if it is far stronger than
the strongest one of a usual window, and is also too large, in µV, for brain activity of its frequency and extent.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from bidsdl.preprocess.algorithms.cleaning.blocks import regularize

WINDOW_SECONDS = 0.5
_LOADING = 0.03
_CALIBRATION_ROUNDS = 2
_MAX_CLEAN_POWER = 1.5
"""A window is used for the covariance if its whitened power is at most this many times the median."""
_RECURRING_FRACTION, _RECURRING_FACTOR = 0.15, 2.5
"""A wide field's limit is at least that for this multiple of the variance that this fraction of the windows reach."""
# The limits are lower in and next to a window with an artifact, so that its rise, decay and other bands go with it.
_FLANK_AMPLITUDE, _FLANK_VARIANCE = 0.25, 0.6
_MIN_SIMILARITY, _SURE_VARIANCE = 0.7, 3
"""Below the fast band, such a component needs a field like the artifact's, or this multiple of the variance limit."""
_RESIDUAL_SPREADS, _RESIDUAL_RANGE = 2.5, (1.8, 3)
"""A channel's limit is so many interquartile ranges of its log amplitude above its median, within these multiples."""


@dataclass(frozen=True)
class _Band:
    """A range of frequencies, in Hz, and how large brain activity can be in it."""

    low: float
    high: float
    factor: float
    """The largest focal brain activity, in multiples of the minimum amplitude."""
    wide_factor: float
    """The same for a field that involves more than `wide_fraction` of the channels."""
    wide_fraction: float

    def contains(self, frequencies: np.ndarray) -> np.ndarray:
        return (frequencies >= self.low) & (frequencies < self.high)

    def is_wide(self, patterns: np.ndarray) -> np.ndarray:
        """Return whether each field, [field, channel], is wide. Its extent is the participation ratio of its power."""
        squares = np.square(patterns, dtype=float)
        n_involved = squares.sum(1) ** 2 / np.maximum(np.square(squares).sum(1), 1e-12)
        return n_involved > max(self.wide_fraction * patterns.shape[1], 2)


_SLOW = _Band(0, 4.5, 1, 2.5, 0.2)
"""Slow waves and K-complexes are the largest activity of the brain, and involve much of the head."""
_MIDDLE = _Band(4.5, 17.5, 1, 1.4, 0.1)
"""Theta, alpha and spindles."""
_FAST = _Band(17.5, np.inf, 0.6, 0.6, 0)


@dataclass(frozen=True)
class Limits:
    """The options of the `repair` step."""

    threshold: float
    min_amplitude: float
    max_components: int


@dataclass(frozen=True)
class Transients:
    """The artifacts of one piece."""

    data: np.ndarray
    """[channel, time], to be subtracted. It is zero wherever nothing was found."""
    unrepaired: np.ndarray
    """Whether each sample is still unusable after that."""


@dataclass(frozen=True)
class _Components:
    """The strong components of one band. Each array has one entry for each component."""

    band: _Band
    window: np.ndarray
    patterns: np.ndarray
    """[component, channel], in µV."""
    spectra: np.ndarray
    """[component, coefficient], with unit norm. It is zero outside the band."""
    variance: np.ndarray
    """In multiples of the limit."""
    amplitude: np.ndarray
    """In multiples of the limit."""


def estimate_transients(pieces: Sequence[np.ndarray], rate: float, limits: Limits) -> list[Transients]:
    """Return the artifacts in each centred piece, [channel, time], of one block."""
    hop = max(round(WINDOW_SECONDS * rate / 2), 1)
    of_pieces = [_cut_windows(x, hop) for x in pieces]
    windows = np.concatenate(of_pieces)
    borders = np.cumsum([len(each) for each in of_pieces])[:-1]
    removed, unrepaired = _find_artifacts(windows, borders, rate, limits)
    return [
        _join_windows(data, marks, x.shape[1])
        for data, marks, x in zip(np.split(removed, borders), np.split(unrepaired, borders), pieces, strict=True)
    ]


def _cut_windows(x: np.ndarray, hop: int) -> np.ndarray:
    """Return a view [window, channel, time], in which each sample lies in two windows. The ends are mirrored."""
    padded = np.pad(x, ((0, 0), (hop, hop + -x.shape[1] % hop)), "symmetric")
    return sliding_window_view(padded, 2 * hop, axis=1)[:, ::hop].transpose(1, 0, 2)


def _join_windows(windows: np.ndarray, unrepaired: np.ndarray, n_times: int) -> Transients:
    """Undo `_cut_windows`, fading from each window to the next. A window's mark holds for its middle half."""
    hop = windows.shape[2] // 2
    rise = np.sin(np.pi * (np.arange(hop, dtype=np.float32) + 0.5) / (2 * hop)) ** 2
    data = windows[:-1, :, hop:] * (1 - rise) + windows[1:, :, :hop] * rise
    return Transients(np.concatenate(data, axis=1)[:, :n_times], unrepaired.repeat(hop)[hop // 2 :][:n_times])


def _find_artifacts(
    windows: np.ndarray, borders: np.ndarray, rate: float, limits: Limits
) -> tuple[np.ndarray, np.ndarray]:
    """Return the artifacts in [window, channel, time], and whether each window is beyond repair."""
    spectra = scipy.fft.dct(windows, norm="ortho")
    frequencies = np.arange(windows.shape[2]) * rate / (2 * windows.shape[2])
    bands = {band: mask for band in (_SLOW, _MIDDLE, _FAST) if (mask := band.contains(frequencies)).any()}
    found = [_find_components(spectra, mask, band, limits) for band, mask in bands.items()]

    seeds = defaultdict(list)
    for each in found:
        is_seed = (each.variance > 1) & (each.amplitude > 1)
        for i, pattern in zip(each.window[is_seed].tolist(), each.patterns[is_seed], strict=True):
            seeds[i].append(pattern)
    piece = np.searchsorted(borders, np.arange(len(windows)), "right")

    removed, unrepaired = np.zeros_like(spectra), np.zeros(len(windows), bool)
    for each in found:
        counts = np.zeros(len(windows), int)
        for k in np.flatnonzero(each.amplitude > _FLANK_AMPLITUDE):
            i = each.window[k]
            nearby = [seed for j in (i - 1, i, i + 1) if j in seeds and piece[j] == piece[i] for seed in seeds[j]]
            if (
                nearby
                and each.variance[k] > _FLANK_VARIANCE
                and (each.band is _FAST or each.variance[k] > _SURE_VARIANCE or _resembles(each.patterns[k], nearby))
            ):
                removed[i] += np.outer(each.patterns[k], each.spectra[k])
                counts[i] += 1
        unrepaired |= counts > min(limits.max_components, windows.shape[1] // 3)
    changed = removed.any((1, 2))
    removed[changed] = scipy.fft.idct(removed[changed], norm="ortho")
    return removed, unrepaired | _still_stands_out(windows - removed, frequencies, limits)


def _resembles(pattern: np.ndarray, others: Sequence[np.ndarray]) -> bool:
    similarities = np.abs(others @ pattern) / np.linalg.norm(others, axis=1) / np.linalg.norm(pattern)
    return bool(similarities.max() > _MIN_SIMILARITY)


def _find_components(spectra: np.ndarray, coefficients: np.ndarray, band: _Band, limits: Limits) -> _Components:
    """Return the components of [window, channel, coefficient] in one band that are stronger than usual."""
    x = np.ascontiguousarray(spectra[:, :, coefficients])
    whitened, grams = _whiten(x)
    usual = np.median(np.linalg.eigvalsh(grams[:: max(len(x) // 60, 1)])[:, -1])
    limit = limits.threshold**2 * max(usual, 1)

    # The Frobenius norm bounds the largest eigenvalue, and costs far less.
    candidates = np.flatnonzero(np.linalg.norm(grams, axis=(1, 2)) > _FLANK_VARIANCE * limit)
    variances, vectors = np.linalg.eigh(grams[candidates])
    rows, columns = np.nonzero(variances > _FLANK_VARIANCE * limit)
    window, courses, variances = candidates[rows], vectors[rows, :, columns], variances[rows, columns]
    if x.shape[1] < x.shape[2]:
        courses = _project(whitened.swapaxes(1, 2), window, courses)
        courses /= np.linalg.norm(courses, axis=1, keepdims=True)
    patterns = _project(x, window, courses)
    padded = np.zeros((len(courses), spectra.shape[2]), np.float32)
    padded[:, coefficients] = courses
    peaks = np.abs(patterns).max(1) * np.abs(scipy.fft.idct(padded, norm="ortho")).max(1)

    is_wide = band.is_wide(patterns)
    amplitudes = peaks / (limits.min_amplitude * np.where(is_wide, band.wide_factor, band.factor))
    variance_limits = np.full(len(window), limit)
    if band is not _FAST:
        # A rhythm that is present for part of the block, as alpha is while the eyes are closed, is no transient.
        tested = np.flatnonzero(is_wide & (amplitudes > _FLANK_AMPLITUDE))
        recurring = _recurring_variance(whitened, _project(whitened, window[tested], courses[tested]))
        variance_limits[tested] = np.maximum(limit, _RECURRING_FACTOR * limits.threshold**2 * recurring)
    return _Components(band, window, patterns, padded, variances / variance_limits, amplitudes)


def _project(x: np.ndarray, windows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the product of each of these windows of x with its own vector."""
    return np.array([x[i] @ vector for i, vector in zip(windows, vectors, strict=True)]).reshape(-1, x.shape[1])


def _recurring_variance(whitened: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the variance along each direction, [direction, channel], that many of the windows reach."""
    directions = (directions / np.linalg.norm(directions, axis=1, keepdims=True)).astype(np.float32)
    sample = whitened[:: max(len(whitened) // 120, 1)]
    return np.quantile([np.square(directions @ x).mean(1) for x in sample], 1 - _RECURRING_FRACTION, axis=0)


def _whiten(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whiten [window, channel, coefficient] by the windows in which no channel, and then no component, stands out."""
    # An artifact that entered the covariance would hide itself, so the first choice is strict.
    power = np.square(x).sum(2)
    scores = (power / np.maximum(np.median(power, axis=0), 1e-6)).max(1)
    is_clean = scores <= np.median(scores)
    for _ in range(_CALIBRATION_ROUNDS):
        clean = np.concatenate(x[is_clean], axis=1).astype(float)
        variances, axes = np.linalg.eigh(regularize(clean @ clean.T / clean.shape[1], _LOADING))
        whitened = (axes / np.sqrt(variances)).T.astype(np.float32) @ x
        grams = _gram(whitened)
        scores = np.linalg.norm(grams, axis=(1, 2))
        is_clean = scores <= _MAX_CLEAN_POWER * np.median(scores)
    return whitened, grams


def _gram(x: np.ndarray) -> np.ndarray:
    """Return, for each window, the smaller of the two matrices whose eigenvalues are its components' variances."""
    x = x.astype(float)
    return (x @ x.swapaxes(1, 2) if x.shape[1] < x.shape[2] else x.swapaxes(1, 2) @ x) / x.shape[2]


def _still_stands_out(windows: np.ndarray, frequencies: np.ndarray, limits: Limits) -> np.ndarray:
    """Return whether each window has a channel that is far larger than usual, and than brain activity."""
    amplitudes = np.ptp(windows, axis=2)
    lower, median, upper = np.quantile(np.maximum(amplitudes, 1e-6), [0.25, 0.5, 0.75], axis=0)
    usual_limit = median * np.clip((upper / lower) ** _RESIDUAL_SPREADS, *_RESIDUAL_RANGE)
    excess = amplitudes / np.maximum(usual_limit, 2 * limits.min_amplitude)
    stands_out = excess.max(1) > 1
    slow, middle = _SLOW.contains(frequencies), _MIDDLE.contains(frequencies)
    for i in np.flatnonzero(stands_out):
        channel = excess[i].argmax()
        spectra = scipy.fft.dct(windows[i])
        power = np.square(spectra[channel]) * (frequencies > 0)
        # Alpha, spindles and slow waves come and go, and can be many times their usual size.
        for band, mask in ((_SLOW, slow), (_MIDDLE, middle)):
            if (
                power[mask].sum() > power.sum() / 2
                and band.is_wide(spectra[[channel]][:, mask] @ spectra[:, mask].T)[0]
            ):
                stands_out[i] = amplitudes[i, channel] > 2 * _SLOW.wide_factor * limits.min_amplitude
    return stands_out

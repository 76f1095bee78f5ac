"""Removes bursts, electrode pops and muscle from short windows, and finds the windows that are beyond repair."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from bidsdl.preprocess.algorithms.cleaning.components import (
    FAST,
    FLANK_AMPLITUDE,
    FLANK_VARIANCE,
    MIDDLE,
    SLOW,
    Components,
    Limits,
    find_components,
)

WINDOW_SECONDS = 0.5
_MIN_SIMILARITY, _SURE_VARIANCE = 0.7, 3
"""Below the fast band, a flank needs a field like the artifact's, or this multiple of the variance limit."""
_MIN_REMAINS = 4
"""The variance along a known artifact's field that is removed, in multiples of the usual one."""
_RESIDUAL_SPREADS, _RESIDUAL_RANGE = 2.5, (1.8, 3)
"""A channel's limit is N interquartile ranges of its log amplitude above its median, within these multiples of it."""


@dataclass(frozen=True)
class Transients:
    """The artifacts of one piece."""

    data: np.ndarray
    """[channel, time], to be subtracted. It is zero wherever nothing was found."""
    unrepaired: np.ndarray
    """Whether each sample is still unusable after that."""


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
    bands = {band: mask for band in (SLOW, MIDDLE, FAST) if (mask := band.contains(frequencies)).any()}
    found = [find_components(spectra, mask, band, limits) for band, mask in bands.items()]

    seeds = defaultdict(list)
    for each in found:
        is_seed = (each.variance > 1) & (each.amplitude > 1)
        for i, pattern in zip(each.window[is_seed].tolist(), each.patterns[is_seed], strict=True):
            seeds[i].append(pattern)
    piece = np.searchsorted(borders, np.arange(len(windows)), "right")

    nearby = {
        i: np.array(patterns)
        for i in range(len(windows))
        if (patterns := [seed for j in (i - 1, i, i + 1) if j in seeds and piece[j] == piece[i] for seed in seeds[j]])
    }

    removed, unrepaired = np.zeros_like(spectra), np.zeros(len(windows), bool)
    for each in found:
        counts = np.zeros(len(windows), int)
        for k in np.flatnonzero((each.amplitude > FLANK_AMPLITUDE) & (each.variance > FLANK_VARIANCE)):
            i = each.window[k]
            if i in nearby and _goes_with(each, int(k), nearby[i]):
                removed[i] += np.outer(each.patterns[k], each.spectra[k])
                counts[i] += 1
        unrepaired |= counts > min(limits.max_components, windows.shape[1] // 3)
        mask = bands[each.band]
        for i, artifacts in nearby.items():
            removed[i][:, mask] += _find_remains((spectra[i] - removed[i])[:, mask], artifacts, each.whitening)
    changed = removed.any((1, 2))
    removed[changed] = scipy.fft.idct(removed[changed], norm="ortho")
    return removed, unrepaired | _still_stands_out(windows - removed, frequencies, limits)


def _goes_with(components: Components, k: int, artifacts: np.ndarray) -> bool:
    """Return whether a component is part of the nearby artifacts, whose fields are [artifact, channel]."""
    if components.band is FAST or components.variance[k] > _SURE_VARIANCE:
        return True
    pattern = components.patterns[k]
    similarities = np.abs(artifacts @ pattern) / np.linalg.norm(artifacts, axis=1) / np.linalg.norm(pattern)
    return bool(similarities.max() > _MIN_SIMILARITY)


def _find_remains(x: np.ndarray, artifacts: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """Return what is left of known artifacts in [channel, coefficient].

    A spatial filter for a known field finds far weaker activity than a search among all fields does.
    """
    remains = np.zeros_like(x)
    for pattern in artifacts:
        direction = whitening @ pattern
        norm = np.linalg.norm(direction)
        course = direction / norm @ whitening @ (x - remains)
        if np.square(course).mean() > _MIN_REMAINS:
            remains += np.outer(pattern / norm, course)
    return remains


def _still_stands_out(windows: np.ndarray, frequencies: np.ndarray, limits: Limits) -> np.ndarray:
    """Return whether each window has a channel that is far larger than usual, and than brain activity."""
    amplitudes = np.ptp(windows, axis=2)
    lower, median, upper = np.quantile(np.maximum(amplitudes, 1e-6), [0.25, 0.5, 0.75], axis=0)
    usual_limit = median * np.clip((upper / lower) ** _RESIDUAL_SPREADS, *_RESIDUAL_RANGE)
    excess = amplitudes / np.maximum(usual_limit, 2 * limits.min_amplitude)
    stands_out = excess.max(1) > 1
    for i in np.flatnonzero(stands_out):
        channel = excess[i].argmax()
        if _may_be_brain(windows[i], channel, frequencies):
            stands_out[i] = amplitudes[i, channel] > 2 * SLOW.wide_factor * limits.min_amplitude
    return stands_out


def _may_be_brain(window: np.ndarray, channel: int, frequencies: np.ndarray) -> bool:
    """Return whether a channel mostly holds a wide slow wave or rhythm, which can be many times its usual size."""
    spectra = scipy.fft.dct(window, norm="ortho")
    power = np.square(spectra[channel])
    for band in (SLOW, MIDDLE):
        mask = band.contains(frequencies)
        if power[mask].sum() > power.sum() / 2:
            return bool(band.is_wide(spectra[[channel]][:, mask] @ spectra[:, mask].T)[0])
    return False

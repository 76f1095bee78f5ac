"""Removes bursts, electrode pops and muscle from short windows, and finds the windows that are beyond repair."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d

from bidsdl.preprocess.algorithms.cleaning import channel_noise
from bidsdl.preprocess.algorithms.cleaning.components import (
    ALPHA,
    FAST,
    FLANK_AMPLITUDE,
    FLANK_VARIANCE,
    MIDDLE,
    SLOW,
    Band,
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
_REPAIRED_RANGE, _REPAIRED_AMPLITUDE = 2.2, 1.5
"""Where a channel was repaired, it is at most this multiple of the median, or else of the minimum amplitude."""
_MAX_BRAIN_AMPLITUDE = 5
_MIN_CORRECTION, _CORRECTED_AMPLITUDE = 2 / 3, 0.4
"""Where an earlier step took this multiple of the minimum amplitude, the amplitude limits fall by the second factor."""


@dataclass(frozen=True)
class Transients:
    """The artifacts of one piece."""

    data: np.ndarray
    """[channel, time], to be subtracted. It is zero wherever nothing was found."""
    repaired: np.ndarray
    """Whether each sample has a transient artifact."""
    unrepaired: np.ndarray
    """Whether each sample is still unusable after the subtraction."""
    noisy: np.ndarray
    """Whether each channel has steady noise, which is part of `data`."""


def estimate_transients(
    pieces: Sequence[np.ndarray], corrections: Sequence[np.ndarray], rate: float, limits: Limits
) -> list[Transients]:
    """Return the artifacts in each piece of one block.

    Args:
        pieces: The centred pieces, each [channel, time].
        corrections: For each piece, the largest voltage that earlier steps removed from each sample.
        rate: The sampling rate, in Hz.
        limits: The options of the step.
    """
    hop = max(round(WINDOW_SECONDS * rate / 2), 1)
    of_pieces = [_cut_windows(x, hop) for x in pieces]
    windows = np.concatenate(of_pieces)
    borders = np.cumsum([len(each) for each in of_pieces])[:-1]
    corrected = np.concatenate([_cut_windows(x[None], hop).max((1, 2)) for x in corrections])

    spectra = scipy.fft.dct(windows, norm="ortho")
    frequencies = np.arange(2 * hop) * rate / (4 * hop)
    bands = [band for band in (SLOW, MIDDLE, FAST) if band.contains(frequencies).any()]
    found = [find_components(spectra, frequencies, band, limits) for band in bands]
    nearby = _find_nearby_artifacts(found, corrected > _MIN_CORRECTION * limits.min_amplitude, borders)
    removed, too_many = _extract_artifacts(spectra, frequencies, found, nearby, limits)
    noise, noisy = _extract_noise(spectra, removed, frequencies, found, limits)

    repaired, sizes = removed.any((1, 2)), np.zeros(windows.shape[:2], np.float32)
    removed[repaired] = scipy.fft.idct(removed[repaired], norm="ortho")
    sizes[repaired] = np.abs(removed[repaired]).max(2)
    if noise is not None:
        removed += noise
    is_repaired = maximum_filter1d(sizes, 3, axis=0) > limits.min_amplitude
    unrepaired = too_many | _still_stands_out(windows - removed, is_repaired, frequencies, limits)
    parts = zip(pieces, *(np.split(each, borders) for each in (removed, repaired, unrepaired)), strict=True)
    return [_join_windows(data, changed, unusable, noisy, x.shape[1]) for x, data, changed, unusable in parts]


def _cut_windows(x: np.ndarray, hop: int) -> np.ndarray:
    """Return a view [window, channel, time], in which each sample lies in two windows. The ends are mirrored."""
    padded = np.pad(x, ((0, 0), (hop, hop + -x.shape[1] % hop)), "symmetric")
    return sliding_window_view(padded, 2 * hop, axis=1)[:, ::hop].transpose(1, 0, 2)


def _join_windows(
    windows: np.ndarray, repaired: np.ndarray, unrepaired: np.ndarray, noisy: np.ndarray, n_times: int
) -> Transients:
    """Undo `_cut_windows`, fading from each window to the next. A window is unrepaired in its middle half."""
    hop = windows.shape[2] // 2
    rise = np.sin(np.pi * (np.arange(hop, dtype=np.float32) + 0.5) / (2 * hop)) ** 2
    data = windows[:-1, :, hop:] * (1 - rise) + windows[1:, :, :hop] * rise
    return Transients(
        np.concatenate(data, axis=1)[:, :n_times],
        (repaired[:-1] | repaired[1:]).repeat(hop)[:n_times],
        unrepaired.repeat(hop)[hop // 2 :][:n_times],
        noisy,
    )


def _find_nearby_artifacts(
    found: list[Components], corrected: np.ndarray, borders: np.ndarray
) -> dict[int, np.ndarray]:
    """Return the fields, [artifact, channel], of the artifacts in and next to each window that has any."""
    # `eyes` takes part of any large frontal artifact, and the rest would pass for brain activity.
    min_amplitudes = np.where(corrected, _CORRECTED_AMPLITUDE, 1)
    seeds = defaultdict(list)
    for each in found:
        is_seed = (each.variance > 1) & (each.amplitude > min_amplitudes[each.window])
        for i, pattern in zip(each.window[is_seed].tolist(), each.patterns[is_seed], strict=True):
            seeds[i].append(pattern)
    piece = np.searchsorted(borders, np.arange(len(corrected)), "right")
    return {
        i: np.array(patterns)
        for i in range(len(corrected))
        if (patterns := [seed for j in (i - 1, i, i + 1) if j in seeds and piece[j] == piece[i] for seed in seeds[j]])
    }


def _extract_artifacts(
    spectra: np.ndarray, frequencies: np.ndarray, found: list[Components], nearby: dict[int, np.ndarray], limits: Limits
) -> tuple[np.ndarray, np.ndarray]:
    """Return the artifacts in [window, channel, coefficient], and whether each window has too many."""
    removed, too_many = np.zeros_like(spectra), np.zeros(len(spectra), bool)
    for each in found:
        counts = np.zeros(len(spectra), int)
        for k in np.flatnonzero((each.amplitude > FLANK_AMPLITUDE) & (each.variance > FLANK_VARIANCE)):
            i = each.window[k]
            if i in nearby and _goes_with(each, int(k), nearby[i]):
                removed[i] += np.outer(each.patterns[k], each.spectra[k])
                counts[i] += 1
        too_many |= counts > min(limits.max_components, spectra.shape[1] // 3)
        mask = each.band.contains(frequencies)
        for i, artifacts in nearby.items():
            removed[i][:, mask] += _find_remains((spectra[i] - removed[i])[:, mask], artifacts, each.whitening)
    return removed, too_many


def _extract_noise(
    spectra: np.ndarray, artifacts: np.ndarray, frequencies: np.ndarray, found: list[Components], limits: Limits
) -> tuple[np.ndarray | None, np.ndarray]:
    """Return the steady noise as [window, channel, time], or None if there is none, and which channels have it."""
    noisy = np.zeros(spectra.shape[1], bool)
    if len(noisy) < channel_noise.MIN_CHANNELS:
        return None, noisy
    masks = [each.band.contains(frequencies) for each in found]
    filters = [
        channel_noise.find_noise_filter(each.whitening, mask.mean(), limits)
        for each, mask in zip(found, masks, strict=True)
    ]
    noisy = np.any(filters, axis=(0, 2))
    if not noisy.any():
        return None, noisy
    rest, noise = spectra - artifacts, np.zeros_like(spectra)
    of_noisy = np.sum([matrix[noisy] @ rest * mask for matrix, mask in zip(filters, masks, strict=True)], axis=0)
    noise[:, noisy] = scipy.fft.idct(of_noisy, norm="ortho")
    # An average reference has spread the noise over all channels.
    if np.abs(spectra.mean(1)).max() < 1e-4 * spectra.max():
        noise -= noise.mean(1, keepdims=True)
    return noise, noisy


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


def _still_stands_out(
    windows: np.ndarray, is_repaired: np.ndarray, frequencies: np.ndarray, limits: Limits
) -> np.ndarray:
    """Return whether each window has a channel that is far larger than usual, and than brain activity.

    The test is stricter where `is_repaired`, [window, channel], says that a large artifact was subtracted.
    """
    amplitudes = np.ptp(windows, axis=2)
    lower, median, upper = np.quantile(np.maximum(amplitudes, 1e-6), [0.25, 0.5, 0.75], axis=0)
    usual_limit = median * np.clip((upper / lower) ** _RESIDUAL_SPREADS, *_RESIDUAL_RANGE)
    repaired_limit = np.maximum(
        np.minimum(usual_limit, _REPAIRED_RANGE * median), _REPAIRED_AMPLITUDE * limits.min_amplitude
    )
    excess = amplitudes / np.where(is_repaired, repaired_limit, np.maximum(usual_limit, 2 * limits.min_amplitude))
    stands_out = excess.max(1) > 1
    for i in np.flatnonzero(stands_out):
        channel = excess[i].argmax()
        if _may_be_brain(windows[i], channel, frequencies, [ALPHA] if is_repaired[i, channel] else [SLOW, MIDDLE]):
            stands_out[i] = amplitudes[i, channel] > _MAX_BRAIN_AMPLITUDE * limits.min_amplitude
    return stands_out


def _may_be_brain(window: np.ndarray, channel: int, frequencies: np.ndarray, bands: list[Band]) -> bool:
    """Return whether a channel mostly holds a wide wave of these bands, which can be many times its usual size."""
    spectra = scipy.fft.dct(window, norm="ortho")
    power = np.square(spectra[channel])
    for band in bands:
        mask = band.contains(frequencies)
        if power[mask].sum() > power.sum() / 2:
            return bool(band.is_wide(spectra[[channel]][:, mask] @ spectra[:, mask].T)[0])
    return False

"""A quick power spectrum of a recording, which the report shows before and after cleaning."""

import math

import numpy as np
from scipy import fft

from bidsdl.preprocess.signal import Signal

_MAX_FREQUENCY = 70
"""In Hz. This is high enough to show line noise."""
_MAX_WINDOWS = 16


def median_spectrum(signal: Signal, onsets: list[float], resolution: float) -> list[float]:
    """Return the median power spectral density of the EEG channels, in dB relative to 1 µV²/Hz.

    Args:
        signal: The continuous signal.
        onsets: Times in seconds. The power is averaged over windows that start at an evenly spaced subset of them.
            A window that would cross a discontinuity is moved earlier.
        resolution: The first frequency, and the spacing of the frequencies, in Hz.
    """
    size, rows = round(signal.rate / resolution), signal.eeg()
    stretches = [part for part in signal.stretches() if part.stop - part.start >= size]
    stride = max(math.ceil(len(onsets) / _MAX_WINDOWS), 1)
    samples = [round(onset * signal.rate) for onset in onsets[::stride]]
    starts = [
        min(sample, part.stop - size) for sample in samples for part in stretches if part.start <= sample < part.stop
    ]
    if not (starts and rows) or size < 4:
        return []
    taper, power = np.hanning(size).astype(np.float32), np.zeros(1)
    bins = slice(1, round(_MAX_FREQUENCY / resolution) + 1)
    for start in starts:
        x = signal.data[rows, start : start + size]
        amplitudes = np.abs(fft.rfft((x - x.mean(1, keepdims=True)) * taper)[:, bins])
        power = power + np.square(amplitudes, dtype=float)
    density = 2 * np.median(power, 0) / (len(starts) * signal.rate * np.square(taper).sum())
    return np.nan_to_num(10 * np.log10(density + 1e-20), posinf=0).round(1).tolist()

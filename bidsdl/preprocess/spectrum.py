"""A quick spectrum of a recording, by which people judge its cleaning."""

import numpy as np
from scipy import fft

from bidsdl.preprocess.signal import Signal

_HIGHEST = 70
"""In Hz: above mains hum."""
_MAX_WINDOWS = 16


def median_spectrum(signal: Signal, times: list[float], step: float) -> list[float]:
    """Return the median EEG channel's power, in dB over 1 µV²/Hz, at multiples of `step` Hz.

    It is the mean over windows that start at some of the `times`, or as much earlier as keeps them clear of a break.
    """
    size, rows = round(signal.rate / step), signal.eeg()
    parts = [part for part in signal.stretches() if part.stop - part.start >= size]
    firsts = [round(time * signal.rate) for time in times[:: -(-len(times) // _MAX_WINDOWS) or 1]]
    starts = [min(first, part.stop - size) for first in firsts for part in parts if part.start <= first < part.stop]
    if not (starts and rows) or size < 4:
        return []
    taper, power = np.hanning(size).astype(np.float32), np.zeros(1)
    for start in starts:
        x = signal.data[rows, start : start + size]
        amplitudes = np.abs(fft.rfft((x - x.mean(1, keepdims=True)) * taper)[:, 1 : round(_HIGHEST / step) + 1])
        power = power + np.square(amplitudes, dtype=float)
    density = 2 * np.median(power, 0) / (len(starts) * signal.rate * np.square(taper).sum())
    return np.nan_to_num(10 * np.log10(density + 1e-20), posinf=0).round(1).tolist()

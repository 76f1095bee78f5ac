"""Zero-phase FIR filtering and resampling of one continuous stretch, in float32.

Low-pass and resampling are one polyphase pass, done as matrix products. Long filters run afterwards, at the
new rate. The edges are padded as MNE pads them, by odd reflection.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy import fft, special

_BLOCK = 64
"""Output samples per matrix product. At the usual rates, every block then has the same weights."""
_SINC_LOBES = 10
_KAISER_BETA = 5.0
_PHASES = 512
_CACHED_BLOCKS = 16


@lru_cache(16)
def design(rate: float, highpass: float | None, lowpass: float | None) -> np.ndarray:
    """Return the taps of MNE's default filter."""
    from mne.filter import create_filter

    taps = create_filter(None, rate, highpass, lowpass, verbose="error")
    taps.flags.writeable = False
    return taps


def design_notch(rate: float, frequencies: list[float]) -> np.ndarray:
    """Return the taps of MNE's default notch: a two-hundredth of the frequency wide, with 0.5 Hz to either side."""
    from mne.filter import create_filter

    centres = np.array(frequencies)
    reach = centres / 400 + 0.5
    return create_filter(
        None, rate, centres + reach, centres - reach, l_trans_bandwidth=0.5, h_trans_bandwidth=0.5, verbose="error"
    )


def padded(x: np.ndarray, start: int, stop: int, offset: np.ndarray) -> np.ndarray:
    """Return `x[:, start:stop] - offset`, continued past the ends by odd reflection and then by zeros."""
    n = x.shape[1]
    if start >= 0 and stop <= n:
        return x[:, start:stop] - offset
    wanted = np.arange(start, stop)
    edge = np.clip(wanted, 0, n - 1)
    mirrored = 2 * edge - wanted
    values = x[:, np.clip(mirrored, 0, n - 1)] - offset
    values = np.where(wanted == edge, values, 2 * (x[:, edge] - offset) - values)
    return values * ((mirrored >= 0) & (mirrored < n))


@dataclass
class Polyphase:
    """Filters with `taps` and reads the result off every `ratio` input samples."""

    taps: np.ndarray
    ratio: float
    _weights: dict[float, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # The kernel is tabulated between samples, so that any ratio works, fractional ones too.
        width = max(self.ratio, 1.0)
        lobes = math.ceil(_SINC_LOBES * width) if self.ratio != 1 else 1
        self.reach = lobes + len(self.taps) // 2
        times = np.arange(-lobes, lobes + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
        inside = 1 - (times / (_SINC_LOBES * width)) ** 2
        sinc = np.sinc(times / width) * special.i0(_KAISER_BETA * np.sqrt(inside.clip(0))) * (inside >= 0)
        sinc /= sinc.sum(1, keepdims=True)
        self._table = np.array([np.convolve(row, self.taps) for row in sinc])

    def __call__(self, x: np.ndarray, first: float, count: int, offset: np.ndarray) -> np.ndarray:
        """Return `count` samples of `x - offset`, of which the first lies at input position `first`."""
        out = np.empty((len(x), count), np.float32)
        for done in range(0, count, _BLOCK):
            position = round(first + done * self.ratio, 6)
            whole = math.floor(position)
            weights = self._block(round(position - whole, 6))
            start = whole - self.reach
            out[:, done : done + _BLOCK] = (padded(x, start, start + len(weights), offset) @ weights)[:, : count - done]
        return out

    def _block(self, phase: float) -> np.ndarray:
        if phase not in self._weights:
            if len(self._weights) >= _CACHED_BLOCKS:
                self._weights.clear()
            whole, part = np.divmod(phase + self.ratio * np.arange(_BLOCK), 1)
            row, share = np.divmod(part * _PHASES, 1)
            rows = row.astype(int)
            kernels = self._table[rows] + share[:, None] * (self._table[rows + 1] - self._table[rows])
            weights = np.zeros((int(whole[-1]) + kernels.shape[1], _BLOCK), np.float32)
            weights[whole.astype(int)[:, None] + np.arange(kernels.shape[1]), np.arange(_BLOCK)[:, None]] = kernels
            self._weights[phase] = weights
        return self._weights[phase]


def convolve(x: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Filter `x`, which is already padded by half the taps at each end, into `out`."""
    size = fft.next_fast_len(min(x.shape[1], max(8 * len(taps), 4096)), real=True)
    response = fft.rfft(taps, size).astype(np.complex64)
    step = size - len(taps) + 1
    for start in range(0, out.shape[1], step):
        count = min(step, out.shape[1] - start)
        block = fft.irfft(fft.rfft(x[:, start : start + size], size) * response, size)
        out[:, start : start + count] = block[:, len(taps) - 1 :][:, :count]

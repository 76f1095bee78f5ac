"""Zero-phase FIR filtering and resampling of one continuous stretch, in float32.

Low-pass filtering and resampling are done in one polyphase pass, as matrix products. Long filters, such as the
high-pass, run afterwards at the new rate. The edges are padded by odd reflection, as in MNE.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy import fft, special

_BLOCK_SIZE = 32
"""The number of output samples per matrix product. At common rates, the blocks then share their weights."""
_BLOCKS_PER_CHUNK = 16
"""The input of this many blocks is padded at a time, since the inputs of neighbouring blocks overlap."""
_SINC_LOBES = 10
_KAISER_BETA = 5.0
_N_PHASES = 512
_MAX_CACHED_BLOCKS = 32


@lru_cache(16)
def design(sfreq: float, highpass: float | None, lowpass: float | None) -> np.ndarray:
    """Return the taps of MNE's default FIR filter with these passband edges, in Hz."""
    from mne.filter import create_filter

    taps = create_filter(None, sfreq, highpass, lowpass, verbose="error")
    taps.flags.writeable = False
    return taps


def design_notch(sfreq: float, frequencies: list[float]) -> np.ndarray:
    """Return the taps of MNE's default notch filter. Its width is 1/200 of the frequency, with 0.5 Hz transitions."""
    from mne.filter import create_filter

    centres = np.array(frequencies)
    half_width = centres / 400 + 0.5
    return create_filter(
        None,
        sfreq,
        centres + half_width,
        centres - half_width,
        l_trans_bandwidth=0.5,
        h_trans_bandwidth=0.5,
        verbose="error",
    )


def padded(x: np.ndarray, start: int, stop: int, offset: np.ndarray) -> np.ndarray:
    """Return `x[:, start:stop] - offset`, extended beyond the ends of `x` by odd reflection, then by zeros."""
    n = x.shape[1]
    if start >= 0 and stop <= n:
        return x[:, start:stop] - offset
    indices = np.arange(start, stop)
    clipped = np.clip(indices, 0, n - 1)
    mirrored = 2 * clipped - indices
    values = x[:, np.clip(mirrored, 0, n - 1)] - offset
    values = np.where(indices == clipped, values, 2 * (x[:, clipped] - offset) - values)
    return values * ((mirrored >= 0) & (mirrored < n))


@dataclass
class PolyphaseResampler:
    """Filters a signal with `taps` and resamples it, giving one output sample for every `ratio` input samples."""

    taps: np.ndarray
    ratio: float
    _weights_by_phase: dict[float, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # The kernel is tabulated at fractions of a sample, so that any ratio works, including non-integer ones.
        width = max(self.ratio, 1.0)
        lobes = math.ceil(_SINC_LOBES * width) if self.ratio != 1 else 1
        self._half_length = lobes + len(self.taps) // 2
        times = np.arange(-lobes, lobes + 1) - np.arange(_N_PHASES + 1)[:, None] / _N_PHASES
        inside = 1 - (times / (_SINC_LOBES * width)) ** 2
        sinc = np.sinc(times / width) * special.i0(_KAISER_BETA * np.sqrt(inside.clip(0))) * (inside >= 0)
        sinc /= sinc.sum(1, keepdims=True)
        self._table = np.array([np.convolve(row, self.taps) for row in sinc])

    def __call__(self, x: np.ndarray, first: float, count: int, offset: np.ndarray) -> np.ndarray:
        """Return `count` samples of `x - offset`, of which the first lies at input position `first`."""
        n_blocks = math.ceil(count / _BLOCK_SIZE)
        out = np.empty((len(x), n_blocks, _BLOCK_SIZE), np.float32)
        chunk, chunk_start = x[:, :0], 0
        for block in range(n_blocks):
            position = round(first + block * _BLOCK_SIZE * self.ratio, 6)
            sample = math.floor(position)
            weights = self._block_weights(round(position - sample, 6))
            start = sample - self._half_length
            if block % _BLOCKS_PER_CHUNK == 0:
                length = math.ceil(min(_BLOCKS_PER_CHUNK, n_blocks - block) * _BLOCK_SIZE * self.ratio)
                chunk, chunk_start = padded(x, start, start + length + self._table.shape[1] + 1, offset), start
            np.matmul(chunk[:, start - chunk_start :][:, : len(weights)], weights, out=out[:, block])
        return out.reshape(len(x), n_blocks * _BLOCK_SIZE)[:, :count]

    def _block_weights(self, phase: float) -> np.ndarray:
        """Return the [input, output] weights of a block whose first output lies `phase` after an input sample."""
        if phase not in self._weights_by_phase:
            if len(self._weights_by_phase) >= _MAX_CACHED_BLOCKS:
                self._weights_by_phase.clear()
            samples, phases = np.divmod(phase + self.ratio * np.arange(_BLOCK_SIZE), 1)
            rows, fractions = np.divmod(phases * _N_PHASES, 1)
            rows = rows.astype(int)
            kernels = self._table[rows] + fractions[:, None] * (self._table[rows + 1] - self._table[rows])
            weights = np.zeros((int(samples[-1]) + kernels.shape[1], _BLOCK_SIZE), np.float32)
            inputs = samples.astype(int)[:, None] + np.arange(kernels.shape[1])
            weights[inputs, np.arange(_BLOCK_SIZE)[:, None]] = kernels
            self._weights_by_phase[phase] = weights
        return self._weights_by_phase[phase]


def convolve(x: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Filter `x` into `out` by overlap-save. `x` must be padded by half the filter length at each end."""
    size = fft.next_fast_len(min(x.shape[1], max(8 * len(taps), 4096)), real=True)
    response = fft.rfft(taps, size).astype(np.complex64)
    step = size - len(taps) + 1
    for start in range(0, out.shape[1], step):
        count = min(step, out.shape[1] - start)
        block = fft.irfft(fft.rfft(x[:, start : start + size], size) * response, size)
        out[:, start : start + count] = block[:, len(taps) - 1 :][:, :count]

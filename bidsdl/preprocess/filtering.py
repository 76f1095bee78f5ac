"""Filtering and resampling of a signal, shared by several steps."""

import numpy as np

from bidsdl.core.timeline import first_sample
from bidsdl.preprocess.algorithms import fir
from bidsdl.preprocess.signal import Signal


def nonempty(stretches: list[slice]) -> list[slice]:
    return [part for part in stretches if part.stop > part.start]


def channel_means(x: np.ndarray) -> np.ndarray:
    return x.mean(1, keepdims=True, dtype=np.float64).astype(np.float32)


def filter_and_resample(signal: Signal, rate: float, highpass: float | None, lowpass: float | None) -> Signal:
    """Filter and resample each stretch onto one grid of times, which starts at the recording's first sample."""
    if lowpass and lowpass >= signal.rate / 2:
        lowpass = None
    if rate == signal.rate and not (highpass or lowpass):
        return signal
    polyphase = fir.Polyphase(fir.design(signal.rate, None, lowpass) if lowpass else np.ones(1), signal.rate / rate)
    taps = fir.design(rate, highpass, None) if highpass else None
    reach = 0 if taps is None else len(taps) // 2

    data = np.zeros((len(signal.data), first_sample(signal.data.shape[1] / signal.rate, rate)), np.float32)
    for old, new in zip(signal.stretches(), signal.stretches(rate), strict=True):
        x, out = signal.data[:, old], data[:, new]
        if not (x.size and out.size):
            continue
        # The offset can be 10⁴ times the signal, which would cost float32 most of its digits.
        mean = channel_means(x)
        low = polyphase(x, (new.start - reach) * polyphase.ratio - old.start, out.shape[1] + 2 * reach, mean)
        if taps is None:
            np.add(low, mean, out=out)
        else:
            fir.convolve(low, taps, out)
    return signal.with_(data=data, rate=rate)

"""Filtering and resampling of a signal, shared by several steps. Nothing is filtered across a discontinuity."""

from collections.abc import Callable, Sequence

import numpy as np

from bidsdl.core.formatting import pluralize
from bidsdl.core.hints import option
from bidsdl.core.timeline import first_sample
from bidsdl.errors import RecordingError
from bidsdl.preprocess.algorithms import fir
from bidsdl.preprocess.metrics import RecordingSummary
from bidsdl.preprocess.signal import Signal


def nonempty(stretches: list[slice]) -> list[slice]:
    return [part for part in stretches if part.stop > part.start]


def channel_means(x: np.ndarray) -> np.ndarray:
    """Return the means of [channel, time] as float32 [channel, 1]. They are summed in float64."""
    return x.mean(1, keepdims=True, dtype=np.float64).astype(np.float32)


def describe_nyquist_condition(recordings: Sequence[RecordingSummary], runs_at: Callable[[float], bool]) -> str | None:
    """Return the words that say where a filter ran: "" if it ran in every recording, and None if in none."""
    rates = [recording.rate for recording in recordings if recording.rate]
    if len(rates) < len(recordings):
        return " (where that lay below the Nyquist frequency)"
    n_filtered = sum(map(runs_at, rates))
    if n_filtered == len(rates):
        return ""
    return f" (in the {pluralize(n_filtered, 'recording')} with a high enough sampling rate)" if n_filtered else None


def filter_and_resample(signal: Signal, sfreq: float, highpass: float | None, lowpass: float | None) -> Signal:
    """Low-pass filter, resample to `sfreq` and high-pass filter each continuous stretch.

    All stretches are resampled onto one grid of times, which starts at the recording's first sample.
    """
    if highpass and highpass >= signal.rate / 2:
        raise RecordingError(
            f"At {signal.rate:g} Hz it has no frequencies above the high-pass edge of {highpass:g} Hz. "
            f"Lower the edge with {option('set', 'filter.highpass=HERTZ')}."
        )
    if lowpass and lowpass >= signal.rate / 2:
        lowpass = None
    if sfreq == signal.rate and not (highpass or lowpass):
        return signal
    lowpass_taps = fir.design(signal.rate, None, lowpass) if lowpass else np.ones(1)
    resampler = fir.PolyphaseResampler(lowpass_taps, signal.rate / sfreq)
    highpass_taps = fir.design(sfreq, highpass, None) if highpass else None
    padding = 0 if highpass_taps is None else len(highpass_taps) // 2

    n_times = first_sample(signal.data.shape[1] / signal.rate, sfreq)
    data = np.zeros((len(signal.data), n_times), np.float32)
    for old, new in zip(signal.stretches(), signal.stretches(sfreq), strict=True):
        x, out = signal.data[:, old], data[:, new]
        if not (x.size and out.size):
            continue
        # Remove the DC offset first: it can be 10⁴ times the signal, which would cost float32 most of its digits.
        mean = channel_means(x)
        first_position = (new.start - padding) * resampler.ratio - old.start
        resampled = resampler(x, first_position, out.shape[1] + 2 * padding, mean)
        if highpass_taps is None:
            np.add(resampled, mean, out=out)
        else:
            fir.convolve(resampled, highpass_taps, out)
    return signal.with_(data=data, rate=sfreq)

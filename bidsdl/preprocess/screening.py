"""Checks a signal for missing values and wrong units, before any step changes it."""

import numpy as np

from bidsdl.core.timeline import Span
from bidsdl.errors import RecordingError
from bidsdl.preprocess.signal import Signal

_MAX_MISSING_FRACTION = 0.05
# The typical amplitude of EEG lies well within this range, in µV.
_MIN_AMPLITUDE = 0.1
_MAX_AMPLITUDE = 3000.0
_AMPLITUDE_WINDOWS = 20


def true_runs(mask: np.ndarray) -> np.ndarray:
    """Return [run, 2]: the start and stop index of each run of True values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def runs_to_spans(runs: np.ndarray, sfreq: float) -> tuple[Span, ...]:
    """Convert [run, 2] sample indices to spans in seconds."""
    return tuple((start / sfreq, stop / sfreq) for start, stop in runs.tolist())


def mask_missing_values(signal: Signal) -> Signal:
    """Replace NaN and infinite values by zero, and record where they were.

    An EEG channel with many missing values is marked bad. Times at which any other channel is missing are marked lost.
    """
    # A finite sum of squares proves in one quick pass that every value is finite.
    values = signal.data.ravel("K")
    with np.errstate(all="ignore"):
        is_finite = np.isfinite(values @ values) or np.isfinite(values).all()
    if is_finite:
        return signal
    missing = ~np.isfinite(signal.data)
    # Times at which most channels are missing do not count against any single channel.
    mostly_missing = missing.mean(0) > 0.5
    if mostly_missing.all():
        raise RecordingError("Its signal contains only NaN. Fetch or export it again.")
    missing_fractions = missing[:, ~mostly_missing].mean(1)
    bad_rows = [row for row in signal.eeg() if missing_fractions[row] > _MAX_MISSING_FRACTION]
    lost = np.delete(missing, bad_rows, 0).any(0) | mostly_missing
    return signal.with_(
        f"{lost.sum() / signal.rate:.3g} s hold NaN, and are left out" if lost.any() else None,
        data=np.where(missing, np.float32(0), signal.data),
        lost=signal.lost + runs_to_spans(true_runs(lost), signal.rate),
        bad={**signal.bad, **dict.fromkeys(signal.names(bad_rows), "holds NaN")},
    )


def correct_units(signal: Signal) -> Signal:
    """Rescale a signal in which volts and µV were confused. Any other implausible amplitude only gets a note."""
    amplitude, peak = _measure_amplitude(signal)
    if not amplitude or _MIN_AMPLITUDE <= amplitude <= _MAX_AMPLITUDE:
        return signal
    observation = f"its typical amplitude reads {amplitude:.2g} µV"
    factor = 1e6 if amplitude < 1 else 1e-6
    if 1 <= amplitude * factor <= 500 and peak * factor < 1e6:
        note = f"{observation}, so its units are wrong; it was multiplied by {factor:g}"
        return signal.with_(note, data=signal.data * np.float32(factor))
    # Notes are stored, so this one reads the same whether Python or the command line made the store.
    return signal.with_(f"{observation}, which is not like EEG; if its units are wrong, set scale.factor")


def _measure_amplitude(signal: Signal) -> tuple[float, float]:
    """Return the typical and the peak amplitude of the good EEG channels.

    The typical amplitude is the median standard deviation in 1 s windows spread over the recording. The peak matters
    only if the signal is to be scaled up, so it is 0 unless the typical amplitude is implausibly small.
    """
    rows, size = signal.good_eeg(), max(round(signal.rate), 2)
    starts = [start for part in signal.stretches() for start in range(part.start, part.stop - size + 1, size)]
    starts = starts[:: max(len(starts) // _AMPLITUDE_WINDOWS, 1)]
    if not (rows and starts):
        return 0, 0
    typical = float(np.median([signal.data[rows, start : start + size].std(1, dtype=float) for start in starts]))
    if typical >= _MIN_AMPLITUDE:
        return typical, 0
    return typical, max(float(np.abs(signal.data[row]).max()) for row in rows)

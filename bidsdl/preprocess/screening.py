"""Checks a signal as it was recorded: for missing values, flat stretches and wrong units."""

import numpy as np

from bidsdl.core.timeline import Span
from bidsdl.errors import RecordingError
from bidsdl.preprocess.signal import Signal

_MAX_MISSING = 0.05
_PLAUSIBLE = (0.1, 3000.0)
"""The typical amplitude of EEG lies well within these, in µV."""
_AMPLITUDE_WINDOWS = 20


def runs(mask: np.ndarray) -> np.ndarray:
    """Return [run, 2]: where each run of true values starts and stops."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def spans(samples: np.ndarray, rate: float) -> tuple[Span, ...]:
    return tuple((start / rate, stop / rate) for start, stop in samples.tolist())


def without_missing_values(signal: Signal) -> Signal:
    """Give up the EEG channels that are often NaN or infinite, and the times at which any other is."""
    if np.isfinite(signal.data.min()) and np.isfinite(signal.data.max()):
        return signal
    missing = ~np.isfinite(signal.data)
    shared = missing.mean(0) > 0.5
    if shared.all():
        raise RecordingError("Its signal holds no numbers, only NaN. Fetch or export it again.")
    shares = missing[:, ~shared].mean(1)
    broken = [row for row in signal.eeg() if shares[row] > _MAX_MISSING]
    lost = np.delete(missing, broken, 0).any(0) | shared
    return signal.with_(
        f"{lost.sum() / signal.rate:.3g} s hold NaN, and are left out" if lost.any() else None,
        data=np.where(missing, np.float32(0), signal.data),
        lost=signal.lost + spans(runs(lost), signal.rate),
        bad={**signal.bad, **dict.fromkeys(signal.names(broken), "holds NaN")},
    )


def in_microvolts(signal: Signal) -> Signal:
    """Correct values that are a million times off, which is volts taken for µV or the reverse. Note other oddities."""
    amplitude, peak = _amplitude(signal)
    if not amplitude or _PLAUSIBLE[0] <= amplitude <= _PLAUSIBLE[1]:
        return signal
    found = f"its typical amplitude reads {amplitude:.2g} µV"
    factor = 1e6 if amplitude < 1 else 1e-6
    if 1 <= amplitude * factor <= 500 and peak * factor < 1e6:
        note = f"{found}, so its units are wrong; it was multiplied by {factor:g}"
        return signal.with_(note, data=signal.data * np.float32(factor))
    return signal.with_(f"{found}, which is not like EEG; if its units are wrong, use --set scale.factor=…")


def _amplitude(signal: Signal) -> tuple[float, float]:
    """Return the median standard deviation of the good EEG over seconds spread through it, and its largest value."""
    rows, size = signal.good_eeg(), max(round(signal.rate), 2)
    starts = [start for part in signal.stretches() for start in range(part.start, part.stop - size + 1, size)]
    chosen = starts[:: max(len(starts) // _AMPLITUDE_WINDOWS, 1)]
    if not (rows and chosen):
        return 0, 0
    typical = float(np.median([signal.data[rows, start : start + size].std(1, dtype=float) for start in chosen]))
    if typical >= _PLAUSIBLE[0]:
        return typical, 0
    return typical, max(float(np.abs(signal.data[row]).max()) for row in rows)

"""Measures the amplitude of one recording's epochs, what cleaning changed in them, and how many were dropped."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from bidsdl.planning.plan import RecordingPlan
from bidsdl.planning.recording_epochs import RecordingEpochs
from bidsdl.preprocess.steps.epochs import Epochs
from bidsdl.selection.cutting import place_epochs
from bidsdl.store.quality import Excerpt, Quality, Traces

_BLOCK_VALUES = 2**18
"""Epochs are compared in blocks of about this many values, so that no second copy of them all is needed."""
_EXCERPT_CHANNELS = 3
_EXCERPT_SECONDS = 4
_EXCERPT_POINTS = 512


def measure_quality(epochs: RecordingEpochs, settings: Epochs) -> Quality:
    """Measure the EEG channels of a recording's epochs, or all channels if it has no EEG."""
    signal, n_epochs = epochs.signal, len(epochs.data)
    rows = signal.eeg() or list(range(len(signal.channels)))
    peaks = np.maximum(epochs.data.max(2), -epochs.data.min(2))[:, rows].max(1)
    removed, total = np.zeros((2, n_epochs, len(signal.channels)))
    if signal.uncleaned is not None:
        size = max(_BLOCK_VALUES // math.prod(epochs.data.shape[1:]), 1)
        for first in range(0, n_epochs, size):
            block = slice(first, first + size)
            before = _uncleaned_epochs(epochs, settings, block)
            total[block], removed[block] = _energy(before), _energy(before - epochs.data[block])

    change, whole = removed[:, rows].sum(1), total[:, rows].sum(1)
    fractions = np.sqrt(change / np.maximum(np.maximum(whole, change), np.finfo(float).tiny))
    quality = Quality(peak_amplitudes=_rounded(peaks), cleaned_fractions=fractions.round(4).tolist())
    if change.any():
        quality.removed = _rounded(np.sqrt(removed.mean(0) / epochs.data.shape[2]))
        number = int(change.argmax())
        most_changed = sorted(sorted(rows, key=lambda row: -removed[number, row])[:_EXCERPT_CHANNELS])
        quality.excerpt = _excerpt(epochs, settings, number, most_changed)
    return quality


def count_dropped_by_label(epochs: RecordingEpochs, plan: RecordingPlan, settings: Epochs) -> dict[str, int]:
    """Count the epochs that fit in the segments of each label, and that a bad segment or a step then dropped."""
    placed = place_epochs(plan.matches, replace(epochs.timeline, bad_segments=()), settings, epochs.signal.rate)
    counts: Counter[str] = Counter()
    for segment, starts in zip(placed.segments, placed.starts, strict=True):
        counts[segment.label] += len(starts or ())
    return dict(counts - Counter(epochs.segments[origin.segment].label for origin in epochs.origins))


def _uncleaned_epochs(epochs: RecordingEpochs, settings: Epochs, block: slice) -> np.ndarray:
    starts = [origin.start for origin in epochs.origins[block]]
    return settings.cut(epochs.signal.with_(data=epochs.signal.uncleaned), starts)


def _energy(x: np.ndarray) -> np.ndarray:
    return np.einsum("ect,ect->ec", x, x, dtype=float)


def _rounded(values: np.ndarray) -> list[float]:
    return [float(f"{value:.4g}") for value in values.tolist()]


def _excerpt(epochs: RecordingEpochs, settings: Epochs, number: int, rows: list[int]) -> Excerpt:
    """Return the part of an epoch around its largest change. It shows nothing from outside the stored epochs."""
    rate = epochs.signal.rate
    before, after = _uncleaned_epochs(epochs, settings, slice(number, number + 1))[0, rows], epochs.data[number, rows]
    length = min(round(_EXCERPT_SECONDS * rate), after.shape[1])
    start = int(np.clip(np.abs(before - after).max(0).argmax() - length // 2, 0, after.shape[1] - length))
    stride = math.ceil(length / _EXCERPT_POINTS)
    part = slice(start, start + length, stride)
    return Excerpt(
        onset=(epochs.origins[number].start + start) / rate,
        sfreq=rate / stride,
        channels=epochs.signal.names(rows),
        before=Traces.from_array(before[:, part]),
        after=Traces.from_array(after[:, part]),
    )

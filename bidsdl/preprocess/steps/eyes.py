"""The `eyes` step."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from pydantic import Field

from bidsdl.core.formatting import pluralize
from bidsdl.montage import splines, standard
from bidsdl.montage.channel import Channel
from bidsdl.preprocess.algorithms.cleaning.blocks import (
    fraction_of_time,
    read_centred,
    split_into_blocks,
    usable_stretches,
)
from bidsdl.preprocess.algorithms.cleaning.fields import Layout, brain_covariance
from bidsdl.preprocess.algorithms.cleaning.ocular import estimate_ocular
from bidsdl.preprocess.metrics import Metric, RecordingSummary
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step

_MIN_CHANNELS = 4
_EYES = standard.unit_vectors(np.array([[-0.38, 0.86, -0.34], [0.38, 0.86, -0.34]]))
_MAX_EOG_RATIO = 20
"""An EOG channel that is typically this many times as large as the EEG has other units, or is broken."""


class Eyes(Step):
    """Subtract blinks and eye movements from the good EEG channels, while they last. EOG is used if there is any."""

    min_amplitude: float = Field(
        50, gt=0, le=1e6, description="The amplitude near the eyes from which the eyes' fields are learnt, in µV."
    )

    reported_metrics: ClassVar[Mapping[str, Metric]] = {
        "eyes_changed": Metric(
            "Eyes corrected", format=".1%", description="fraction of time with ocular correction", outlier_spread=0.1
        )
    }

    def apply(self, signal: Signal) -> Signal:
        eeg = signal.good_eeg()
        if len(eeg) < _MIN_CHANNELS:
            return signal.with_(f"eye artifacts were not removed, which takes {_MIN_CHANNELS} good EEG channels")
        rows = eeg + _usable_eog(signal, eeg)
        layout = _find_layout([signal.channels[row] for row in rows])
        stretches = usable_stretches(signal)
        data, changed = signal.data.copy(), np.zeros(signal.data.shape[1], bool)
        for block in split_into_blocks(stretches, signal.rate):
            pieces = [read_centred(signal.data, rows, piece) for piece in block]
            if artifacts := estimate_ocular(pieces, signal.rate, layout, self.min_amplitude):
                for piece, artifact in zip(block, artifacts, strict=True):
                    data[eeg, piece.samples] -= artifact[: len(eeg)] * piece.weights()
                    changed[piece.samples] |= artifact.any(0)
        return signal.with_(data=data, metrics={"eyes_changed": fraction_of_time(changed, stretches)})

    def methods_text(self) -> str:
        # The step cannot run on every cap, so `results_text` has the whole sentence.
        return ""

    def results_text(self, recordings: Sequence[RecordingSummary]) -> str:
        n_skipped = sum("eyes_changed" not in recording.metrics for recording in recordings)
        if n_skipped == len(recordings):
            return "No recording had enough channels for eye artifacts to be removed."
        text = (
            "Blinks and eye movements were estimated in blocks of about two minutes, by a generalised "
            f"eigendecomposition of the samples with an ocular field of over {self.min_amplitude:g} µV against the "
            "others. Up to three components were subtracted while they were active and, during their peaks, all "
            f"components with over three times their usual variance. {super().results_text(recordings)}"
        )
        return f"{text} This was not possible in {pluralize(n_skipped, 'recording')}." if n_skipped else text


def _usable_eog(signal: Signal, eeg: list[int]) -> list[int]:
    rows = [
        row
        for row, channel in enumerate(signal.channels)
        if channel.type == "eog" and not channel.marked_bad and channel.name not in signal.bad
    ]
    sample = signal.data[:, :: max(signal.data.shape[1] // 1000, 1)]
    spreads = np.subtract(*np.quantile(sample, [0.75, 0.25], axis=1))
    return [row for row in rows if 0 < spreads[row] < _MAX_EOG_RATIO * np.median(spreads[eeg])]


def _find_layout(channels: Sequence[Channel]) -> Layout:
    is_eeg = np.array([channel.type == "eeg" for channel in channels])
    degrees = np.full(len(channels), np.nan)
    for i, channel in enumerate(channels):
        if is_eeg[i] and channel.oriented and (position := channel.position or channel.approximate_position):
            degrees[i] = np.degrees(np.arccos(min((_EYES @ position).max() / np.linalg.norm(position), 1)))
    brain = np.zeros((len(channels), len(channels)))
    eeg = [channel for channel in channels if channel.type == "eeg"]
    if all(channel.position for channel in eeg):
        brain[np.ix_(is_eeg, is_eeg)] = brain_covariance(splines.directions(eeg))
    return Layout(is_eeg, degrees, brain)

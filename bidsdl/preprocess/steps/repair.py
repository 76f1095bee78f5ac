"""The `repair` step."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from pydantic import Field

from bidsdl.core.formatting import pluralize
from bidsdl.preprocess.algorithms.cleaning import channel_noise
from bidsdl.preprocess.algorithms.cleaning.blocks import (
    fraction_of_time,
    read_centred,
    split_into_blocks,
    usable_stretches,
)
from bidsdl.preprocess.algorithms.cleaning.components import Limits
from bidsdl.preprocess.algorithms.cleaning.transients import WINDOW_SECONDS, estimate_transients
from bidsdl.preprocess.metrics import Metric, RecordingSummary
from bidsdl.preprocess.screening import runs_to_spans, true_runs
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step

_MIN_CHANNELS = 4
_MIN_SECONDS = 10


class Repair(Step):
    """Remove bursts, electrode pops and muscle from the good EEG channels, and drop the epochs beyond repair."""

    threshold: float = Field(
        1.7,
        gt=1,
        le=1e6,
        description="The amplitude of an artifact, in multiples of the strongest component of a usual window.",
    )
    min_amplitude: float = Field(
        75,
        gt=0,
        le=1e6,
        description="About the minimum peak of an artifact, in µV. It is lower for fast activity, and higher for "
        "widespread slow waves and rhythms.",
    )
    max_components: int = Field(
        3,
        ge=0,
        description="The maximum number of components to remove from one band of a window, and at most a third of the "
        "channels. An epoch that needs more is dropped, so 0 drops every epoch with an artifact.",
    )

    reported_metrics: ClassVar[Mapping[str, Metric]] = {
        "repaired": Metric("Repaired", format=".1%", description="fraction of time repaired", outlier_spread=0.05),
        "unrepaired": Metric(
            "Beyond repair", format=".1%", description="fraction of time beyond repair", outlier_spread=0.02
        ),
        "noisy_channels": Metric(
            "Channels denoised", format="g", description="number of channels with damped noise", outlier_spread=3
        ),
    }

    def apply(self, signal: Signal) -> Signal:
        rows, stretches = signal.good_eeg(), usable_stretches(signal)
        if len(rows) < _MIN_CHANNELS or sum(part.stop - part.start for part in stretches) < _MIN_SECONDS * signal.rate:
            return signal.with_(
                f"artifacts were not repaired, which takes {_MIN_CHANNELS} good EEG channels and {_MIN_SECONDS} s"
            )
        limits = Limits(self.threshold, self.min_amplitude, self.max_components)
        data = signal.data.copy()
        changed, unrepaired = np.zeros((2, data.shape[1]), bool)
        noisy = np.zeros(len(rows), bool)
        for block in split_into_blocks(stretches, signal.rate):
            pieces = [read_centred(signal.data, rows, piece) for piece in block]
            corrections = [_earlier_correction(signal, rows, piece.samples) for piece in block]
            for piece, found in zip(block, estimate_transients(pieces, corrections, signal.rate, limits), strict=True):
                data[rows, piece.samples] -= found.data * piece.weights()
                changed[piece.samples] |= found.repaired
                unrepaired[piece.samples] |= found.unrepaired
                noisy |= found.noisy
        return signal.with_(
            data=data,
            unrepaired=signal.unrepaired + runs_to_spans(true_runs(unrepaired), signal.rate),
            metrics={
                "repaired": fraction_of_time(changed & ~unrepaired, stretches),
                "unrepaired": fraction_of_time(unrepaired, stretches),
                "noisy_channels": int(noisy.sum()),
            },
        )

    def methods_text(self) -> str:
        # The step cannot run on every recording, so `results_text` has the whole sentence.
        return ""

    def results_text(self, recordings: Sequence[RecordingSummary]) -> str:
        n_skipped = sum("repaired" not in recording.metrics for recording in recordings)
        if n_skipped == len(recordings):
            return "No recording had enough data for transient artifacts to be repaired."
        text = (
            f"Transient artifacts were removed from {WINDOW_SECONDS:g} s windows in three frequency bands, each "
            "whitened by the covariance of the clean windows of about two minutes. A principal component was an "
            f"artifact if it had over {self.threshold:g} times the amplitude of a usual window's strongest one, and a "
            f"peak of over about {self.min_amplitude:g} µV (less for fast activity, and more for widespread slow "
            "waves and rhythms). Epochs were dropped if a band lost over "
            f"{pluralize(self.max_components, 'component')}, or a channel remained far larger than usual. With "
            f"{channel_noise.MIN_CHANNELS} or more good channels, steady noise that the other channels did not predict "
            f"was damped by a Wiener filter. {super().results_text(recordings)}"
        )
        return f"{text} This was not possible in {pluralize(n_skipped, 'recording')}." if n_skipped else text


def _earlier_correction(signal: Signal, rows: list[int], samples: slice) -> np.ndarray:
    """Return the largest voltage that the cleaning steps before this one removed from each sample."""
    if signal.uncleaned is None:
        return np.zeros(samples.stop - samples.start, np.float32)
    return np.abs(signal.uncleaned[rows, samples] - signal.data[rows, samples]).max(0)

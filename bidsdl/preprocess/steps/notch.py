"""The `notch` step."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from bidsdl.core.formatting import join_with_and
from bidsdl.preprocess.algorithms import fir
from bidsdl.preprocess.filtering import channel_means, describe_nyquist_condition, nonempty
from bidsdl.preprocess.metrics import RecordingSummary
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import CommaSeparated, Step


class Notch(Step):
    """Remove line noise, with MNE's default notch filter."""

    cleans: ClassVar[bool] = False

    frequencies: Annotated[tuple[Annotated[float, Field(ge=2)], ...], CommaSeparated] = Field(
        (50, 60), description="The frequencies to remove, in Hz. Those at or above the Nyquist frequency are skipped."
    )

    def apply(self, signal: Signal) -> Signal:
        data = signal.data
        for frequency in self.frequencies:
            if not _fits(frequency, signal.rate):
                continue
            taps = fir.design_notch(signal.rate, [frequency])
            source, data = data, np.zeros_like(data)
            for part in nonempty(signal.stretches()):
                x, padding = source[:, part], len(taps) // 2
                mean = channel_means(x)
                fir.convolve(fir.padded(x, -padding, x.shape[1] + padding, mean), taps, data[:, part])
                data[:, part] += mean
        return signal.with_(data=data)

    def methods_text(self) -> str:
        # Which frequencies are removed depends on each recording's rate, so `results_text` has the whole sentence.
        return ""

    def results_text(self, recordings: Sequence[RecordingSummary]) -> str:
        by_condition: dict[str, list[str]] = defaultdict(list)
        for frequency in self.frequencies:
            if (condition := describe_nyquist_condition(recordings, partial(_fits, frequency))) is not None:
                by_condition[condition].append(f"{frequency:g}")
        places = [f"at {join_with_and(frequencies)} Hz{condition}" for condition, frequencies in by_condition.items()]
        return f"A notch filter was applied {join_with_and(places)}." if places else ""


def _fits(frequency: float, rate: float) -> bool:
    """Return whether the upper transition band of a notch ends below the Nyquist frequency."""
    return frequency * 1.0025 + 1 < rate / 2

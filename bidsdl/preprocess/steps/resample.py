"""The `resample` step."""

from collections.abc import Sequence
from typing import ClassVar

from pydantic import Field

from bidsdl.preprocess.filtering import filter_and_resample
from bidsdl.preprocess.metrics import RecordingSummary
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step


class Resample(Step):
    """Change the sampling rate."""

    cleans: ClassVar[bool] = False

    rate: float = Field(128, ge=1, le=100_000, description="The new sampling rate, in Hz.")

    def apply(self, signal: Signal) -> Signal:
        return filter_and_resample(signal, self.rate, highpass=None, lowpass=None)

    def methods_text(self) -> str:
        # A recording may have the rate already, so `results_text` has the whole sentence.
        return ""

    def results_text(self, recordings: Sequence[RecordingSummary]) -> str:
        if all(recording.rate == self.rate for recording in recordings):
            return f"The signal kept its sampling rate of {self.rate:g} Hz."
        return f"The signal was resampled to {self.rate:g} Hz."

"""The `filter` step."""

from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from bidsdl.core.formatting import join_with_and
from bidsdl.preprocess.filtering import describe_nyquist_condition, filter_and_resample
from bidsdl.preprocess.metrics import RecordingSummary
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step
from bidsdl.preprocess.steps.resample import Resample

Hertz = Annotated[float, Field(ge=0.005, le=100_000)]


class Filter(Step):
    """Band-pass filter the signal, with MNE's default zero-phase FIR design."""

    cleans: ClassVar[bool] = False

    highpass: Hertz | None = Field(0.25, description="The lower edge of the passband, in Hz, or null for none.")
    lowpass: Hertz | None = Field(25, description="The upper edge of the passband, in Hz, or null for none.")

    cited_works: ClassVar[Mapping[str, str]] = {
        "Gramfort et al., 2013": "Gramfort, A., et al. (2013). MEG and EEG data analysis with MNE-Python. "
        "Frontiers in Neuroscience, 7, 267. doi:10.3389/fnins.2013.00267"
    }

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if self.highpass and self.lowpass and self.highpass >= self.lowpass:
            raise ValueError(f"highpass ({self.highpass:g} Hz) must be below lowpass ({self.lowpass:g} Hz)")
        return self

    def fuse(self, following: Step) -> Step | None:
        # The fused step high-pass filters at the new rate, so the edge must lie well below the new Nyquist frequency.
        if isinstance(following, Resample) and (self.highpass or 0) < following.rate / 8:
            return _FilterAndResample(highpass=self.highpass, lowpass=self.lowpass, rate=following.rate)
        return None

    def apply(self, signal: Signal) -> Signal:
        return filter_and_resample(signal, signal.rate, self.highpass, self.lowpass)

    def methods_text(self) -> str:
        # Whether the low-pass runs depends on each recording's rate, so `results_text` has the whole sentence.
        return ""

    def results_text(self, recordings: Sequence[RecordingSummary]) -> str:
        filters = [f"high-pass filtered at {self.highpass:g} Hz"] if self.highpass else []
        if lowpass := self.lowpass:
            condition = describe_nyquist_condition(recordings, lambda rate: lowpass < rate / 2)
            filters += [] if condition is None else [f"low-pass filtered at {lowpass:g} Hz{condition}"]
        if not filters:
            return ""
        design = "MNE-Python's zero-phase FIR design (Gramfort et al., 2013)"
        return f"The continuous signal was {join_with_and(filters)}, with {design}."


class _FilterAndResample(Filter):
    """A `filter` step and the `resample` step that follows it, done in one pass."""

    rate: float

    def apply(self, signal: Signal) -> Signal:
        return filter_and_resample(signal, self.rate, self.highpass, self.lowpass)

"""The `epochs` step."""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import CommaSeparated, StepConfig

Seconds = Annotated[float, Field(ge=-86_400, le=86_400)]


class Epochs(StepConfig):
    """Tile each segment with fixed-length epochs or, with `tmin` and `tmax`, cut one epoch around each event."""

    length: Seconds = Field(2, gt=0, description="The length of a tiled epoch, in seconds.")
    trim: Seconds = Field(3, ge=0, description="The time left out at each end of a segment before tiling, in seconds.")
    overlap: Seconds = Field(0, ge=0, description="The overlap between consecutive tiled epochs, in seconds.")
    tmin: Seconds | None = Field(None, description="The start of an epoch, in seconds after its event.")
    tmax: Seconds | None = Field(
        None, description="The end of an epoch, in seconds after its event. The sample at `tmax` is not included."
    )
    baseline: Annotated[tuple[Seconds, Seconds], CommaSeparated] | None = Field(
        None,
        description="The interval `start,end`, in seconds after the event, whose mean is subtracted from each channel.",
    )

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if self.overlap >= self.length:
            raise ValueError(f"overlap ({self.overlap:g} s) must be shorter than length ({self.length:g} s)")
        if self.tmin is None or self.tmax is None:
            if self.tmin is not None or self.tmax is not None or self.baseline:
                raise ValueError(f"epochs locked to events need both {option('tmin')} and {option('tmax')}")
        elif self.tmin >= self.tmax:
            raise ValueError(f"tmin ({self.tmin:g} s) must come before tmax ({self.tmax:g} s)")
        elif self.baseline and not self.tmin <= self.baseline[0] < self.baseline[1] <= self.tmax:
            raise ValueError(
                f"baseline {self.baseline} must be an interval within the epoch, {self.tmin:g} to {self.tmax:g} s; "
                f"move it with {option('baseline')}, or drop it with {option('set', 'epochs.baseline=null')}"
            )
        return self

    @property
    def window(self) -> tuple[float, float] | None:
        """`(tmin, tmax)` if the epochs are locked to events, and None if they are tiled."""
        return None if self.tmin is None or self.tmax is None else (self.tmin, self.tmax)

    def n_times(self, rate: float) -> int:
        """Return the number of samples in an epoch at this sampling rate."""
        seconds = self.window[1] - self.window[0] if self.window else self.length
        if round(seconds * rate) < 1 or (not self.window and (self.length - self.overlap) * rate < 1):
            raise BidsdlError(
                f"At {rate:g} Hz, epochs of {seconds:g} s would be shorter than one sample, or start less than one "
                "sample apart. Make them longer, or reduce their overlap."
            )
        return round(seconds * rate)

    def cut(self, signal: Signal, starts: Sequence[int]) -> np.ndarray:
        """Return the baseline-corrected epochs that start at these samples, as float32 [epoch, channel, time]."""
        n_times = self.n_times(signal.rate)
        epochs = np.empty((len(starts), len(signal.data), n_times), np.float32)
        for epoch, start in zip(epochs, starts, strict=True):
            epoch[:] = signal.data[:, start : start + n_times]
        if self.window and self.baseline:
            first, stop = (round((time - self.window[0]) * signal.rate) for time in self.baseline)
            # The baseline interval always contains at least one sample of the epoch.
            first = min(first, n_times - 1)
            epochs -= epochs[:, :, first : max(stop, first + 1)].mean(2, keepdims=True)
        return epochs

    def methods_text(self) -> str:
        if self.window:
            text = f"Epochs ran from {self.tmin:g} to {self.tmax:g} s after each event"
            if self.baseline:
                text += f", and their mean from {self.baseline[0]:g} to {self.baseline[1]:g} s was subtracted"
            return f"{text}."
        trimmed = f"trimmed by {self.trim:g} s at each end, and " if self.trim else ""
        overlap = f"with an overlap of {self.overlap:g} s" if self.overlap else "without overlap"
        return f"Segments were {trimmed}cut into {self.length:g} s epochs {overlap}."

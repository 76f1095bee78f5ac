"""The `reject` step."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from bidsdl.preprocess.step import StepConfig


class Reject(StepConfig):
    """Drop the epochs in which the peak-to-peak amplitude of any EEG channel is too high or too low."""

    max_amplitude: float = Field(200, gt=0, description="The maximum peak-to-peak amplitude, in µV.")
    min_amplitude: float = Field(0, ge=0, description="The minimum peak-to-peak amplitude, in µV.")

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.min_amplitude >= self.max_amplitude:
            raise ValueError(
                f"min_amplitude ({self.min_amplitude:g} µV) must be below max_amplitude ({self.max_amplitude:g} µV)"
            )
        return self

    def keep_mask(self, epochs: np.ndarray) -> np.ndarray:
        """Return a boolean mask that is True for each epoch of [epoch, channel, time] that is kept."""
        peak_to_peak = np.ptp(epochs, axis=2)
        return ((peak_to_peak <= self.max_amplitude) & (peak_to_peak >= self.min_amplitude)).all(1)

    def methods_text(self) -> str:
        too_low = f" or under {self.min_amplitude:g} µV" if self.min_amplitude else ""
        return f"Epochs with a peak-to-peak amplitude over {self.max_amplitude:g} µV{too_low} were rejected."

"""The `reject` step."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from bidsdl.preprocess.step import StepConfig


class Reject(StepConfig):
    """Drop the epochs in which an EEG channel swings too far, or too little."""

    max_amplitude: float = Field(200, gt=0, description="The largest swing allowed, peak to peak, in µV.")
    min_amplitude: float = Field(0, ge=0, description="The smallest swing allowed, peak to peak, in µV.")

    @model_validator(mode="after")
    def _leaves_room(self) -> Self:
        if self.min_amplitude >= self.max_amplitude:
            raise ValueError(
                f"min_amplitude ({self.min_amplitude:g} µV) must be below max_amplitude ({self.max_amplitude:g} µV)"
            )
        return self

    def keep_mask(self, epochs: np.ndarray) -> np.ndarray:
        """Return a mask of the epochs of [epoch, channel, time] to keep."""
        swings = np.ptp(epochs, axis=2)
        return ((swings <= self.max_amplitude) & (swings >= self.min_amplitude)).all(1)

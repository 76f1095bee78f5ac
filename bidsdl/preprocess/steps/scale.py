"""The `scale` step."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step


class Scale(Step):
    """Multiply the recorded values, for files whose units are wrong."""

    cleans: ClassVar[bool] = False

    factor: float = Field(1, gt=0, le=1e12, description="The factor that converts the values in the file to µV.")

    def screen(self, signal: Signal) -> Signal:
        """Scale the signal before any other step sees it, wherever this step stands in the pipeline."""
        return signal.with_(data=signal.data * np.float32(self.factor))

    def apply(self, signal: Signal) -> Signal:
        return signal

    def methods_text(self) -> str:
        return f"Values were multiplied by {self.factor:g}."

"""The `scale` step."""

import numpy as np
from pydantic import Field

from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step


class Scale(Step):
    """Multiply the recorded values, for files whose units are wrong."""

    factor: float = Field(1, gt=0, le=1e12, description="What turns the values that are read into µV.")

    def screen(self, signal: Signal) -> Signal:
        return signal.with_(data=signal.data * np.float32(self.factor))

    def apply(self, signal: Signal) -> Signal:
        return signal

"""The `baseline` step."""

from typing import ClassVar

import numpy as np

from bidsdl.preprocess.filtering import channel_means, nonempty
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step
from bidsdl.preprocess.steps.filter import Filter


class RemoveMean(Step):
    """Subtract each channel's mean, in each continuous stretch."""

    cleans: ClassVar[bool] = False

    def fuse(self, following: Step) -> Step | None:
        # A high-pass filter removes the mean anyway.
        return following if isinstance(following, Filter) and following.highpass else None

    def apply(self, signal: Signal) -> Signal:
        data = np.zeros_like(signal.data)
        for part in nonempty(signal.stretches()):
            np.subtract(signal.data[:, part], channel_means(signal.data[:, part]), out=data[:, part])
        return signal.with_(data=data)

    def methods_text(self) -> str:
        return "Each channel's mean was subtracted."

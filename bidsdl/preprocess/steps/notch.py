"""The `notch` step."""

from typing import Annotated

import numpy as np
from pydantic import Field

from bidsdl.preprocess.algorithms import fir
from bidsdl.preprocess.filtering import channel_means, nonempty
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import CommaSeparated, Step


class Notch(Step):
    """Remove mains hum, with MNE's default notch."""

    frequencies: Annotated[tuple[Annotated[float, Field(ge=2)], ...], CommaSeparated] = Field(
        (50, 60), description="In Hz. Those at or above half the sampling rate are passed over."
    )

    def apply(self, signal: Signal) -> Signal:
        data = signal.data
        for frequency in self.frequencies:
            if frequency * 1.0025 + 1 >= signal.rate / 2:
                continue
            taps = fir.design_notch(signal.rate, [frequency])
            source, data = data, np.zeros_like(data)
            for part in nonempty(signal.stretches()):
                x, reach = source[:, part], len(taps) // 2
                mean = channel_means(x)
                fir.convolve(fir.padded(x, -reach, x.shape[1] + reach, mean), taps, data[:, part])
                data[:, part] += mean
        return signal.with_(data=data)

"""The `notch` step."""

from typing import Annotated

import numpy as np
from pydantic import Field

from bidsdl.core.formatting import join_with_and
from bidsdl.preprocess.algorithms import fir
from bidsdl.preprocess.filtering import channel_means, nonempty
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import CommaSeparated, Step


class Notch(Step):
    """Remove line noise, with MNE's default notch filter."""

    frequencies: Annotated[tuple[Annotated[float, Field(ge=2)], ...], CommaSeparated] = Field(
        (50, 60), description="The frequencies to remove, in Hz. Those at or above the Nyquist frequency are skipped."
    )

    def apply(self, signal: Signal) -> Signal:
        data = signal.data
        for frequency in self.frequencies:
            # The upper transition band of the notch must end below the Nyquist frequency.
            if frequency * 1.0025 + 1 >= signal.rate / 2:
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
        frequencies = join_with_and(f"{frequency:g}" for frequency in self.frequencies)
        return f"A notch filter was applied at {frequencies} Hz, where that lay below the Nyquist frequency."

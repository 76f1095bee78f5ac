"""The steps that work on each channel alone: scale, baseline, filter, resample and notch."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from bidsdl.core.timeline import first_sample
from bidsdl.preprocess.algorithms import fir
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import CommaSeparated, Step

Hertz = Annotated[float, Field(ge=0.005, le=100_000)]


class Scale(Step):
    """Multiply the recorded values, for files whose units are wrong."""

    factor: float = Field(1, gt=0, le=1e12, description="What turns the values that are read into µV.")

    def screen(self, signal: Signal) -> Signal:
        return signal.with_(data=signal.data * np.float32(self.factor))

    def apply(self, signal: Signal) -> Signal:
        return signal


class RemoveMean(Step):
    """Subtract each channel's mean, in each continuous stretch."""

    def fuse(self, following: Step) -> Step | None:
        return following if isinstance(following, Filter) and following.highpass else None

    def apply(self, signal: Signal) -> Signal:
        data = np.zeros_like(signal.data)
        for part in _filled(signal.stretches()):
            np.subtract(signal.data[:, part], _mean(signal.data[:, part]), out=data[:, part])
        return signal.with_(data=data)


class Resample(Step):
    """Change the sampling rate."""

    rate: float = Field(128, ge=1, le=100_000, description="The new rate, in Hz.")

    def apply(self, signal: Signal) -> Signal:
        return _filter(signal, self.rate, None, None)


class Filter(Step):
    """Keep a band, with MNE's default zero-phase FIR design."""

    highpass: Hertz | None = Field(0.25, description="The lower edge of the band, in Hz, or null for none.")
    lowpass: Hertz | None = Field(25, description="The upper edge of the band, in Hz, or null for none.")

    @model_validator(mode="after")
    def _is_a_band(self) -> Self:
        if self.highpass and self.lowpass and self.highpass >= self.lowpass:
            raise ValueError(f"highpass ({self.highpass:g} Hz) must be below lowpass ({self.lowpass:g} Hz)")
        return self

    def fuse(self, following: Step) -> Step | None:
        if isinstance(following, Resample) and (self.highpass or 0) < following.rate / 8:
            return _FilterAndResample(highpass=self.highpass, lowpass=self.lowpass, rate=following.rate)
        return None

    def apply(self, signal: Signal) -> Signal:
        return _filter(signal, signal.rate, self.highpass, self.lowpass)


class _FilterAndResample(Filter):
    rate: float

    def apply(self, signal: Signal) -> Signal:
        return _filter(signal, self.rate, self.highpass, self.lowpass)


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
            for part in _filled(signal.stretches()):
                x, reach = source[:, part], len(taps) // 2
                mean = _mean(x)
                fir.convolve(fir.padded(x, -reach, x.shape[1] + reach, mean), taps, data[:, part])
                data[:, part] += mean
        return signal.with_(data=data)


def _filled(stretches: list[slice]) -> list[slice]:
    return [part for part in stretches if part.stop > part.start]


def _mean(x: np.ndarray) -> np.ndarray:
    return x.mean(1, keepdims=True, dtype=np.float64).astype(np.float32)


def _filter(signal: Signal, rate: float, highpass: float | None, lowpass: float | None) -> Signal:
    """Filter and resample each stretch onto one grid of times, which starts at the recording's first sample."""
    if lowpass and lowpass >= signal.rate / 2:
        lowpass = None
    if rate == signal.rate and not (highpass or lowpass):
        return signal
    polyphase = fir.Polyphase(fir.design(signal.rate, None, lowpass) if lowpass else np.ones(1), signal.rate / rate)
    taps = fir.design(rate, highpass, None) if highpass else None
    reach = 0 if taps is None else len(taps) // 2

    data = np.zeros((len(signal.data), first_sample(signal.data.shape[1] / signal.rate, rate)), np.float32)
    for old, new in zip(signal.stretches(), signal.stretches(rate), strict=True):
        x, out = signal.data[:, old], data[:, new]
        if not (x.size and out.size):
            continue
        # The offset can be 10⁴ times the signal, which would cost float32 most of its digits.
        mean = _mean(x)
        low = polyphase(x, (new.start - reach) * polyphase.ratio - old.start, out.shape[1] + 2 * reach, mean)
        if taps is None:
            np.add(low, mean, out=out)
        else:
            fir.convolve(low, taps, out)
    return signal.with_(data=data, rate=rate)

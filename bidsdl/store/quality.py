"""What a store keeps about the quality of a recording's epochs. The field names are stored, and must not change."""

import base64
from collections.abc import Collection
from typing import Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

QUALITY_COLUMNS = ("peak_amplitude", "cleaned_fraction")


def quality_columns(taken: Collection[str]) -> tuple[str, ...]:
    """Return the index's names for the peak amplitude and the cleaned fraction. The dataset's own columns go first."""
    names = []
    for name in QUALITY_COLUMNS:
        while name in taken:
            name = f"epoch_{name}"
        names.append(name)
    return tuple(names)


class _FiniteModel(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class Traces(_FiniteModel):
    """Samples that are only to be drawn, at one byte each."""

    step: float
    """The value of one unit, in µV."""
    samples: str
    """int8 [channel, time], in Base64."""

    @classmethod
    def from_array(cls, x: np.ndarray) -> "Traces":
        step = float(np.abs(x).max()) / 127 or 1.0
        return cls(
            step=step, samples=base64.b64encode(np.round(x / np.float64(step)).astype(np.int8).tobytes()).decode()
        )

    def to_array(self, n_channels: int) -> np.ndarray:
        """Return [channel, time], in µV."""
        return self.step * np.frombuffer(base64.b64decode(self.samples), np.int8).reshape(n_channels, -1)


class Excerpt(_FiniteModel):
    """The same short stretch of a few channels, without and with cleaning."""

    onset: float
    """The time of the first sample in the recording, in seconds."""
    sfreq: float = Field(gt=0)
    channels: list[str] = Field(min_length=1)
    before: Traces
    after: Traces

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        before, after = self.arrays()
        if before.shape != after.shape or not before.size:
            raise ValueError("the traces do not match")
        return self

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the stretch before and after cleaning, each as [channel, time] in µV."""
        return self.before.to_array(len(self.channels)), self.after.to_array(len(self.channels))


class Quality(_FiniteModel):
    """The quality of one recording's epochs."""

    peak_amplitudes: list[float]
    """The largest absolute value in the EEG channels of each epoch, in µV."""
    cleaned_fractions: list[float]
    """The RMS of what cleaning changed in each epoch's EEG channels, over their RMS without cleaning. At most 1."""
    removed: list[float] = []
    """The RMS of what cleaning changed in each channel, in µV. It is empty if cleaning changed nothing."""
    excerpt: Excerpt | None = None
    """Where cleaning changed most."""

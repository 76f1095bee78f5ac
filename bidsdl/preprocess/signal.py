"""What passes from step to step."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bidsdl.core.timeline import Span, complement, first_sample
from bidsdl.montage.channel import Channel


@dataclass(frozen=True)
class Signal:
    """A whole recording, and what the steps so far have found. Sample `i` is at `i / rate` seconds."""

    data: np.ndarray
    """float32 [channel, time], µV."""
    rate: float
    channels: tuple[Channel, ...]
    gaps: tuple[Span, ...] = ()
    """Discontinuities. Nothing is computed across one."""
    lost: tuple[Span, ...] = ()
    """Spans that hold no signal, though time goes on. They divide the recording as gaps do."""
    recorded_reference: str = ""
    """The sidecar's `EEGReference`."""
    bad: Mapping[str, str] = field(default_factory=dict)
    """Why each bad channel is bad."""
    silent_reference: str | None = None
    """The channel that is flat because it is the recording's reference."""
    reference: tuple[str, ...] = ()
    reference_weights: Mapping[str, float] = field(default_factory=dict)
    """After referencing, this weighted sum of good channels is zero."""
    asr_changed: float | None = None
    """The share of samples that ASR changed."""
    filled: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def with_(self, note: str | None = None, **changes: Any) -> "Signal":
        return replace(self, notes=(*self.notes, note) if note else self.notes, **changes)

    def stretches(self, rate: float | None = None) -> list[slice]:
        """Return the samples of each continuous part, at the signal's rate or at another."""
        spans = complement(self.gaps + self.lost, self.data.shape[1] / self.rate)
        rate = rate or self.rate
        return [slice(first_sample(start, rate), first_sample(stop, rate)) for start, stop in spans]

    def eeg(self) -> list[int]:
        return [row for row, channel in enumerate(self.channels) if channel.type == "eeg"]

    def good_eeg(self) -> list[int]:
        return [row for row in self.eeg() if self.channels[row].name not in self.bad]

    def names(self, rows: list[int]) -> list[str]:
        return [self.channels[row].name for row in rows]

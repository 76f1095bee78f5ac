"""The continuous signal that is passed from step to step."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bidsdl.core.timeline import Span, complement, first_sample
from bidsdl.montage.channel import Channel
from bidsdl.montage.reference import RecordedReference


@dataclass(frozen=True)
class Signal:
    """One whole continuous recording, and what the steps so far have found out about it.

    bidsdl creates a signal for each recording and passes it to `Step.apply`. It is immutable: use `with_` to get a
    changed copy.

    Attributes:
        data: The samples, as float32 [channel, time] in µV. Sample `i` is at `i / rate` seconds.
        rate: The sampling rate, in Hz.
        channels: One entry for each row of `data`, with a `name` and a `type` such as "eeg" or "eog".
        bad: The reason why each bad channel is bad, by channel name. A channel that was interpolated is good again.
        metrics: The numbers that the steps so far have measured in this recording, by name. They are stored, and
            shown in the report.

    Examples:
        >>> from bidsdl.preprocess import Signal, Step
        >>> class InvertPolarity(Step):
        ...     def apply(self, signal: Signal) -> Signal:
        ...         data = signal.data.copy()
        ...         data[signal.eeg()] *= -1
        ...         return signal.with_(data=data)
    """

    data: np.ndarray
    rate: float
    channels: tuple[Channel, ...]
    gaps: tuple[Span, ...] = ()
    """Discontinuities, in seconds. No step computes across one."""
    lost: tuple[Span, ...] = ()
    """Spans, in seconds, in which the recording ran but has no signal. They divide the recording as gaps do."""
    bad_segments: tuple[Span, ...] = ()
    """Spans, in seconds, that the dataset marks as bad. No epoch overlaps one."""
    broadband: "Signal | None" = None
    """Parts of the recording from 1 to 100 Hz, joined together. `Pipeline.run` sets it for `ica`, which removes it."""
    uncleaned: np.ndarray | None = None
    """`data` as it would be without the cleaning steps. `Pipeline.run` sets it once one of them has changed `data`."""
    recorded_rate: float | None = None
    """The sampling rate before any step changed it, in Hz. `Pipeline.run` sets it."""
    recorded_reference: str = ""
    """The sidecar's `EEGReference`."""
    recorded_against: RecordedReference = field(default_factory=RecordedReference)
    """What the sidecars and the channel names say about the reference during recording."""
    bad: Mapping[str, str] = field(default_factory=dict)
    formerly_bad: Mapping[str, str] = field(default_factory=dict)
    """The channels that were bad until the `channels` step replaced them or left them out."""
    flat_spans: Mapping[str, tuple[Span, ...]] = field(default_factory=dict)
    """For each channel that is bad only because it is flat at times, those times in seconds."""
    set_aside: Mapping[str, str] = field(default_factory=dict)
    """The reason why each of these channels is not known to be EEG, although that is its type."""
    zeroed: tuple[str, ...] = ()
    """The bad or absent channels that could not be interpolated, and hold zeros."""
    added_reference: str | None = None
    """The name of the channel of zeros that was added for a reference that has no channel in the file."""
    flat_reference: str | None = None
    """The name of the channel that is flat because it was the reference during recording."""
    reference: tuple[str, ...] = ()
    """The channels that the signal was re-referenced to, or ("average",)."""
    reference_weights: Mapping[str, float] = field(default_factory=dict)
    """Weights by channel name. After re-referencing, this weighted sum of the good channels is zero."""
    metrics: Mapping[str, float] = field(default_factory=dict)
    interpolated: tuple[str, ...] = ()
    """The names of the channels that were interpolated."""
    notes: tuple[str, ...] = ()
    """Remarks for the user. They are stored, and shown as warnings and in the report."""
    unrepaired: tuple[Span, ...] = ()
    """Spans, in seconds, with an artifact that could not be removed. Epochs that overlap one are dropped."""

    def with_(self, note: str | None = None, *, metrics: Mapping[str, float] | None = None, **changes: Any) -> "Signal":
        """Return a copy of the signal with some attributes changed.

        Args:
            note: A remark about this recording. It is stored, and shown as a warning and in the report.
            metrics: Finite numbers, by name, to add to the signal's metrics. Those with other names are kept.
            **changes: New values of attributes, such as `data` or `bad`.

        Returns:
            The changed copy. It shares the arrays that were not replaced.
        """
        notes = (*self.notes, note) if note and note not in self.notes else self.notes
        return replace(self, notes=notes, metrics={**self.metrics, **(metrics or {})}, **changes)

    def stretches(self, rate: float | None = None) -> list[slice]:
        """Return the continuous parts of the recording. A step must not filter across two of them.

        Args:
            rate: The sampling rate, in Hz, at which to count samples. Defaults to the signal's rate.

        Returns:
            One slice of the time axis for each part, in order. Discontinuities and missing data lie between them.
        """
        spans = complement(self.gaps + self.lost, self.data.shape[1] / self.rate)
        rate = rate or self.rate
        return [slice(first_sample(start, rate), first_sample(stop, rate)) for start, stop in spans]

    def eeg(self) -> list[int]:
        """Return the indices of the rows of `data` that are EEG channels, good or bad."""
        return [row for row, channel in enumerate(self.channels) if channel.type == "eeg"]

    def good_eeg(self) -> list[int]:
        """Return the indices of the rows of `data` that are EEG channels, and are neither bad nor in doubt."""
        excluded = {*self.bad, *self.set_aside, *self.zeroed}
        return [row for row in self.eeg() if self.channels[row].name not in excluded]

    def ever_bad(self) -> dict[str, str]:
        """Return the reason for each channel that any step found bad, even if it has been interpolated since."""
        return {**self.formerly_bad, **self.bad}

    def names(self, rows: list[int]) -> list[str]:
        """Return the names of the channels in these rows of `data`."""
        return [self.channels[row].name for row in rows]

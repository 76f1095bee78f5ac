"""The `reference` step."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from bidsdl.core.formatting import join_truncated, join_with_and
from bidsdl.core.hints import option
from bidsdl.errors import RecordingError
from bidsdl.montage.channel import Channel
from bidsdl.montage.lookup import find_channels
from bidsdl.preprocess.interpolation import interpolation_matrix
from bidsdl.preprocess.metrics import RecordingSummary
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Names, Step

_MASTOID_PAIRS = (("M1", "M2"), ("A1", "A2"), ("TP9", "TP10"), ("T9", "T10"))


class Reference(Step):
    """Subtract a reference from every EEG channel. A bad reference channel is interpolated first."""

    to: Names = Field(
        ("mastoids",),
        min_length=1,
        description="`mastoids` (the first of M1/M2, A1/A2, TP9/TP10 and T9/T10 on the cap, or E57/E100 on the "
        "EGI net), `average` (of the good channels), or the names of channels whose mean is the reference.",
    )

    def check(self, channels: tuple[Channel, ...]) -> None:
        self._reference_rows(channels)

    def _reference_rows(self, channels: tuple[Channel, ...]) -> list[int] | None:
        """Return the indices of the reference channels, or None for the average reference."""
        choice = [name.casefold() for name in self.to]
        if choice == ["average"]:
            return None
        if choice == ["mastoids"]:
            return _mastoid_rows(channels)
        rows = find_channels(self.to, channels)
        if absent := [name for name, row in zip(self.to, rows, strict=True) if row is None]:
            raise RecordingError(
                f"The cap has no {join_truncated(absent)} to use as the reference. "
                f"Use {option('set', 'reference.to=average')}, mastoids, "
                f"or some of {join_truncated(channel.name for channel in channels)}."
            )
        return [row for row in rows if row is not None]

    def apply(self, signal: Signal) -> Signal:
        named_rows = self._reference_rows(signal.channels)
        rows = named_rows or signal.good_eeg()
        if not rows:
            raise RecordingError(
                f"Every EEG channel is bad. Check the recording, or use {option('skip', 'bad_channels')}."
            )
        weights = _mean_weights(signal, rows)
        is_eeg = np.array([[channel.type == "eeg"] for channel in signal.channels])
        data = np.subtract(signal.data, weights.astype(np.float32) @ signal.data, out=signal.data.copy(), where=is_eeg)

        # Re-referencing lowers the rank of the EEG by one, unless the reference includes a channel of another type.
        used = np.flatnonzero(weights).tolist()
        zero_sum = dict(zip(signal.names(used), weights[used].tolist(), strict=True)) if is_eeg[used].all() else {}
        reference = tuple(signal.names(named_rows)) if named_rows else ("average",)
        return signal.with_(data=data, reference=reference, reference_weights=zero_sum)

    def methods_text(self) -> str:
        # Which channels `to` stands for depends on each recording's cap, so `results_text` has the whole sentence.
        return ""

    def results_text(self, recordings: Sequence[RecordingSummary]) -> str:
        references = dict.fromkeys(recording.reference for recording in recordings)
        descriptions = [
            "the average of the good channels" if names == ("average",) else f"the mean of {join_with_and(names)}"
            for names in references
        ]
        return f"The signal was re-referenced to {' or '.join(descriptions)}."


def _mastoid_rows(channels: tuple[Channel, ...]) -> list[int]:
    rows_by_site = {channel.site: row for row, channel in enumerate(channels)}
    for left, right in _MASTOID_PAIRS:
        if left in rows_by_site and right in rows_by_site:
            return [rows_by_site[left], rows_by_site[right]]
    pairs = join_truncated("/".join(pair) for pair in _MASTOID_PAIRS)
    raise RecordingError(
        f"The cap has no pair of mastoids ({pairs}, or E57/E100 on the EGI 128 net). "
        f"Use {option('set', 'reference.to=average')}, or name channels with {option('set', 'reference.to=A,B')}."
    )


def _mean_weights(signal: Signal, rows: list[int]) -> np.ndarray:
    """Return the weights of all channels that give the mean of these rows, with bad ones interpolated."""
    weights = np.zeros(len(signal.channels))
    for row in rows:
        channel = signal.channels[row]
        if channel.name in signal.bad:
            weights += interpolation_matrix(signal, [channel])[0] / len(rows)
        else:
            weights[row] += 1 / len(rows)
    return weights

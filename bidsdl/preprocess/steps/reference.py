"""The step that changes the reference."""

import numpy as np
from pydantic import Field

from bidsdl.core.formatting import join_truncated
from bidsdl.errors import RecordingError
from bidsdl.montage.channel import Channel
from bidsdl.montage.lookup import find_channels
from bidsdl.preprocess.interpolation import from_good_channels
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Names, Step

_MASTOIDS = (("M1", "M2"), ("A1", "A2"), ("TP9", "TP10"), ("T9", "T10"))


class Reference(Step):
    """Subtract a reference from every EEG channel. A bad reference channel is interpolated first."""

    to: Names = Field(
        ("mastoids",),
        min_length=1,
        description="`mastoids` (the first of M1/M2, A1/A2, TP9/TP10 and T9/T10 on the cap, or E57/E100 on the "
        "EGI net), `average` (of the good channels), or channels whose mean it is.",
    )

    def check(self, channels: tuple[Channel, ...]) -> None:
        self._rows(channels)

    def _rows(self, channels: tuple[Channel, ...]) -> list[int] | None:
        """Return the reference channels, or None for the average."""
        choice = [name.casefold() for name in self.to]
        if choice == ["average"]:
            return None
        if choice != ["mastoids"]:
            rows = find_channels(self.to, channels)
            if absent := [name for name, row in zip(self.to, rows, strict=True) if row is None]:
                raise RecordingError(
                    f"The cap has no {join_truncated(absent)} to use as the reference. Use --set reference.to=average, "
                    f"mastoids, or some of {join_truncated(channel.name for channel in channels)}."
                )
            return [row for row in rows if row is not None]
        sites = {channel.site: row for row, channel in enumerate(channels)}
        for left, right in _MASTOIDS:
            if left in sites and right in sites:
                return [sites[left], sites[right]]
        raise RecordingError(
            f"The cap has no pair of mastoids ({join_truncated('/'.join(pair) for pair in _MASTOIDS)}, or E57/E100 on the "
            "EGI 128 net). Use --set reference.to=average, or name channels with --set reference.to=A,B."
        )

    def apply(self, signal: Signal) -> Signal:
        named = self._rows(signal.channels)
        rows = named or signal.good_eeg()
        if not rows:
            raise RecordingError("Every EEG channel is bad. Check the recording, or use --skip bad_channels.")
        weights = np.zeros(len(signal.channels))
        for row in rows:
            if signal.channels[row].name in signal.bad:
                weights += from_good_channels(signal, [signal.channels[row]])[0] / len(rows)
            else:
                weights[row] += 1 / len(rows)
        is_eeg = np.array([[channel.type == "eeg"] for channel in signal.channels])
        data = np.subtract(signal.data, weights.astype(np.float32) @ signal.data, out=signal.data.copy(), where=is_eeg)
        used = np.flatnonzero(weights).tolist()
        # A reference that includes other kinds of channel, which stay as they are, costs the EEG no rank.
        constraint = dict(zip(signal.names(used), weights[used].tolist(), strict=True)) if is_eeg[used].all() else {}
        reference = tuple(signal.names(named)) if named else ("average",)
        return signal.with_(data=data, reference=reference, reference_weights=constraint)

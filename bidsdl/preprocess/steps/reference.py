"""The `reference` step."""

from collections import Counter
from collections.abc import Sequence
from itertools import product
from typing import ClassVar

import numpy as np
from pydantic import Field

from bidsdl.core.formatting import join_truncated, join_with_and, pluralize
from bidsdl.core.hints import option
from bidsdl.errors import RecordingError
from bidsdl.montage.channel import Channel
from bidsdl.montage.lookup import find_channels
from bidsdl.montage.reference import MASTOID_PAIRS
from bidsdl.preprocess.interpolation import interpolation_matrix, interpolation_obstacle
from bidsdl.preprocess.metrics import RecordingSummary
from bidsdl.preprocess.set_aside import NO_POSITION, note_set_aside
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Names, Step


class Reference(Step):
    """Subtract a reference from every EEG channel. A bad reference channel is interpolated first."""

    cleans: ClassVar[bool] = False

    to: Names = Field(
        ("mastoids",),
        min_length=1,
        description="`mastoids` (the first of M1/M2, A1/A2, TP9/TP10 and T9/T10 on the cap, or E57/E100 on the "
        "EGI net), `average` (of the good channels), or the names of channels whose mean is the reference.",
    )

    @property
    def is_mastoids(self) -> bool:
        return [name.casefold() for name in self.to] == ["mastoids"]

    def check(self, channels: tuple[Channel, ...]) -> None:
        self._reference_rows(channels)

    def _reference_rows(self, channels: tuple[Channel, ...]) -> list[int] | None:
        """Return the indices of the reference channels, or None for the average reference."""
        if [name.casefold() for name in self.to] == ["average"]:
            return None
        if self.is_mastoids:
            return _mastoid_rows(channels)
        rows = find_channels(self.to, channels)
        if absent := [name for name, row in zip(self.to, rows, strict=True) if row is None]:
            raise RecordingError(
                f"The cap has no {join_truncated(absent)} to use as the reference. "
                f"Use {option('set', 'reference.to=average')}, mastoids, "
                f"or some of {join_truncated(channel.name for channel in channels)}."
            )
        return [row for row in rows if row is not None]

    def needs(self, channel: Channel, channels: tuple[Channel, ...]) -> bool:
        """Return whether the reference would include this channel, which the recording's `channels` lack."""
        if self.is_mastoids:
            return find_mastoids(channels) is None and find_mastoids((*channels, channel)) is not None
        return len(channels) in find_channels(self.to, (*channels, channel))

    def apply(self, signal: Signal) -> Signal:
        if signal.recorded_against.kind == "bipolar":
            return signal.with_("its channels are bipolar derivations, so they were not re-referenced")
        named_rows = self._reference_rows(signal.channels)
        if named_rows:
            signal, rows = _usable_named_rows(signal, named_rows)
        else:
            # The average is that of the recorded channels, whether or not the pipeline asks for the reference's too.
            rows = [row for row in signal.good_eeg() if signal.channels[row].name != signal.added_reference]
            signal = note_set_aside(signal)
            if not rows:
                raise RecordingError(
                    f"Every EEG channel is bad. Check the recording, or use {option('skip', 'bad_channels')}."
                )
            if len(rows) == 1:
                return signal.with_("it has one good EEG channel, so it was not re-referenced to the average")
        if signal.recorded_against.kind == "mixed":
            signal = signal.with_("its channels have different references, which re-referencing does not remove")

        weights = _mean_weights(signal, rows)
        changed = np.array(
            [[channel.type == "eeg" and channel.name not in signal.zeroed] for channel in signal.channels]
        )
        data = np.subtract(signal.data, weights.astype(np.float32) @ signal.data, out=signal.data.copy(), where=changed)

        # Re-referencing lowers the rank of the good EEG by one, unless the reference includes another channel.
        used = np.flatnonzero(weights).tolist()
        lowers_rank = set(used) <= set(signal.good_eeg())
        zero_sum = dict(zip(signal.names(used), weights[used].tolist(), strict=True)) if lowers_rank else {}
        reference = tuple(signal.names(rows)) if named_rows else ("average",)
        return signal.with_(data=data, reference=reference, reference_weights=zero_sum)

    def methods_text(self) -> str:
        # Which channels `to` stands for depends on each recording's cap, so `results_text` has the whole sentence.
        return ""

    def results_text(self, recordings: Sequence[RecordingSummary]) -> str:
        references = Counter(recording.reference for recording in recordings)
        n_unchanged = references.pop((), 0)
        if not references:
            return "The signal was not re-referenced."
        descriptions = [
            "the average of the good channels" if names == ("average",) else f"the mean of {join_with_and(names)}"
            for names in references
        ]
        exception = f", except in {pluralize(n_unchanged, 'recording')}" if n_unchanged else ""
        return f"The signal was re-referenced to {' or '.join(descriptions)}{exception}."


def find_mastoids(channels: tuple[Channel, ...]) -> list[int] | None:
    """Return the indices of the left and the right mastoid, or None if one is absent. A matching pair is preferred."""
    rows_by_site = {channel.site: row for row, channel in enumerate(channels)}
    for left, right in (*MASTOID_PAIRS, *product(*zip(*MASTOID_PAIRS, strict=True))):
        if left in rows_by_site and right in rows_by_site:
            return [rows_by_site[left], rows_by_site[right]]
    return None


def _mastoid_rows(channels: tuple[Channel, ...]) -> list[int]:
    if rows := find_mastoids(channels):
        return rows
    pairs = join_truncated("/".join(pair) for pair in MASTOID_PAIRS)
    raise RecordingError(
        f"The cap has no pair of mastoids ({pairs}, or E57/E100 on the EGI 128 net). "
        f"Use {option('set', 'reference.to=average')}, or name channels with {option('set', 'reference.to=A,B')}."
    )


def _usable_named_rows(signal: Signal, rows: list[int]) -> tuple[Signal, list[int]]:
    """Return the reference channels that are good or can be interpolated, and the signal with a note on the others."""
    # Naming a channel as the reference is evidence that it is EEG, even if its position is unknown.
    vouched_for = [name for name in signal.names(rows) if signal.set_aside.get(name) == NO_POSITION]
    signal = signal.with_(set_aside={name: why for name, why in signal.set_aside.items() if name not in vouched_for})
    unusable = [row for row in rows if _is_faulty(signal, row) and interpolation_obstacle(signal, signal.channels[row])]
    usable = [row for row in rows if row not in unusable]
    if not usable:
        raise RecordingError(
            f"Its reference ({join_truncated(signal.names(rows))}) is bad, and cannot be interpolated. "
            f"Use {option('set', 'reference.to=average')}, or name channels with {option('set', 'reference.to=A,B')}."
        )
    if unusable:
        signal = signal.with_(
            f"{join_with_and(signal.names(unusable))} is bad and cannot be interpolated, so the reference is "
            f"{join_with_and(signal.names(usable))} alone"
        )
    return (note_set_aside(signal) if any(_is_faulty(signal, row) for row in usable) else signal), usable


def _is_faulty(signal: Signal, row: int) -> bool:
    name = signal.channels[row].name
    return name in signal.bad or name in signal.set_aside or name in signal.zeroed


def _mean_weights(signal: Signal, rows: list[int]) -> np.ndarray:
    """Return the weights of all channels that give the mean of these rows, with bad ones interpolated."""
    weights = np.zeros(len(signal.channels))
    for row in rows:
        if _is_faulty(signal, row):
            weights += interpolation_matrix(signal, [signal.channels[row]])[0] / len(rows)
        else:
            weights[row] += 1 / len(rows)
    return weights

"""The `channels` step, which gives every recording the same channels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import Field, field_validator

from bidsdl.core.formatting import join_truncated, join_with_and
from bidsdl.core.hints import option
from bidsdl.errors import RecordingError
from bidsdl.montage import standard
from bidsdl.montage.channel import Channel
from bidsdl.montage.lookup import find_channels, standard_channel
from bidsdl.preprocess.interpolation import interpolation_matrix
from bidsdl.preprocess.metrics import RecordingSummary
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Names, Step

_NOTEWORTHY_INTERPOLATED_FRACTION = 1 / 3


class Channels(Step):
    """Keep these channels, in this order. Bad or absent EEG channels are interpolated by spherical splines."""

    names: Names = Field(
        ("own",),
        min_length=1,
        description="The channel names, or `own` for the EEG channels that at least half of the recordings have.",
    )
    types: Names = Field(
        ("eeg",),
        description="Channel types to keep after the named channels, such as `eeg,eog`. EEG-only steps ignore them.",
    )
    max_filled: float = Field(
        0.5,
        ge=0,
        le=1,
        description="The maximum fraction of EEG channels to interpolate. A recording that needs more fails.",
    )

    cited_works: ClassVar[Mapping[str, str]] = {
        "Perrin et al., 1989": "Perrin, F., Pernier, J., Bertrand, O., and Echallier, J. F. (1989). Spherical splines "
        "for scalp potential and current density mapping. Electroencephalography and Clinical Neurophysiology, 72(2), "
        "184–187. doi:10.1016/0013-4694(89)90180-6"
    }

    @field_validator("names")
    @classmethod
    def _check_distinct(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        keys = [standard.name_key(name) for name in names]
        if repeated := [name for i, name in enumerate(names) if keys[i] in keys[:i]]:
            raise ValueError(f"{repeated[0]} is listed twice")
        return names

    @field_validator("types")
    @classmethod
    def _to_lower_case(cls, types: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(kind.casefold() for kind in types)

    @property
    def keeps_own(self) -> bool:
        """Whether `names` is `own`, which stands for the dataset's own channels."""
        return [name.casefold() for name in self.names] == ["own"]

    def describe(self, channels: tuple[Channel, ...]) -> list[Channel]:
        """Return the step's output channels for these input channels, under the requested names."""
        return [
            standard_channel(name) if row is None else replace(channels[row], name=name)
            for name, row in zip(self.names, find_channels(self.names, channels), strict=True)
        ]

    def check(self, channels: tuple[Channel, ...]) -> None:
        rows = find_channels(self.names, channels)
        absent = [name for name, row in zip(self.names, rows, strict=True) if row is None]
        available = [channel.name for channel in channels]
        if nonstandard := [name for name in absent if not standard.standard_site(name)]:
            raise RecordingError(
                f"The cap has no {join_truncated(nonstandard)}, and only standard 10-05 sites can be interpolated. "
                f"Use {option('set', 'channels.names=A,B')} to choose from {join_truncated(available)}."
            )
        if absent and not any(channel.position and channel.oriented for channel in channels):
            raise RecordingError(
                f"The cap ({join_truncated(available, 4)}) has neither standard names nor electrode positions, "
                f"so {join_truncated(absent, 4)} cannot be found. Add electrodes.tsv and coordsystem.json, "
                f"or keep the dataset's own channels with {option('set', 'channels.names=own')}."
            )
        self._check_interpolated_fraction(absent, channels)

    def _check_interpolated_fraction(self, interpolated: list[str], channels: tuple[Channel, ...]) -> float:
        """Return the fraction of the output EEG channels that is interpolated. Raise an error if it is too large."""
        total = sum(channel.type == "eeg" for channel in self.describe(channels))
        if len(interpolated) > self.max_filled * total:
            raise RecordingError(
                f"{len(interpolated)} of the {total} EEG channels are bad or absent ({join_truncated(interpolated)}), "
                f"which is more than channels.max_filled={self.max_filled:g} allows to be interpolated. "
                f"Keep the dataset's own channels with {option('set', 'channels.names=own')}, list some with "
                f"{option('set', 'channels.names=A,B')}, or raise the limit with "
                f"{option('set', 'channels.max_filled=FRACTION')}."
            )
        return len(interpolated) / max(total, 1)

    def apply(self, signal: Signal) -> Signal:
        rows, output = find_channels(self.names, signal.channels), self.describe(signal.channels)
        to_interpolate = [
            i
            for i, row in enumerate(rows)
            if row is None or (output[i].type == "eeg" and signal.channels[row].name in signal.bad)
        ]
        interpolated = [output[i].name for i in to_interpolate]
        fraction = self._check_interpolated_fraction(interpolated, signal.channels)
        # Row 0 is a placeholder for each absent channel, until it is interpolated.
        data = signal.data[[row or 0 for row in rows]]
        if to_interpolate:
            matrix = interpolation_matrix(signal, [output[i] for i in to_interpolate])
            data[to_interpolate] = matrix.astype(np.float32) @ signal.data

        if substitutes := self._substitutes(rows, signal.channels):
            signal = signal.with_(f"electrodes stand in by position: {join_truncated(substitutes, 64)}")
        if fraction > _NOTEWORTHY_INTERPOLATED_FRACTION:
            signal = signal.with_(f"{len(interpolated)} channels, over a third, were filled in")
        return signal.with_(data=data, channels=tuple(output), interpolated=tuple(interpolated), reference_weights={})

    def _substitutes(self, rows: list[int | None], channels: tuple[Channel, ...]) -> list[str]:
        """Describe the electrodes that were matched to a requested site by position, and not by name."""
        return [
            f"{channels[row].name} for {name}"
            for name, row in zip(self.names, rows, strict=True)
            if row is not None
            and not channels[row].site
            and standard.name_key(name) != standard.name_key(channels[row].name)
        ]

    def methods_text(self) -> str:
        return f"The channels {join_with_and(self.names)} were kept."

    def results_text(self, recordings: Sequence[RecordingSummary]) -> str:
        if any(recording.interpolated for recording in recordings):
            return "Bad or absent channels were interpolated by spherical splines (Perrin et al., 1989)."
        return ""

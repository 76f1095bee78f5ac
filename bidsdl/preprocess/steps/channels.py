"""The step that gives every recording the same channels."""

from dataclasses import replace

import numpy as np
from pydantic import Field, field_validator

from bidsdl.core.formatting import join_truncated
from bidsdl.errors import RecordingError
from bidsdl.montage import standard
from bidsdl.montage.channel import Channel
from bidsdl.montage.lookup import find_channels, standard_channel
from bidsdl.preprocess.interpolation import from_good_channels
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Names, Step

_WARN_FILLED = 1 / 3
_ALTERNATIVES = (
    "Keep the dataset's own channels with --set channels.names=own, list some with --set channels.names=A,B, "
    "or raise --set channels.max_filled."
)


class Channels(Step):
    """Keep these channels, in this order. Bad or absent EEG channels are filled in by spherical splines."""

    names: Names = Field(
        ("own",),
        min_length=1,
        description="The channels, or `own` for the EEG channels that at least half of the recordings have.",
    )
    types: Names = Field(
        ("eeg",),
        description="Other kinds of channel to keep after those, such as `eeg,eog`. EEG-only steps pass them by.",
    )
    max_filled: float = Field(
        0.5, ge=0, le=1, description="A recording fails if a larger share of its EEG would be filled in."
    )

    @field_validator("names")
    @classmethod
    def _distinct(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        keys = [standard.name_key(name) for name in names]
        if repeated := [name for i, name in enumerate(names) if keys[i] in keys[:i]]:
            raise ValueError(f"{repeated[0]} is listed twice")
        return names

    @field_validator("types")
    @classmethod
    def _lower(cls, types: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(kind.casefold() for kind in types)

    @property
    def keeps_own(self) -> bool:
        return [name.casefold() for name in self.names] == ["own"]

    def describe(self, channels: tuple[Channel, ...]) -> list[Channel]:
        """Return the channels that come out of a cap, under the names that were asked for."""
        return [
            standard_channel(name) if row is None else replace(channels[row], name=name)
            for name, row in zip(self.names, find_channels(self.names, channels), strict=True)
        ]

    def check(self, channels: tuple[Channel, ...]) -> None:
        rows = find_channels(self.names, channels)
        absent = [name for name, row in zip(self.names, rows, strict=True) if row is None]
        if unknown := [name for name in absent if not standard.standard_site(name)]:
            raise RecordingError(
                f"The cap has no {join_truncated(unknown)}, and only standard 10-05 sites can be filled in. "
                f"Choose with --set channels.names=A,B from {join_truncated(channel.name for channel in channels)}."
            )
        if absent and not any(channel.position and channel.oriented for channel in channels):
            raise RecordingError(
                f"The cap ({join_truncated((channel.name for channel in channels), 4)}) has no standard names, and nothing "
                f"says where its electrodes are, so {join_truncated(absent, 4)} cannot be found. Add electrodes.tsv and "
                "coordsystem.json, or keep the dataset's own channels with --set channels.names=own."
            )
        self._filled_share(absent, channels)

    def _filled_share(self, filled: list[str], channels: tuple[Channel, ...]) -> float:
        total = sum(channel.type == "eeg" for channel in self.describe(channels))
        if len(filled) > self.max_filled * total:
            raise RecordingError(
                f"{len(filled)} of the {total} EEG channels are bad or absent ({join_truncated(filled)}), which is more than "
                f"channels.max_filled={self.max_filled:g} allows to be filled in. {_ALTERNATIVES}"
            )
        return len(filled) / max(total, 1)

    def apply(self, signal: Signal) -> Signal:
        rows, kept = find_channels(self.names, signal.channels), self.describe(signal.channels)
        missing = [
            i
            for i, row in enumerate(rows)
            if row is None or (kept[i].type == "eeg" and signal.channels[row].name in signal.bad)
        ]
        filled = [kept[i].name for i in missing]
        share = self._filled_share(filled, signal.channels)
        data = signal.data[[row or 0 for row in rows]]
        if missing:
            estimator = from_good_channels(signal, [kept[i] for i in missing])
            data[missing] = estimator.astype(np.float32) @ signal.data

        stand_ins = [
            f"{signal.channels[row].name} for {name}"
            for name, row in zip(self.names, rows, strict=True)
            if row is not None
            and not signal.channels[row].site
            and standard.name_key(name) != standard.name_key(signal.channels[row].name)
        ]
        signal = signal.with_(
            f"electrodes stand in by position: {join_truncated(stand_ins, 64)}" if stand_ins else None
        )
        note = f"{len(filled)} channels, over a third, were filled in" if share > _WARN_FILLED else None
        return signal.with_(note, data=data, channels=tuple(kept), filled=tuple(filled), reference_weights={})

"""The `channels` step, which gives every recording the same channels."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import ClassVar

import numpy as np
from pydantic import Field, PrivateAttr, field_validator

from bidsdl.core.formatting import join_truncated, join_with_and, pluralize
from bidsdl.core.hints import option
from bidsdl.errors import RecordingError
from bidsdl.montage import standard
from bidsdl.montage.channel import Channel
from bidsdl.montage.lookup import find_channels, find_site, standard_channel
from bidsdl.montage.names import EARS
from bidsdl.preprocess.interpolation import interpolation_matrix, interpolation_obstacle
from bidsdl.preprocess.metrics import RecordingSummary, count_with_note
from bidsdl.preprocess.set_aside import note_set_aside
from bidsdl.preprocess.shared_layout import absent_channels
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Names, Step

_NOTEWORTHY_INTERPOLATED_FRACTION = 1 / 3
_MAX_CACHED_CAPS = 1024
"""Planning asks about each cap several times, and finding sites by position is slow."""
ZEROED_NOTE = "bad or absent channels that cannot be interpolated, for lack of positions, are stored as zeros"


class Channels(Step):
    """Keep these channels, in this order. Bad or absent EEG channels are interpolated by spherical splines."""

    cleans: ClassVar[bool] = False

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

    _layout: tuple[Channel, ...] = PrivateAttr(())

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

    def resolved(self, names: Sequence[str], layout: tuple[Channel, ...] = ()) -> "Channels":
        """Return a copy that keeps these channels. `layout` has the cap's electrodes, which a recording may lack."""
        step = self.model_copy(update={"names": tuple(names)})
        step._layout = layout
        return step

    def find(self, channels: tuple[Channel, ...]) -> list[int | None]:
        """Return the index in `channels` of each channel to keep, or None if it is absent."""
        return [row for row, _ in self._match(channels)]

    def describe(self, channels: tuple[Channel, ...]) -> list[Channel]:
        """Return the step's output channels for these input channels, under the requested names."""
        return [channel for _, channel in self._match(channels)]

    def _match(self, channels: tuple[Channel, ...]) -> tuple[tuple[int | None, Channel], ...]:
        return _match_channels(self.names, self.types, channels, self._layout)

    def _not_in_layout(self, names: list[str]) -> list[str]:
        keys = {standard.name_key(channel.name) for channel in self._layout}
        return [name for name in names if standard.name_key(name) not in keys]

    def check(self, channels: tuple[Channel, ...]) -> None:
        all_absent = [name for name, row in zip(self.names, self.find(channels), strict=True) if row is None]
        absent = self._not_in_layout(all_absent)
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
        self._check_interpolated_fraction(all_absent, channels)

    def _check_interpolated_fraction(self, interpolated: list[str], channels: tuple[Channel, ...]) -> None:
        """Raise an error if too many of the output EEG channels would have to be interpolated."""
        total = sum(channel.type == "eeg" for channel in self.describe(channels))
        if len(interpolated) > self.max_filled * total:
            raise RecordingError(
                f"{len(interpolated)} of the {total} EEG channels are bad or absent ({join_truncated(interpolated)}), "
                f"which is more than channels.max_filled={self.max_filled:g} allows to be interpolated. "
                f"Keep the dataset's own channels with {option('set', 'channels.names=own')}, list some with "
                f"{option('set', 'channels.names=A,B')}, or raise the limit with "
                f"{option('set', 'channels.max_filled=FRACTION')}."
            )

    def exceeds_limit(self, channels: tuple[Channel, ...], bad: Collection[str]) -> bool:
        """Return whether more channels are absent or bad than `max_filled` allows."""
        eeg = [row for row, channel in self._match(channels) if channel.type == "eeg"]
        return sum(row is None or channels[row].name in bad for row in eeg) > self.max_filled * len(eeg)

    def apply(self, signal: Signal) -> Signal:
        rows, output = self.find(signal.channels), self.describe(signal.channels)
        sources = [None if row is None else signal.channels[row].name for row in rows]
        to_interpolate, to_zero = [], []
        for i, (source, channel) in enumerate(zip(sources, output, strict=True)):
            if source is not None and (channel.type != "eeg" or source not in signal.bad):
                continue
            is_on_cap = source is not None or not self._not_in_layout([channel.name])
            if not (is_on_cap and interpolation_obstacle(signal, channel)):
                to_interpolate.append(i)
            elif source is not None and _is_mostly_usable(signal, source):
                note = f"{source} is flat at times and cannot be interpolated, so those times are left out"
                signal = signal.with_(note, lost=signal.lost + signal.flat_spans[source])
            else:
                to_zero.append(i)
        interpolated, zeroed = ([output[i].name for i in indices] for indices in (to_interpolate, to_zero))
        self._check_interpolated_fraction(interpolated + zeroed, signal.channels)

        # Row 0 is a placeholder for each absent channel, until it is replaced.
        data = signal.data[[row or 0 for row in rows]]
        data[to_zero] = 0
        if to_interpolate:
            matrix = interpolation_matrix(signal, [output[i] for i in to_interpolate])
            data[to_interpolate] = matrix.astype(np.float32) @ signal.data
            signal = note_set_aside(signal)

        if substitutes := self._substitutes(rows, signal.channels):
            signal = signal.with_(f"electrodes stand in by position: {join_truncated(substitutes, 64)}")
        if len(interpolated) > _NOTEWORTHY_INTERPOLATED_FRACTION * sum(channel.type == "eeg" for channel in output):
            signal = signal.with_(f"{len(interpolated)} channels, over a third, were filled in")
        if zeroed:
            signal = signal.with_(f"{ZEROED_NOTE}: {join_truncated(zeroed, 64)}")
        kept = {source: channel for source, channel in zip(sources, output, strict=True) if source is not None}
        return signal.with_(
            data=data,
            channels=tuple(output),
            interpolated=tuple(interpolated),
            zeroed=tuple(zeroed),
            bad={kept[name].name: why for name, why in signal.bad.items() if name in kept and kept[name].type != "eeg"},
            formerly_bad=signal.bad,
            set_aside={
                kept[name].name: why
                for name, why in signal.set_aside.items()
                if name in kept and name not in signal.bad
            },
            added_reference=None,
            reference_weights={},
        )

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
        sentences = []
        if any(recording.interpolated for recording in recordings):
            sentences.append("Bad or absent channels were interpolated by spherical splines (Perrin et al., 1989).")
        if count := count_with_note(recordings, ZEROED_NOTE):
            where = pluralize(count, "recording")
            sentences.append(f"In {where}, bad or absent channels that could not be interpolated were set to zero.")
        return " ".join(sentences)


@lru_cache(_MAX_CACHED_CAPS)
def _match_channels(
    names: tuple[str, ...], types: tuple[str, ...], channels: tuple[Channel, ...], layout: tuple[Channel, ...]
) -> tuple[tuple[int | None, Channel], ...]:
    """Return, for each name, its index in `channels` or None if it is absent, and the channel that it stands for."""
    lacking = absent_channels(channels, layout) if layout else {}
    matches: list[tuple[int | None, Channel]] = []
    for name, row in zip(names, find_channels(names, channels), strict=True):
        # An Fp2 with the type EOG is not re-referenced, and may lie below the eye, so it cannot serve as that site.
        site = standard.standard_site(name)
        if site and site not in EARS and row is not None and channels[row].type not in ("eeg", *types):
            row = find_site(site, channels)
        known = lacking.get(standard.name_key(name))
        # The C3 that is missing from a BioSemi cap is that cap's electrode, and not the standard site.
        if known and not (known.site and known.site == site):
            matches.append((None, replace(known, name=name)))
        else:
            matches.append((row, standard_channel(name) if row is None else replace(channels[row], name=name)))
    return tuple(matches)


def _is_mostly_usable(signal: Signal, name: str) -> bool:
    """Return whether a bad channel's only fault is that it is flat, for less than half of the recording."""
    flat_seconds = sum(stop - start for start, stop in signal.flat_spans.get(name, ()))
    return 0 < flat_seconds < signal.data.shape[1] / signal.rate / 2

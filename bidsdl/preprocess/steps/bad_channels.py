"""The step that finds bad channels."""

import re

import numpy as np
from pydantic import Field

from bidsdl.errors import RecordingError
from bidsdl.montage import splines, standard
from bidsdl.montage.channel import Channel
from bidsdl.preprocess.algorithms import ransac
from bidsdl.preprocess.screening import runs, spans
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step

_WINDOW = 5.0
_SAMPLES_PER_WINDOW = 200
"""Enough to estimate a correlation. More would only cost time."""


class BadChannels(Step):
    """Find the channels that are marked bad, are flat, or disagree with their RANSAC estimate from the others."""

    max_flat: float = Field(5, gt=0, le=1e6, description="The longest that a channel may be flat, in seconds.")
    min_correlation: float = Field(
        0.7, ge=0, lt=1, description="A 5 s window that correlates less with its estimate is poor. 0 turns this off."
    )
    max_poor: float = Field(0.4, ge=0, lt=1, description="The largest share of a channel's windows that may be poor.")
    seed: int = Field(0, ge=0, description="Seeds the choice of random subsets.")

    def screen(self, signal: Signal) -> Signal:
        rows, longest = signal.eeg(), self.max_flat * signal.rate
        bad = {channel.name: "marked bad" for channel in signal.channels if channel.marked_bad} | dict(signal.bad)
        unchanged = signal.data[:, 1:] == signal.data[:, :-1]
        often = [row for row, count in zip(rows, unchanged.sum(1, np.int32)[rows], strict=True) if count > longest]

        # When every channel stops at once, it is the time that is lost, not the channels.
        dropouts = runs(unchanged[rows].all(0)) if len(often) == len(rows) else np.empty((0, 2), int)
        dropouts = dropouts[np.diff(dropouts)[:, 0] > longest] + [0, 1]
        note = f"every channel is flat for {np.diff(dropouts).sum() / signal.rate:.3g} s, which are left out"
        signal = signal.with_(note if dropouts.size else None, lost=signal.lost + spans(dropouts, signal.rate))
        if not any(part.stop > part.start for part in signal.stretches()):
            raise RecordingError("Every channel is flat from start to end. Fetch or export it again.")

        silent = None
        for row in often:
            channel = signal.channels[row]
            parts = [unchanged[row, part.start : max(part.stop - 1, 0)] for part in signal.stretches()]
            if all(part.all() for part in parts) and _is_reference(channel, signal.recorded_reference):
                silent = channel.name
                bad.pop(silent, None)
            elif any((np.diff(runs(part)) > longest).any() for part in parts):
                bad.setdefault(channel.name, "flat")
        return signal.with_(bad=bad, silent_reference=silent)

    def apply(self, signal: Signal) -> Signal:
        if not self.min_correlation:
            return signal
        rows = [row for row in signal.good_eeg() if signal.channels[row].position]
        size = max(round(_WINDOW * signal.rate), 1)
        stride = max(size // _SAMPLES_PER_WINDOW, 1)
        windows = [
            signal.data[rows, start : start + size : stride]
            for part in signal.stretches()
            for start in range(part.start, part.stop - size + 1, size)
        ]
        if len(rows) < ransac.MIN_CHANNELS or not windows:
            return signal.with_(
                f"channels were not compared with each other, which takes {ransac.MIN_CHANNELS} good ones "
                f"with positions and {_WINDOW:g} s without a break"
            )
        names = signal.names(rows)
        judged = np.flatnonzero([name != signal.silent_reference for name in names])
        directions = splines.directions([signal.channels[row] for row in rows])
        found = ransac.disagreeing(windows, directions, judged, self.min_correlation, self.max_poor, self.seed)
        return signal.with_(bad={**signal.bad, **{names[i]: "unlike its neighbours" for i in found}})


def _is_reference(channel: Channel, description: str) -> bool:
    words = set(re.findall(r"[a-z0-9]+", description.casefold()))
    words |= {"cz"} if words & {"vertex", "vref", "e129"} else set()
    return bool(words & {standard.name_key(channel.name), standard.name_key(channel.site or channel.name)})

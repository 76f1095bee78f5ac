"""Finds the channels that have the type EEG but are not known to be EEG, before any step combines channels.

Such a channel stays in the signal, but it is no part of an average reference, of ASR or of an interpolation.
"""

from collections.abc import Sequence
from statistics import median_low

import numpy as np

from bidsdl.core.formatting import join_truncated
from bidsdl.montage.channel import Channel
from bidsdl.preprocess.signal import Signal

NO_POSITION = "no position on a cap of standard names"
HIGH_AMPLITUDE = "a far higher amplitude than the rest"

_FLAT_AMPLITUDE = 1.0
"""In µV. An unused input has less noise than this, and EEG has more."""
# Both limits are multiples of the median channel's amplitude. Blinks and muscle stay well below them.
_MAX_TYPICAL_AMPLITUDE = 50
_MAX_OVERALL_AMPLITUDE = 200
"""This finds a marker channel that is flat between its pulses. It is high, so that one electrode pop does not count."""


def set_aside_channels(signal: Signal) -> Signal:
    """Return the signal with `set_aside` listing its doubtful channels."""
    reasons = dict.fromkeys(_unplaced(signal.channels), NO_POSITION)
    reasons |= dict.fromkeys(_far_higher(signal), HIGH_AMPLITUDE)
    return signal.with_(set_aside=reasons)


def note_set_aside(signal: Signal) -> Signal:
    """Name the channels that were set aside. A step calls this when it has left them out."""
    for reason in (NO_POSITION, HIGH_AMPLITUDE):
        if names := [name for name, cause in signal.set_aside.items() if cause == reason and name not in signal.bad]:
            signal = signal.with_(
                f"channels with {reason} are no part of the average reference, ASR or interpolation: "
                f"{join_truncated(names, 32)}"
            )
    return signal


def _unplaced(channels: Sequence[Channel]) -> list[str]:
    """Return the EEG channels without a position, if most of the others have standard names."""
    eeg = [channel for channel in channels if channel.type == "eeg"]
    if sum(1 for channel in eeg if channel.site) <= len(eeg) / 2:
        return []
    return [channel.name for channel in eeg if not (channel.position or channel.approximate_position)]


def _far_higher(signal: Signal) -> list[str]:
    """Return the good EEG channels whose amplitude, in 1 s windows, is too high for them to be of the same kind."""
    rows, size = signal.good_eeg(), max(round(signal.rate), 2)
    parts = [signal.data[:, part] for part in signal.stretches() if part.stop - part.start >= size]
    if len(rows) < 2 or not parts:
        return []
    typical, overall = np.empty((2, len(rows)))
    for i, row in enumerate(rows):
        windows = np.concatenate([part[row, : part.shape[1] // size * size] for part in parts]).reshape(-1, size)
        centred = windows.astype(float)
        centred -= centred.mean(1, keepdims=True)
        variances = np.einsum("wt,wt->w", centred, centred) / size
        typical[i], overall[i] = np.sqrt([np.median(variances), variances.mean()])
    # Flat channels say nothing about the amplitude of EEG, and there may be many of them.
    active = typical > _FLAT_AMPLITUDE
    placed = active & [signal.channels[row].position is not None for row in rows]
    compared = placed if placed.any() else active
    if not compared.any():
        return []
    too_high = typical > _MAX_TYPICAL_AMPLITUDE * median_low(typical[compared])
    too_high |= overall > _MAX_OVERALL_AMPLITUDE * median_low(overall[compared])
    return signal.names([row for row, is_too_high in zip(rows, too_high, strict=True) if is_too_high])

"""Gives a channel to a reference electrode that has none in the file.

Every channel holds its difference from the reference, so the reference itself is zero, and need not be estimated.
"""

from dataclasses import replace

import numpy as np

from bidsdl.montage import standard
from bidsdl.montage.channel import Channel
from bidsdl.montage.lookup import find_channels, standard_channel
from bidsdl.montage.reference import MASTOID_PAIRS, RecordedReference
from bidsdl.preprocess.signal import Signal

_MAX_RESIDUAL = 0.05
"""If the mean of some channels is below this fraction of a typical channel, it was subtracted from all of them."""


def reference_channel(channels: tuple[Channel, ...], reference: RecordedReference) -> Channel | None:
    """Return a channel for the recording's reference, or None unless that is one standard site without a channel."""
    if reference.kind != "site" or reference.channel or not reference.sites:
        return None
    channel = standard_channel(reference.sites[0])
    is_name_taken = standard.name_key(channel.name) in {standard.name_key(other.name) for other in channels}
    if is_name_taken or find_channels([channel.name], channels) != [None]:
        return None
    # A standard position means nothing among positions whose axes are unknown.
    return channel if any(other.position and other.oriented for other in channels) else replace(channel, position=None)


def add_reference_channel(signal: Signal, channel: Channel) -> Signal:
    """Append the reference's channel. If the data contradict the stated reference, it is bad, to be interpolated."""
    contradiction = _evident_reference(signal)
    data = np.concatenate([signal.data, np.zeros_like(signal.data[:1])])
    signal = signal.with_(data=data, channels=(*signal.channels, channel), added_reference=channel.name)
    if signal.uncleaned is not None:
        signal = signal.with_(uncleaned=np.concatenate([signal.uncleaned, data[-1:]]))
    if not contradiction:
        return signal
    note = f"its sidecar gives {channel.name} as the reference, but the data have {contradiction}, so it is estimated"
    return signal.with_(note, bad={**signal.bad, channel.name: "not recorded"})


def _evident_reference(signal: Signal) -> str | None:
    """Describe the reference that the data were changed to after recording, if the data show one."""
    rows_by_site = {channel.site: row for row, channel in enumerate(signal.channels)}
    candidates = [("the average reference", signal.eeg()), ("the average reference", signal.good_eeg())]
    candidates += [
        (f"the mean of {left} and {right} as theirs", [rows_by_site[left], rows_by_site[right]])
        for left, right in MASTOID_PAIRS
        if left in rows_by_site and right in rows_by_site
    ]
    # Differences between samples are free of the offsets and drifts that an unfiltered signal has.
    changes = np.diff(signal.data[:, :: max(signal.data.shape[1] // 10_000, 1)])
    sizes = np.abs(changes).mean(1)
    for description, rows in candidates:
        if len(rows) > 1 and np.abs(changes[rows].mean(0)).mean() < _MAX_RESIDUAL * np.median(sizes[rows]):
            return description
    return None

"""Places an electrode that one recording lacks, from the other recordings that were made with the same cap."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from bidsdl.montage import standard
from bidsdl.montage.channel import Channel


def merge_layouts(caps: Iterable[Sequence[Channel]]) -> tuple[Channel, ...]:
    """Return every EEG channel that any of these recordings has, on the axes of the first of them."""
    layout: list[Channel] = []
    for cap in caps:
        eeg = [replace(channel, marked_bad=False) for channel in cap if channel.type == "eeg"]
        layout += absent_channels(layout, eeg).values() if layout else eeg
    return tuple(layout)


def absent_channels(channels: Sequence[Channel], layout: Sequence[Channel]) -> dict[str, Channel]:
    """Return the layout's channels that are not among `channels`, by name key, with positions on the axes of those.

    Recordings may be measured on different axes, so the layout is rotated to fit the electrodes that both have. If
    these are too few, the absent channels have no positions.
    """
    from scipy.linalg import orthogonal_procrustes

    present = {standard.name_key(channel.name): channel for channel in channels}
    by_key = {standard.name_key(channel.name): channel for channel in layout}
    absent = {key: channel for key, channel in by_key.items() if key not in present}
    shared = [key for key, channel in by_key.items() if channel.position and key in present and present[key].position]
    source = np.array([by_key[key].position for key in shared]).reshape(-1, 3)
    if not absent or len(shared) < 4 or np.linalg.matrix_rank(source, tol=0.01) < 3:
        return {key: replace(channel, position=None) for key, channel in absent.items()}
    rotation, _ = orthogonal_procrustes(source, np.array([present[key].position for key in shared]))
    placed = [key for key, channel in absent.items() if channel.position]
    points = np.array([absent[key].position for key in placed]).reshape(-1, 3)
    positions, oriented = standard.as_positions(placed, points @ rotation), present[shared[0]].oriented
    return {key: replace(channel, position=positions.get(key), oriented=oriented) for key, channel in absent.items()}

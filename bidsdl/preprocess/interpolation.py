"""Interpolates channels from the good channels of a signal."""

from collections.abc import Sequence

import numpy as np

from bidsdl.core.formatting import join_truncated
from bidsdl.errors import RecordingError
from bidsdl.montage.channel import Channel
from bidsdl.montage.splines import directions, kernel, weights
from bidsdl.preprocess.signal import Signal

_MIN_SOURCES = 4


def from_good_channels(signal: Signal, targets: Sequence[Channel]) -> np.ndarray:
    """Return the [target, channel] matrix that estimates channels from a signal's good ones."""
    rows = [row for row in signal.good_eeg() if signal.channels[row].position]
    unplaced = [target.name for target in targets if not target.position]
    if unplaced or len(rows) < _MIN_SOURCES:
        cause = "no position is known for them" if unplaced else f"only {len(rows)} good channels have positions"
        raise RecordingError(
            f"{join_truncated(unplaced or [target.name for target in targets])} cannot be filled in: {cause}. "
            "Add an electrodes.tsv, or choose other channels with --set channels.names=A,B."
        )
    sources = directions([signal.channels[row] for row in rows])
    matrix = np.zeros((len(targets), len(signal.channels)))
    matrix[:, rows] = weights(kernel(sources, sources), kernel(directions(targets), sources))
    return matrix

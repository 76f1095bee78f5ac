"""Interpolates channels from the good channels of a signal, with spherical splines."""

from collections.abc import Sequence

import numpy as np

from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.errors import RecordingError
from bidsdl.montage import splines
from bidsdl.montage.channel import Channel
from bidsdl.preprocess.signal import Signal

_MIN_SOURCE_CHANNELS = 4


def interpolation_matrix(signal: Signal, targets: Sequence[Channel]) -> np.ndarray:
    """Return the [target, channel] matrix that estimates the targets from the signal's good EEG channels."""
    rows = [row for row in signal.good_eeg() if signal.channels[row].position]
    if without_position := [target for target in targets if not target.position]:
        raise _cannot_interpolate(without_position, "no position is known for them")
    if len(rows) < _MIN_SOURCE_CHANNELS:
        raise _cannot_interpolate(targets, f"only {len(rows)} good channels have positions")
    sources = splines.directions([signal.channels[row] for row in rows])
    between_sources = splines.kernel(sources, sources)
    to_targets = splines.kernel(splines.directions(targets), sources)
    matrix = np.zeros((len(targets), len(signal.channels)))
    matrix[:, rows] = splines.weights(between_sources, to_targets)
    return matrix


def _cannot_interpolate(channels: Sequence[Channel], cause: str) -> RecordingError:
    return RecordingError(
        f"{join_truncated(channel.name for channel in channels)} cannot be interpolated: {cause}. "
        f"Add an electrodes.tsv, or choose other channels with {option('set', 'channels.names=A,B')}."
    )

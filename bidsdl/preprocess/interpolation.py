"""Interpolates channels from the good channels of a signal, with spherical splines."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.errors import RecordingError
from bidsdl.montage import splines
from bidsdl.montage.channel import Channel
from bidsdl.preprocess.signal import Signal

_MIN_SOURCE_CHANNELS = 4


def interpolation_obstacle(signal: Signal, target: Channel) -> str | None:
    """Return why a channel cannot be interpolated from the signal's good EEG channels, or None if it can."""
    if not (target.position or target.approximate_position):
        return "no position is known for them"
    n_sources = len(_source_rows(signal))
    return f"only {n_sources} good channels have positions" if n_sources < _MIN_SOURCE_CHANNELS else None


def interpolation_matrix(signal: Signal, targets: Sequence[Channel]) -> np.ndarray:
    """Return the [target, channel] matrix that estimates the targets from the signal's good EEG channels."""
    for target in targets:
        if obstacle := interpolation_obstacle(signal, target):
            raise RecordingError(
                f"{join_truncated(each.name for each in targets if interpolation_obstacle(signal, each) == obstacle)} "
                f"cannot be interpolated: {obstacle}. "
                f"Add an electrodes.tsv, or choose other channels with {option('set', 'channels.names=A,B')}."
            )
    rows = _source_rows(signal)
    targets = [replace(target, position=target.position or target.approximate_position) for target in targets]
    sources = splines.directions([signal.channels[row] for row in rows])
    between_sources = splines.kernel(sources, sources)
    to_targets = splines.kernel(splines.directions(targets), sources)
    matrix = np.zeros((len(targets), len(signal.channels)))
    matrix[:, rows] = splines.weights(between_sources, to_targets)
    return matrix


def _source_rows(signal: Signal) -> list[int]:
    return [row for row in signal.good_eeg() if signal.channels[row].position]

"""Turns one planned recording into epochs in memory: reads its signal file, runs the pipeline, and cuts."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from bidsdl.core.hints import option
from bidsdl.core.timeline import Timeline, union
from bidsdl.errors import RecordingError
from bidsdl.planning.plan import RecordingPlan
from bidsdl.planning.recording_signal import read_signal
from bidsdl.preprocess.blas import single_threaded_blas
from bidsdl.preprocess.pipeline import Pipeline
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.steps.reject import Reject
from bidsdl.selection.cutting import EpochPositions, overlaps, place_epochs
from bidsdl.selection.segments import Segment

# These reasons for dropping epochs are stored in manifests, so their wording must not change.
NOT_IN_FILE = "epochs lost to breaks, BAD spans or an early end that only the signal file shows"
NO_SIGNAL = "epochs where the signal is NaN or flat"
UNREPAIRED = "epochs with an artifact that could not be repaired"
REJECTED = "epochs rejected for their amplitude"


class EpochOrigin(NamedTuple):
    """Where in its recording an epoch was cut."""

    segment: int
    """The index of the epoch's segment in `RecordingEpochs.segments`."""
    start: int
    """The epoch's first sample in the processed signal."""


@dataclass(frozen=True)
class RecordingEpochs:
    """The epochs of one recording, and how they came about."""

    data: np.ndarray
    """float32 [epoch, channel, time], in µV."""
    origins: list[EpochOrigin]
    """One entry for each epoch, ordered by segment."""
    segments: list[Segment]
    """All the selected segments with their labels, including those in which no epoch is left."""
    dropped: Counter[str]
    """The amount that was dropped, by reason."""
    signal: Signal
    """The processed continuous signal, with the bad channels, notes and metrics that the steps recorded."""
    timeline: Timeline
    """The recording's length, discontinuities and bad segments, from its sidecars and its signal file together."""
    step_seconds: dict[str, float]
    """The time that reading and each step took."""


def compute_epochs(
    plan: RecordingPlan, pipeline: Pipeline, on_screened: Callable[[Signal], None] | None = None
) -> RecordingEpochs:
    """Read one recording, preprocess it and cut its epochs. Nothing is written.

    Args:
        plan: The recording and what was selected in it. Its signal file must be on the local file system.
        pipeline: The steps to run. Its channels must be listed by name, as in `OutputSpec.pipeline`.
        on_screened: Called with the unfiltered signal, after its missing values and units have been corrected.

    Raises:
        RecordingError: If the recording cannot be read, or the pipeline cannot process it.
    """
    with single_threaded_blas():
        signal, timeline, step_seconds = _read_and_preprocess(plan, pipeline, on_screened)
    if not np.isclose(signal.rate, plan.rate, rtol=1e-6, atol=0):
        raise RecordingError(
            f"Its sampling rate is {signal.rate} Hz, but {plan.rate} Hz is needed. "
            f"Use {option('set', f'resample.rate={plan.rate:g}')}."
        )

    # The plan was made from sidecars. The signal file may end earlier, or have breaks and bad segments of its own.
    positions = place_epochs(plan.matches, timeline, pipeline.epochs, signal.rate)
    dropped = _count_dropped(plan.epoch_positions, positions)

    origins = _origins_with_signal(positions, signal, pipeline.epochs.n_times(signal.rate))
    dropped[NO_SIGNAL] = positions.count - len(origins)

    unrepaired, n_times = union(signal.unrepaired), pipeline.epochs.n_times(signal.rate)
    origins = [origin for origin in origins if not overlaps(origin.start, n_times, unrepaired, signal.rate)]
    dropped[UNREPAIRED] = positions.count - dropped[NO_SIGNAL] - len(origins)

    data = pipeline.epochs.cut(signal, [origin.start for origin in origins])
    if not np.isfinite(data).all():
        raise RecordingError("Its values are too large to compute with. Check its units, or export it again.")

    if reject := pipeline.find(Reject):
        keep = reject.keep_mask(data[:, signal.eeg()])
        dropped[REJECTED] = int((~keep).sum())
        data, origins = data[keep], list(compress(origins, keep))
    return RecordingEpochs(data, origins, positions.segments, +dropped, signal, timeline, step_seconds)


def _count_dropped(planned: EpochPositions, actual: EpochPositions) -> Counter[str]:
    """Count what was dropped in placing the epochs. Losses that only the signal file reveals get their own reason."""
    if actual.count >= planned.count:
        return +actual.dropped
    return planned.dropped + Counter({NOT_IN_FILE: planned.count - actual.count})


def _origins_with_signal(positions: EpochPositions, signal: Signal, n_times: int) -> list[EpochOrigin]:
    """Return the placed epochs that do not overlap a span in which the signal is missing."""
    lost = union(signal.lost)
    return [
        EpochOrigin(segment, start)
        for segment, starts in enumerate(positions.starts)
        for start in starts or ()
        if not overlaps(start, n_times, lost, signal.rate)
    ]


def _read_and_preprocess(
    plan: RecordingPlan, pipeline: Pipeline, on_screened: Callable[[Signal], None] | None
) -> tuple[Signal, Timeline, dict[str, float]]:
    started = time.perf_counter()
    # Popping the signal from a list leaves no reference here, so the raw samples are freed once they are resampled.
    timeline, *raw = read_signal(plan, pipeline)
    step_seconds = {"read": time.perf_counter() - started}
    return pipeline.run(raw.pop(), step_seconds, on_screened), timeline, step_seconds

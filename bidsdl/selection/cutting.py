"""Places epochs in segments, on the samples of the store's rate."""

import math
from bisect import bisect_right
from collections import Counter
from dataclasses import dataclass
from typing import Protocol

from bidsdl.core import limits
from bidsdl.core.timeline import INSTANT, Span, Timeline, first_sample, union
from bidsdl.errors import RecordingError
from bidsdl.selection.segments import RecordingMatches, Segment, locked_segments, tiled_segments

CLOCK_JITTER = 0.02
"""So much may be missing at a segment's end: blocks that are meant to be equal differ by a few samples."""

TOO_SHORT = "segments too short for an epoch"
CROSSING = "epochs that would cross a discontinuity or an end of the recording"
IN_BAD_SEGMENT = "epochs that overlap a BAD span"


class EpochShape(Protocol):
    @property
    def length(self) -> float: ...
    @property
    def trim(self) -> float: ...
    @property
    def overlap(self) -> float: ...
    @property
    def window(self) -> Span | None: ...
    def n_times(self, rate: float) -> int: ...


@dataclass(frozen=True)
class EpochPositions:
    segments: list[Segment]
    starts: list[list[int] | None]
    """The first sample of each segment's epochs. None for a segment whose end is not known."""
    dropped: Counter[str]

    @property
    def count(self) -> int:
        return sum(len(starts or ()) for starts in self.starts)


def place_epochs(matches: RecordingMatches, timeline: Timeline, shape: EpochShape, rate: float) -> EpochPositions:
    n_times = shape.n_times(rate)
    placed: list[list[int] | None]
    if shape.window:
        segments, dropped = locked_segments(matches, timeline, shape.window)
        placed = [lock(segment, timeline, n_times, rate) for segment in segments]
    else:
        segments, dropped = tiled_segments(matches, timeline)
        if sum(_tiles(each, shape) for each in segments if math.isfinite(each.stop)) > limits.RECORDING_EPOCHS:
            raise RecordingError(
                f"It would give more epochs than the limit of {limits.RECORDING_EPOCHS:,}. "
                "Check its RecordingDuration and its events' durations, or make the epochs longer."
            )
        placed = [tile(segment, shape, rate) if math.isfinite(segment.stop) else None for segment in segments]
    dropped[CROSSING if shape.window else TOO_SHORT] += placed.count([])
    bad_segments = union(timeline.bad_segments)
    starts = [
        firsts and [first for first in firsts if not overlaps(first, n_times, bad_segments, rate)] for firsts in placed
    ]
    dropped[IN_BAD_SEGMENT] += sum(len(firsts or ()) for firsts in placed) - sum(len(firsts or ()) for firsts in starts)
    return EpochPositions(segments, starts, +dropped)


def tile(segment: Segment, shape: EpochShape, rate: float) -> list[int]:
    """Return the first samples of the epochs that fit in a trimmed segment."""
    first = _nearest((segment.onset + shape.trim) * rate)
    # The nearest sample may lie before the segment, and then belongs to something else.
    first = max(first, first_sample(segment.onset, rate))
    step = (shape.length - shape.overlap) * rate
    end = math.floor((segment.stop + CLOCK_JITTER + INSTANT) * rate)
    last = min(end, first_sample(min(segment.limit, segment.stop + 1), rate)) - shape.n_times(rate)
    firsts = (first + _nearest(i * step) for i in range(_tiles(segment, shape)))
    return [sample for sample in firsts if sample <= last]


def _tiles(segment: Segment, shape: EpochShape) -> int:
    end = min(segment.stop - shape.trim + CLOCK_JITTER, segment.limit) + INSTANT
    room = (end - segment.onset - shape.trim - shape.length) / (shape.length - shape.overlap)
    return max(math.floor(min(room, limits.RECORDING_EPOCHS)) + 1, 0)


def lock(segment: Segment, timeline: Timeline, n_times: int, rate: float) -> list[int]:
    """Return the first sample of an event's epoch, unless a discontinuity lies in it, or between it and the event."""
    stretch = timeline.stretch_at(segment.onset)
    event = segment.locked_to or 0
    if not stretch or event < stretch[0] - INSTANT or max(segment.stop, event) > stretch[1] + INSTANT:
        return []
    earliest, latest = first_sample(stretch[0], rate), first_sample(min(stretch[1], segment.stop + 1), rate) - n_times
    return [min(max(_nearest(segment.onset * rate), earliest), latest)] if earliest <= latest else []


def overlaps(first: int, n_times: int, spans: list[Span], rate: float) -> bool:
    """Tell whether an epoch shares time with ordered spans, or holds one of no length."""
    start, stop = first / rate, (first + n_times) / rate
    i = bisect_right(spans, start + INSTANT, key=lambda span: max(span[1], span[0] + 2 * INSTANT))
    return i < len(spans) and spans[i][0] < stop - INSTANT


def _nearest(position: float) -> int:
    return math.floor(position + 0.5)

"""Computes the first sample of each epoch in a segment, at the sampling rate of the store.

Epochs are either *tiled* (consecutive, to fill a segment) or *locked* (one per event, from `tmin` to `tmax`).
"""

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Protocol

from bidsdl.core import limits
from bidsdl.core.timeline import INSTANT, Span, Timeline, first_sample, union
from bidsdl.errors import RecordingError
from bidsdl.selection.segments import CONFLICTING_EVENTS, RecordingMatches, Segment, locked_segments, tiled_segments

CLOCK_JITTER = 0.02
"""Seconds by which a segment may be too short for its last epoch. Blocks of equal nominal length differ slightly."""

# Stores save these reasons, so their text must not change.
TOO_SHORT = "segments too short for an epoch"
CROSSING = "epochs that would cross a discontinuity or an end of the recording"
IN_BAD_SEGMENT = "epochs that overlap a BAD span"
REPEATED = "events that fall on the same sample as another of their label"


class EpochSettings(Protocol):
    """The settings of the pipeline's `epochs` step, in seconds. `window` is None for tiled epochs."""

    @property
    def length(self) -> float: ...
    @property
    def trim(self) -> float: ...
    @property
    def overlap(self) -> float: ...
    @property
    def window(self) -> Span | None: ...
    def n_times(self, sfreq: float, /) -> int: ...


@dataclass(frozen=True)
class EpochPositions:
    """The segments of one recording, and the positions of their epochs."""

    segments: list[Segment]
    starts: list[list[int] | None]
    """For each segment, the first sample of each of its epochs. None if the segment's end is unknown."""
    dropped: Counter[str]
    """How much was dropped, by reason."""

    @property
    def count(self) -> int:
        """The number of epochs."""
        return _count_epochs(self.starts)


def place_epochs(
    matches: RecordingMatches, timeline: Timeline, settings: EpochSettings, sfreq: float
) -> EpochPositions:
    """Turn a recording's matches into segments, and place epochs in them outside the bad segments."""
    n_times = settings.n_times(sfreq)
    candidates: list[list[int] | None]
    if settings.window:
        segments, dropped = locked_segments(matches, timeline, settings.window)
        candidates = [_locked_starts(segment, timeline, n_times, sfreq) for segment in segments]
        dropped[CROSSING] += candidates.count([])
        segments, candidates = _drop_identical(segments, candidates, dropped)
    else:
        segments, dropped = tiled_segments(matches, timeline)
        _check_epoch_limit(segments, settings)
        candidates = [
            _tiled_starts(segment, settings, sfreq) if math.isfinite(segment.stop) else None for segment in segments
        ]
        dropped[TOO_SHORT] += candidates.count([])

    bad_segments = union(timeline.bad_segments)
    kept = [
        None if starts is None else [start for start in starts if not overlaps(start, n_times, bad_segments, sfreq)]
        for starts in candidates
    ]
    dropped[IN_BAD_SEGMENT] += _count_epochs(candidates) - _count_epochs(kept)
    return EpochPositions(segments, kept, +dropped)  # The unary plus removes counts of zero.


def overlaps(first: int, n_times: int, spans: list[Span], sfreq: float) -> bool:
    """Return whether the epoch that starts at sample `first` overlaps any of the sorted spans, even an empty one."""
    start, stop = first / sfreq, (first + n_times) / sfreq
    i = bisect_right(spans, start + INSTANT, key=lambda span: max(span[1], span[0] + 2 * INSTANT))
    return i < len(spans) and spans[i][0] < stop - INSTANT


def _drop_identical(
    segments: list[Segment], starts: list[list[int] | None], dropped: Counter[str]
) -> tuple[list[Segment], list[list[int] | None]]:
    """Of the locked epochs that round to the same samples, keep the first, or none if their labels differ."""
    by_start: dict[int, list[int]] = defaultdict(list)
    for index, each in enumerate(starts):
        if each:
            by_start[each[0]].append(index)
    removed: set[int] = set()
    for indices in by_start.values():
        is_conflict = len({segments[index].label for index in indices}) > 1
        surplus = indices if is_conflict else indices[1:]
        dropped[CONFLICTING_EVENTS if is_conflict else REPEATED] += len(surplus)
        removed.update(surplus)
    kept = [index for index in range(len(segments)) if index not in removed]
    return [segments[index] for index in kept], [starts[index] for index in kept]


def _count_epochs(starts_by_segment: list[list[int] | None]) -> int:
    return sum(len(starts or ()) for starts in starts_by_segment)


def _check_epoch_limit(segments: list[Segment], settings: EpochSettings) -> None:
    n_epochs = sum(_count_tiles(segment, settings) for segment in segments if math.isfinite(segment.stop))
    if n_epochs > limits.RECORDING_EPOCHS:
        raise RecordingError(
            f"It would give more epochs than the limit of {limits.RECORDING_EPOCHS:,}. "
            "Check its RecordingDuration and its events' durations, or make the epochs longer."
        )


def _tiled_starts(segment: Segment, settings: EpochSettings, sfreq: float) -> list[int]:
    """Return the first samples of the epochs that fit in a trimmed segment."""
    first = _round_half_up((segment.onset + settings.trim) * sfreq)
    # The nearest sample can lie before the segment, where it may belong to another label.
    first = max(first, first_sample(segment.onset, sfreq))
    step = (settings.length - settings.overlap) * sfreq

    end_with_jitter = math.floor((segment.stop + CLOCK_JITTER + INSTANT) * sfreq)
    # The limit can be infinite, so it is capped before it is converted to a sample.
    hard_end = first_sample(min(segment.limit, segment.stop + 1), sfreq)
    latest = min(end_with_jitter, hard_end) - settings.n_times(sfreq)

    starts = (first + _round_half_up(i * step) for i in range(_count_tiles(segment, settings)))
    return [start for start in starts if start <= latest]


def _count_tiles(segment: Segment, settings: EpochSettings) -> int:
    """Return how many epochs fit in a trimmed segment, before their onsets are rounded to samples."""
    end = min(segment.stop - settings.trim + CLOCK_JITTER, segment.limit) + INSTANT
    n_steps = (end - segment.onset - settings.trim - settings.length) / (settings.length - settings.overlap)
    return max(math.floor(min(n_steps, limits.RECORDING_EPOCHS)) + 1, 0)


def _locked_starts(segment: Segment, timeline: Timeline, n_times: int, sfreq: float) -> list[int]:
    """Return the first sample of an event's epoch, or nothing if no continuous stretch holds both epoch and event."""
    stretch = timeline.stretch_at(segment.onset)
    if not stretch:
        return []
    stretch_start, stretch_stop = stretch
    event_time = segment.locked_to or 0
    if event_time < stretch_start - INSTANT or max(segment.stop, event_time) > stretch_stop + INSTANT:
        return []

    # Rounding to a sample must not move the epoch out of the stretch.
    earliest = first_sample(stretch_start, sfreq)
    latest = first_sample(min(stretch_stop, segment.stop + 1), sfreq) - n_times
    if earliest > latest:
        return []
    nearest = _round_half_up(segment.onset * sfreq)
    return [min(max(nearest, earliest), latest)]


def _round_half_up(position: float) -> int:
    return math.floor(position + 0.5)

"""Arithmetic on time spans, and the timeline of a recording: its length, discontinuities and bad segments."""

import math
import re
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

Span = tuple[float, float]
"""A start and a stop time, in seconds."""

INSTANT = 1e-6
"""Times closer than this, in seconds, count as equal."""

_DISCONTINUITY_MARKER = re.compile(r"((bad|edge)[ _])?boundary|break cnt|new ?segment(/.*)?", re.IGNORECASE)
_ACQUISITION_SKIP_MARKER = "bad_acq_skip"
_BAD_MARKER = re.compile(r"BAD |(?i:bad_|bad interval)")


def first_sample(time: float, rate: float) -> int:
    """Return the index of the first sample at or after a time.

    Tables round their onsets, so a time up to 0.5 ms after a sample, but at most 0.3 samples, counts as that sample.
    """
    tolerance = min(0.0005 * rate, 0.3)
    return math.ceil(time * rate - tolerance)


def union(spans: Iterable[Span]) -> list[Span]:
    """Merge spans that overlap or touch, and return the result in order."""
    merged: list[Span] = []
    for start, stop in sorted(spans):
        if merged and start <= merged[-1][1] + INSTANT:
            merged[-1] = (merged[-1][0], max(merged[-1][1], stop))
        else:
            merged.append((start, stop))
    return merged


def clip(span: Span, within: list[Span]) -> list[Span]:
    """Return the parts of `span` that lie inside the spans of `within`, which must be sorted and must not overlap."""
    start, stop = span
    parts = []
    first = bisect_right(within, start + INSTANT, key=lambda other: other[1])
    for i in range(first, len(within)):
        if within[i][0] >= stop - INSTANT:
            break
        parts.append((max(start, within[i][0]), min(stop, within[i][1])))
    return parts


def complement(spans: Iterable[Span], length: float) -> list[Span]:
    """Return the parts from 0 to `length` that no span covers. A span of zero length splits a part in two."""
    inner_edges = [min(max(edge, 0.0), length) for span in union(spans) for edge in span]
    edges = [0.0, *inner_edges, length]
    return [(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if stop > start + INSTANT]


def parse_gap(marker: str, onset: float, duration: float | None) -> Span | None:
    """Return the span of the discontinuity that a marker denotes, or None for any other marker."""
    if marker.casefold() == _ACQUISITION_SKIP_MARKER:
        return (onset, onset + (duration or 0))
    # A boundary's duration says how much data was removed. That time is not in the file, so the gap has no length.
    return (onset, onset) if _DISCONTINUITY_MARKER.fullmatch(marker) else None


def is_bad_marker(marker: str) -> bool:
    """Return whether a marker denotes a bad segment, such as `BAD_blink`."""
    return bool(_BAD_MARKER.match(marker))


@dataclass(frozen=True)
class Timeline:
    """The length of a recording, and the times at which it is interrupted or unusable. All are in seconds."""

    length: float
    """The duration of the recording. It is infinite if unknown."""
    gaps: tuple[Span, ...] = ()
    """The discontinuities. Most have zero length."""
    bad_segments: tuple[Span, ...] = ()
    """The spans that are marked as bad, for example by a `BAD_*` annotation."""

    @cached_property
    def stretches(self) -> list[Span]:
        """The continuous parts between the gaps, in order."""
        return complement(self.gaps, self.length)

    def stretch_at(self, time: float) -> Span | None:
        """Return the continuous part that contains a time, or None if the time is in a gap or out of range."""
        i = bisect_right(self.stretches, time + INSTANT, key=lambda stretch: stretch[0]) - 1
        return self.stretches[i] if i >= 0 and time < self.stretches[i][1] - INSTANT else None

    def with_file(self, file: "Timeline", rate: float) -> "Timeline":
        """Combine this timeline, from events.tsv, with that of the signal file.

        A gap in the file is skipped if it lies within 1.5 samples of the start or of a gap in the table, because the
        two often list the same marker one sample apart.
        """
        tolerance = 1.5 / rate
        known = union((start - tolerance, stop + tolerance) for start, stop in (*self.gaps, (0, 0)))
        new_gaps = [gap for gap in file.gaps if not any(start <= gap[0] and gap[1] <= stop for start, stop in known)]
        return Timeline(min(self.length, file.length), (*self.gaps, *new_gaps), self.bad_segments + file.bad_segments)

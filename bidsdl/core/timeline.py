"""A recording's time: its length, its discontinuities and its spoilt spans, in seconds and in samples."""

import math
import re
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

Span = tuple[float, float]

INSTANT = 1e-6
"""Times closer than this, in seconds, are the same."""

_DISCONTINUITY = re.compile(r"((bad|edge)[ _])?boundary|break cnt|new ?segment(/.*)?", re.IGNORECASE)
_SKIP = "bad_acq_skip"
_SPOILT = re.compile(r"BAD |(?i:bad_|bad interval)")


def first_sample(time: float, rate: float) -> int:
    """Return the first sample at or after a time. Tables round onsets, so half a millisecond late still counts."""
    return math.ceil(time * rate - min(0.0005 * rate, 0.3))


def union(spans: Iterable[Span]) -> list[Span]:
    """Return the time that the spans cover, in order. Spans that touch become one."""
    merged: list[Span] = []
    for start, stop in sorted(spans):
        if merged and start <= merged[-1][1] + INSTANT:
            merged[-1] = (merged[-1][0], max(merged[-1][1], stop))
        else:
            merged.append((start, stop))
    return merged


def clip(span: Span, within: list[Span]) -> list[Span]:
    """Return the parts of a span that lie in ordered spans that do not overlap."""
    start, stop = span
    parts = []
    for i in range(bisect_right(within, start + INSTANT, key=lambda other: other[1]), len(within)):
        if within[i][0] >= stop - INSTANT:
            break
        parts.append((max(start, within[i][0]), min(stop, within[i][1])))
    return parts


def complement(spans: Iterable[Span], length: float) -> list[Span]:
    """Return the time from 0 to `length` that the spans leave. A span of no length still divides it."""
    edges = [0.0, *(min(max(edge, 0.0), length) for span in union(spans) for edge in span), length]
    return [(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if stop > start + INSTANT]


def parse_gap(marker: str, onset: float, duration: float | None) -> Span | None:
    """Return the discontinuity that a marker stands for, or None."""
    if marker.casefold() == _SKIP:
        return (onset, onset + (duration or 0))
    # A boundary's duration is that of the data cut out, which takes no time in the file.
    return (onset, onset) if _DISCONTINUITY.fullmatch(marker) else None


def is_bad_marker(marker: str) -> bool:
    return bool(_SPOILT.match(marker))


@dataclass(frozen=True)
class Timeline:
    length: float
    """Infinite where it is not known."""
    gaps: tuple[Span, ...] = ()
    """Discontinuities. Most have no length."""
    bad_segments: tuple[Span, ...] = ()
    """`BAD_*` spans."""

    @cached_property
    def stretches(self) -> list[Span]:
        """The continuous parts, in order."""
        return complement(self.gaps, self.length)

    def stretch_at(self, time: float) -> Span | None:
        i = bisect_right(self.stretches, time + INSTANT, key=lambda stretch: stretch[0]) - 1
        return self.stretches[i] if i >= 0 and time < self.stretches[i][1] - INSTANT else None

    def with_file(self, file: "Timeline", rate: float) -> "Timeline":
        """Add what the signal file knows. Its markers may sit a sample away from the table's copies of them."""
        near = 1.5 / rate
        known = union((start - near, stop + near) for start, stop in (*self.gaps, (0, 0)))
        new = [gap for gap in file.gaps if not any(start <= gap[0] and gap[1] <= stop for start, stop in known)]
        return Timeline(min(self.length, file.length), (*self.gaps, *new), self.bad_segments + file.bad_segments)

"""Arithmetic on time spans, and the timeline of a recording: its length, discontinuities and bad segments."""

import math
import re
from bisect import bisect_right
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

Span = tuple[float, float]
"""A start and a stop time, in seconds."""

INSTANT = 1e-6
"""Times closer than this, in seconds, count as equal."""

MarkerKind = Literal["break", "skip", "bad", "status", "check"]
"""What a marker says about the recording, rather than about the experiment.

A `break` is a discontinuity, a `skip` is time that holds no data, and `bad` is a bad segment. A `status` is a message
of the amplifier while the task goes on. A `check`, such as of the impedances, interrupts the task.
"""


class Marker(NamedTuple):
    """The meaning of a marker's text."""

    kind: MarkerKind
    certain: bool
    """False if an experiment could also use the text, as it could `bad_outcome`, `edge` or `-99`."""


_ARTIFACT = (
    "(interval|segment|span|section|period|epoch|data|signal|channel|electrode|art[ie]fact|blink|eog|ecg|emg|muscle"
    "|movement|motion|jump|noise|flat|peak|drift|nan|amplitude|break)s?( .*|/.*)?"
)
_MARKER_PATTERNS = (
    (Marker("skip", True), "bad acq skip"),
    (Marker("break", True), "((bad|edge) ?)?boundary|break cnt|discontinuity|buffer overflow|(start of )?new epoch"),
    (Marker("break", True), "(new ?segment|dc ?(correction|reset)|lost ?samples)( ?[/:,].*)?"),
    (Marker("break", True), "(stimulus|user ?defined)/boundary|900[12], amplifier (dis|re)connected"),
    (Marker("break", False), r"-99(\.0*)?|edge|(?-i:EDGE .*)"),
    (Marker("bad", True), f"(user ?defined/)?bad[ -]?{_ARTIFACT}"),
    (Marker("bad", False), f"bad(mov|eye|sacc|seg|chan|pop|sweat|time|part|region|user|{_ARTIFACT}).*"),
    (Marker("bad", False), "bad([^a-z].*)?|(?-i:BAD[a-z].*|[Bb]ad[A-Z].*)"),
    (Marker("status", True), "status|sync ?status(/.*)?|sync (on|off)|cms? ?(in|out of) range|battery (low|ok)"),
    (Marker("status", True), "(no usb connection to )?acticap.*|controlbox is not connected.*|active shielding.*"),
    (Marker("check", True), "([0-9]+, |(start|stop|end) )?impedances?( ?(check|test|measur|begin|start|end|stop).*)?"),
    (Marker("check", True), "(amplifier|net) (dis|re)?connected|recording (starts|ends)"),
    (Marker("check", True), "reset condition|cal mode|pat .* cal|imp check( on| off)?"),
)
"""The first pattern that fits a whole text decides. Letter case is ignored, and `_` counts as a space."""
_FILE_NAME = re.compile(r".*\.(png|jpe?g|bmp|gif|tiff?|wav|mp[34]|ogg|avi|mov)", re.IGNORECASE)


@lru_cache(maxsize=2**16)
def classify_marker(text: str) -> Marker | None:
    """Return the meaning of a break, a bad segment or an amplifier's status, or None for the name of any other event.

    The text is an annotation of a signal file, or a cell of events.tsv. MNE's form for BrainVision markers, such as
    `Comment/BAD_move`, is understood.
    """
    name = _marker_name(text)
    if _FILE_NAME.fullmatch(name):
        return None
    return next((marker for marker, pattern in _MARKER_PATTERNS if re.fullmatch(pattern, name, re.IGNORECASE)), None)


def _marker_name(text: str) -> str:
    return " ".join(text.strip().removeprefix("Comment/").replace("_", " ").split())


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


@dataclass(frozen=True)
class Timeline:
    """The length of a recording, and the times at which it is interrupted or unusable. All are in seconds."""

    length: float
    """The duration of the recording. It is infinite if unknown."""
    gaps: tuple[Span, ...] = ()
    """The discontinuities. Most have zero length."""
    bad_segments: tuple[Span, ...] = ()
    """The spans that are marked as bad, for example by a `BAD_*` annotation."""
    event_names: frozenset[str] = frozenset()
    """Texts that look like markers, but name events in events.tsv. The signal file's copies of them mark nothing."""

    @classmethod
    def from_markers(
        cls, length: float, markers: Iterable[tuple[str, float, float | None]], event_names: Collection[str] = ()
    ) -> "Timeline":
        """Make a timeline from the text, onset and duration of each marker. Texts in `event_names` are skipped."""
        skipped = {_marker_name(name).casefold() for name in event_names}
        gaps, bad_segments = [], []
        for text, onset, duration in markers:
            marker = classify_marker(text)
            if marker is None or _marker_name(text).casefold() in skipped:
                continue
            span = (onset, onset + duration if duration and duration > 0 else onset)
            if marker.kind == "break":
                # A break's duration says how much data was removed. That time is not in the file.
                gaps.append((onset, onset))
            elif marker.kind == "skip":
                gaps.append(span)
            elif marker.kind == "bad":
                bad_segments.append(span)
        return cls(length, tuple(gaps), tuple(bad_segments))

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

        The file's length is the true one. A gap in the file is skipped if it lies within 1.5 samples of the start or of
        a gap in the table, because the two often list the same marker one sample apart.
        """
        tolerance = 1.5 / rate
        known = union((start - tolerance, stop + tolerance) for start, stop in (*self.gaps, (0, 0)))
        new_gaps = [gap for gap in file.gaps if not any(start <= gap[0] and gap[1] <= stop for start, stop in known)]
        return Timeline(file.length, (*self.gaps, *new_gaps), self.bad_segments + file.bad_segments, self.event_names)

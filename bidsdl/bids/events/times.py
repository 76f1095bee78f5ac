"""Converts the onsets and durations of events.tsv to seconds, and checks them against the length of the recording."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsdl.bids.events.lengths import Length
from bidsdl.bids.tables.table import Table
from bidsdl.core import cells
from bidsdl.core.hints import option

MAX_OVERRUN_SECONDS = 10.0
"""How far an event can plausibly lie or last past the end of the recording."""

_UNITS = {"samples": r"samples?\b", "ms": r"(ms|msecs?|mill?i[ -]?sec\w*)\b", "s": r"(s|secs?|seconds?)\b"}
_COMMON_RATES = (100, 125, 128, 200, 250, 256, 500, 512, 1000, 1024, 2000, 2048, 2500, 4096, 5000)
_MIN_MATCHING_MARKERS = 5
_MAX_UNCHECKED_SECONDS = 2 * 86_400
"""In a recording of unknown length, later onsets are far more often samples or milliseconds than seconds."""


@dataclass(frozen=True)
class EventTimes:
    """The onset and the duration of each row, in seconds."""

    onsets: list[float | None]
    durations: list[float | None]
    is_converted: bool = False
    note: str | None = None
    problem: str | None = None
    """An error message, if the onsets contradict the recording and nothing shows the right ones."""


def read_times(
    table: Table, sidecar: dict[str, dict[str, Any]], length: Length, read_marker_times: Callable[[], list[float]]
) -> EventTimes:
    """Read a table's times in the unit that the evidence bears out.

    Args:
        table: The events table.
        sidecar: The description of each column.
        length: The recording's length and sampling rate.
        read_marker_times: Returns the times of the signal file's own markers. Called only if the onsets do not fit.
    """
    return _TimeReader(table, sidecar, length).read(read_marker_times)


class _TimeReader:
    def __init__(self, table: Table, sidecar: dict[str, dict[str, Any]], length: Length) -> None:
        self._table, self._length = table, length
        self._onset_entry, self._duration_entry = sidecar.get("onset", {}), sidecar.get("duration", {})
        self._onsets = table.numbers("onset")
        self._durations = [each if each and each > 0 else None for each in table.numbers("duration")]
        self._times = np.array([onset for onset in self._onsets if onset is not None], float)
        self._last = float(self._times.max(initial=0))
        self._factors = {"ms": 1e-3} | ({"samples": 1 / length.rate} if length.rate else {})

    def read(self, read_marker_times: Callable[[], list[float]]) -> EventTimes:
        if (factor := cells.number(self._onset_entry.get("scale")) or 0) > 0:
            return self._scaled(factor, None)

        unit = _stated_unit(self._onset_entry)
        if unit in self._factors:
            statement = f"The sidecar gives event times in {unit}"
            if self._look_like_seconds(self._factors[unit]):
                note = f"{statement}, but they fit the recording as seconds: taken as seconds"
                return EventTimes(self._onsets, self._durations, note=note)
            if math.isinf(self._length.seconds):
                note = f"{statement}. This could not be checked, because the recording's length is unknown"
                return self._scaled(self._factors[unit], note)
            if not self._overrun(self._times * self._factors[unit]):
                note = f"{statement}, which fits the recording's length: taken as {unit}"
                return self._scaled(self._factors[unit], note)

        if from_samples := self._from_sample_column():
            return from_samples
        if unit == "samples" and not self._length.rate:
            return self._unsettled("gives onsets in samples, but no SamplingFrequency. Add that to eeg.json.")
        if math.isinf(self._length.seconds) and self._last > _MAX_UNCHECKED_SECONDS and unit != "s":
            return self._unsettled(
                f"has onsets up to {self._last:g}, which as seconds are {self._last / 86_400:.0f} days. Fetch the "
                "signal file, which shows their unit, or give "
                f'{{"onset": {{"Units": "ms"}}}}, "samples" or "s" with {option("annotate", "FILE")}.'
            )
        if not self._overrun(self._times):
            duration_unit = _stated_unit(self._duration_entry)
            if duration_unit not in self._factors or not any(self._durations):
                return self._scaled(1, None)
            statement = f"The sidecar gives event durations in {duration_unit}"
            if self._durations_look_like_seconds(self._factors[duration_unit]):
                note = f"{statement}, but they fit the events as seconds: taken as seconds"
                return EventTimes(self._onsets, self._durations, note=note)
            return self._scaled(1, f"{statement}, and they were taken as {duration_unit}")

        if found := self._match_markers(read_marker_times()):
            note = f"Onsets run past the signal. Multiplied by {found:g} they meet its own markers, so that was done"
            return self._scaled(found, note)
        described = _described_unit(self._onset_entry)
        if described in self._factors and not self._overrun(self._times * self._factors[described]):
            note = f"The sidecar describes onsets as {described}, which fits the recording's length: taken as such"
            return self._scaled(self._factors[described], note)
        return self._unsettled(self._describe_overrun())

    def _overrun(self, onsets: np.ndarray) -> bool:
        """Return whether the onsets run far past the recording. A few stray rows do not count."""
        limit = max(1.1 * self._length.seconds, self._length.seconds + MAX_OVERRUN_SECONDS)
        n_past = int((onsets > limit).sum())
        return n_past > len(onsets) / 10 and (n_past > 1 or np.count_nonzero(onsets) == 1)

    def _look_like_seconds(self, stated_factor: float) -> bool:
        """Return whether the times are seconds in spite of the sidecar. Other units run far past the end as seconds."""
        length, nonzero = self._length.seconds, self._times[self._times != 0]
        if math.isinf(length):
            return self._last * stated_factor < MAX_OVERRUN_SECONDS and bool((nonzero % 1).any())
        if not nonzero.size:
            return not self._durations_overrun()
        return (nonzero > length).mean() <= 0.5 and self._last <= 2 * length

    def _durations_look_like_seconds(self, stated_factor: float) -> bool:
        """Return whether as stated no event lasts half a sample, or as seconds most end just as the next starts."""
        timed = [pair for pair in zip(self._onsets, self._durations, strict=True) if pair[0] is not None and pair[1]]
        if not timed:
            return False
        onsets, durations = np.array(timed, float).T
        if self._length.rate and durations.max() * stated_factor * self._length.rate < 0.5 and (durations % 1).any():
            return True
        return len(timed) > 2 and np.isin((onsets + durations).round(2), self._times.round(2)).mean() > 0.6

    def _durations_overrun(self) -> bool:
        return max(filter(None, self._durations), default=0) > self._length.seconds + MAX_OVERRUN_SECONDS

    def _scaled(self, factor: float, note: str | None, onsets: list[float | None] | None = None) -> EventTimes:
        """Return the times with onsets multiplied by a factor, or else replaced by `onsets`."""
        onsets = onsets or [None if onset is None else onset * factor for onset in self._onsets]
        duration_factor = self._duration_factor(factor, onsets)
        durations = [duration and duration * duration_factor for duration in self._durations]
        return EventTimes(onsets, durations, onsets != self._onsets or duration_factor != 1, note)

    def _duration_factor(self, onset_factor: float, onsets: list[float | None]) -> float:
        """Return the factor for durations. Without a unit they share that of the onsets, unless they fit as seconds."""
        unit = _stated_unit(self._duration_entry)
        if (factor := cells.number(self._duration_entry.get("scale")) or 0) > 0:
            return factor
        if unit in self._factors:
            return self._factors[unit]
        # A small factor is a wrong sampling rate, not another unit. It affects every time in the table.
        if 0.02 < onset_factor < 1 or self._durations_overrun():
            return onset_factor
        starts = np.unique([onset for onset in onsets if onset is not None])
        typical_duration = np.median([duration for duration in self._durations if duration] or [0])
        spans_many_events = len(starts) > 2 and typical_duration > 20 * np.diff(starts).mean()
        return onset_factor if spans_many_events and unit != "s" else 1

    def _from_sample_column(self) -> EventTimes | None:
        """Return the times in the `sample` column, if they contradict the onsets and the recording bears them out."""
        rate, length = self._length.rate, self._length.seconds
        if not rate or "sample" not in self._table.columns or np.ptp(self._times if self._times.size else 0) == 0:
            return None
        rows = zip(self._table.rows, self._onsets, strict=True)
        samples = [None if onset is None else cells.number(row.get("sample")) for row, onset in rows]
        times = np.array([sample / rate for sample in samples if sample is not None])
        if len(times) < len(self._times) or self._overrun(times):
            return None
        factor = float(np.ptp(times) / np.ptp(self._times))
        # A column of that name may also number the stimuli. One that gives times rises in step with the onsets.
        if np.ptp(times - factor * self._times) > 2 / rate + 2e-3:
            return None
        if math.isinf(length):
            is_right = self._last > 1e4 and any(math.isclose(factor, f, rel_tol=1e-3) for f in self._factors.values())
        else:
            is_right = self._overrun(self._times) and times.max() > length / 10
        if is_right:
            note = "The onsets are not seconds from the recording's start, so times were taken from the sample column"
            return self._scaled(factor, note, [None if sample is None else sample / rate for sample in samples])
        if factor > 1.5 and times.max() > 0.8 * length:
            return self._unsettled(
                f"has onsets up to {self._last:g} s, but its sample column goes up to {times.max():g} s. Both fit a "
                f"recording of {length:g} s. Correct one, or give {_scale_entry(factor)} if the samples are right, "
                f"or a Scale of 1 if the onsets are, with {option('annotate', 'FILE')}."
            )
        return None

    def _match_markers(self, marker_times: list[float]) -> float | None:
        """Return the factor that puts nearly all onsets on markers of the signal file, or None."""
        markers, onsets = np.unique(marker_times), np.unique(self._times)
        if not self._length.rate or min(len(markers), len(onsets)) < _MIN_MATCHING_MARKERS:
            return None
        tolerance = 1.5 / self._length.rate + 1e-3
        factors = {*self._factors.values(), *(rate / self._length.rate for rate in _COMMON_RATES)}
        matching = []
        for factor in factors:
            after = np.searchsorted(markers, onsets * factor - tolerance).clip(max=len(markers) - 1)
            if (abs(markers[after] - onsets * factor) <= tolerance).mean() >= 0.9:
                matching.append(factor)
        return matching[0] if len(matching) == 1 else None

    def _describe_overrun(self) -> str:
        length = self._length.seconds
        ratio = self._last / length
        annotate = option("annotate", "FILE")
        if self._length.header:
            lead = f"has onsets up to {self._last:g}, but the signal lasts {length:g} s."
        else:
            lead = (
                f"has onsets up to {self._last:g}, but RecordingDuration is {length:g} s. If that is wrong, correct "
                "it, or fetch the signal file, which gives the true length."
            )
        if ratio > 20:
            return (
                f"{lead} Onsets {ratio:.0f} times as large are not seconds. Write them in seconds, or give "
                f'{{"onset": {{"Units": "ms"}}}}, or "samples", in the sidecar or with {annotate}.'
            )
        # The last event usually comes shortly before the end, so only a ratio just below a whole number suggests one.
        whole = math.ceil(ratio)
        entry = _scale_entry(1 / whole) if ratio > 0.85 * whole else '{"onset": {"Scale": FACTOR}}'
        return (
            f"{lead} If the onsets were computed with a wrong sampling rate, they are at least {ratio:.2g} times too "
            f"large: correct them, or give the factor that you know to be right, as in {entry}, with {annotate}. "
            "If the signal was cut short, a Scale of 1 keeps the events that lie within it."
        )

    def _unsettled(self, problem: str) -> EventTimes:
        return EventTimes(self._onsets, self._durations, problem=f"{self._table.path} {problem}")


def _scale_entry(factor: float) -> str:
    return f'{{"onset": {{"Scale": {factor:.4g}}}}}'


def _stated_unit(entry: dict[str, Any]) -> str | None:
    """Return "s", "ms" or "samples" if a column's `Units` start with a spelling of that unit."""
    text = str(entry.get("units")).strip()
    return next((unit for unit, pattern in _UNITS.items() if re.match(pattern, text, re.IGNORECASE)), None)


def _described_unit(entry: dict[str, Any]) -> str | None:
    """Return the unit that a column's description names, as in "Onset in milliseconds"."""
    text = str(entry.get("description"))
    return next((unit for unit, pattern in _UNITS.items() if re.search(rf"(\bin |\(){pattern}", text, re.I)), None)

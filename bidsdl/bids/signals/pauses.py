"""Places the events of a recording whose signal file has pauses (EDF+D).

Such a file has two time axes: the *clock*, which runs on during a pause, and the *stored* time, which counts only the
samples. BIDS does not say which of them events.tsv uses, and programs write both.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from bidsdl.bids.recording import Recording
from bidsdl.bids.signals.formats.base import Pause, Reader
from bidsdl.bids.tables.table import read_table
from bidsdl.core import cells
from bidsdl.errors import BidsdlError

TimeAxis = Literal["clock", "stored"]
_TOLERANCE = 0.011
"""Tables round their times, some to hundredths of a second."""


def to_clock(stored: float, pauses: Sequence[Pause]) -> float:
    """Return the time on the clock of a stored sample."""
    return stored + sum(pause.seconds for pause in pauses if pause.at <= stored + 1e-9)


def pause_spans(pauses: Sequence[Pause]) -> list[tuple[float, float]]:
    """Return the start and stop of each pause on the clock."""
    stops = np.cumsum([pause.seconds for pause in pauses]).tolist()
    return [(pause.at + stop - pause.seconds, pause.at + stop) for pause, stop in zip(pauses, stops, strict=True)]


def events_tables(recording: Recording) -> list[Path]:
    """Return the recording's events.tsv, and those of other acquisitions that serve it."""
    views = (recording, *recording.other_events.values())
    return [path for view in views if (path := view.nearest("events.tsv"))]


def find_time_axis(recording: Recording, reader: Reader) -> TimeAxis | None:
    """Return the axis on which events.tsv gives its times, or None if nothing tells and the choice would matter."""
    pauses = [pause for pause in reader.pauses if pause.seconds]
    if not pauses:
        return "stored"
    try:
        rows = [row for path in events_tables(recording) for row in read_table(path, ["onset"]).rows]
    except BidsdlError:
        return None
    columns = [[cells.number(row.get(name)) for name in ("onset", "duration", "sample")] for row in rows]
    onsets, durations, samples = np.array(columns, float).reshape(-1, 3).T
    is_late = onsets > pauses[0].at + _TOLERANCE
    stops = onsets + np.nan_to_num(durations)
    times = onsets[is_late] if is_late.any() else stops[stops > pauses[0].at + _TOLERANCE]
    if not times.size:
        return "stored"

    # The file's own annotations are the best witness. MNE-BIDS copies their times to events.tsv unchanged.
    annotated = [each.onset for each in reader.annotations() if each.onset >= pauses[0].at]
    if axis := _matching_axis(onsets[is_late], annotated, pauses, _TOLERANCE):
        return axis
    if (times > reader.length + _TOLERANCE).any():
        return "clock" if np.median(times) <= to_clock(reader.length, pauses) + _TOLERANCE else None
    sampled = samples[is_late & np.isfinite(samples)] / max(reader.rates)
    if axis := _matching_axis(onsets[is_late], sampled.tolist(), pauses, _TOLERANCE + 1 / max(reader.rates)):
        return axis
    # Nothing is recorded during a pause, so an event that would fall into one is not on the clock.
    spans = pause_spans(pauses)
    in_a_pause = any(((times > start + _TOLERANCE) & (times < stop - _TOLERANCE)).any() for start, stop in spans)
    return "stored" if in_a_pause else None


def _matching_axis(onsets: np.ndarray, stored: list[float], pauses: list[Pause], tolerance: float) -> TimeAxis | None:
    """Return the axis on which more of the onsets coincide with known stored times, if at least half do."""
    if not (onsets.size and stored):
        return None

    def count_matches(times: list[float]) -> int:
        ordered = np.sort(times)
        return int((np.searchsorted(ordered, onsets + tolerance) > np.searchsorted(ordered, onsets - tolerance)).sum())

    on_clock, as_stored = count_matches([to_clock(time, pauses) for time in stored]), count_matches(stored)
    if on_clock == as_stored or max(on_clock, as_stored) < min(len(onsets), len(stored)) / 2:
        return None
    return "clock" if on_clock > as_stored else "stored"

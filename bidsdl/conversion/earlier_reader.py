"""Decides what happens to stored recordings that an earlier version of the reader converted.

Such a recording can have another key although its files are unchanged, because its tables are now read differently.
That must not stop its store from growing, but the user is told which stored epochs are in doubt.
"""

from collections.abc import Mapping
from pathlib import Path

from bidsdl.conversion.keys import CHANNELS_PART, EVENTS_PART, changed_parts, has_earlier_reader
from bidsdl.conversion.results import ExistingStore, Result
from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.core.hints import option
from bidsdl.errors import notify, warn
from bidsdl.fs.location import Location
from bidsdl.planning.plan import RecordingPlan
from bidsdl.store.manifest import MANIFEST


def find_unchanged(
    location: Location, store: ExistingStore, planned: Mapping[str, RecordingPlan], keys: Mapping[str, str]
) -> dict[str, Result]:
    """Return the results of an earlier reader that have epochs, and whose files show no sign of a change since."""
    written = Path(str(location), MANIFEST).stat().st_mtime_ns if location.is_local else None
    unchanged = {}
    for name, result in store.results.items():
        key = result.outcome.key or ""
        if result.outcome.epochs and name in keys and has_earlier_reader(key):
            parts = set(changed_parts(key, keys[name]))
            if not parts or (parts <= {CHANNELS_PART, EVENTS_PART} and not _edited_after(planned[name], written)):
                unchanged[name] = result
    return unchanged


def report(
    location: Location, results: Mapping[str, Result], planned: Mapping[str, RecordingPlan], keys: Mapping[str, str]
) -> None:
    """Say that results of an earlier reader stay in the store, and warn about those that would now differ."""
    fix = f"Use {option('overwrite', True)} to convert them again."
    doubts: dict[str, list[str]] = {"channels": [], "epochs or labels": []}
    for name, result in results.items():
        parts = changed_parts(result.outcome.key or "", keys[name])
        if CHANNELS_PART in parts:
            doubts["channels"].append(name)
        if EVENTS_PART in parts and not _has_only_planned_epochs(result, planned[name]):
            doubts["epochs or labels"].append(name)
    for what, names in doubts.items():
        if names:
            warn(
                f"{location} keeps {pluralize(len(names), 'recording')} whose {what} would now be different "
                f"({join_truncated(names, 3)}). An earlier version of bidsdl misread the tables, or they have changed "
                f"since. {fix}"
            )
    if results and not any(doubts.values()):
        notify(
            f"{location} keeps {pluralize(len(results), 'recording')} that an earlier version of bidsdl converted. "
            f'It misread some kinds of file, which the manual lists under "Upgrading". {fix}'
        )


def _edited_after(planned: RecordingPlan, time_ns: int | None) -> bool:
    """Return whether a sidecar is known to be newer than a time. Remote files give no such evidence."""
    recording = planned.recording
    if time_ns is None or recording.mirror:
        return False
    paths = (path for paths in recording.sidecars.values() for path in paths)
    return any(path.exists() and path.stat().st_mtime_ns > time_ns for path in paths)


def _has_only_planned_epochs(result: Result, planned: RecordingPlan) -> bool:
    """Return whether every stored epoch is still planned, at the same time and with the same label."""
    positions = planned.epoch_positions
    expected = {
        (segment.label, start)
        for segment, starts in zip(positions.segments, positions.starts, strict=True)
        for start in starts or ()
    }
    return all((segment.label, start) in expected for segment in result.observed.segments for start in segment.starts)

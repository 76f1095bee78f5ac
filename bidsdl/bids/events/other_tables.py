"""Adds the events tables of other acquisitions, such as `acq-scoring_events.tsv`, to a recording's own."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace

from bidsdl.bids.events.recording_events import Events, Sidecar, read_events
from bidsdl.bids.recording import Recording
from bidsdl.bids.tables.table import Row

_SHARED_COLUMNS = ("onset", "duration", "sample", "hed")


def read_all_events(
    recording: Recording, overlay: Callable[[Sidecar], Sidecar] = dict, asked_for: Collection[tuple[str, str]] = ()
) -> Events:
    """Read the events of all tables that serve a recording, as `read_events` does for one.

    Values of different tables never meet in one column. If several tables have a column, the label of the other
    acquisition is appended to its name: `trial_type_scoring`.
    """
    own = read_events(recording, overlay, asked_for)
    if not (recording.other_events or recording.notes):
        return own
    notes = list(recording.notes)
    tables = {}
    for label, view in recording.other_events.items():
        table = read_events(view, overlay, asked_for)
        if "acquisition" in recording.entities and table.columns.keys() == own.columns.keys():
            notes.append(
                f"The events table of {label} has no signal file, and the same columns as this recording's. It was "
                "taken to be that of a missing recording, and was not used"
            )
        else:
            tables[label] = table
            notes.append(f"The events table of {label} has no signal file, so it was added to this recording's events")

    merged = replace(own, notes=(*own.notes, *notes))
    n_tables = Counter(key for table in (own, *tables.values()) for key in table.columns)
    for label, table in tables.items():
        suffix = "_".join(pair.partition("-")[2] for pair in label.split("_"))
        renamed = {key: suffix for key in table.columns if n_tables[key] > 1 and key not in _SHARED_COLUMNS}
        merged = _merge(merged, _rename_columns(table, renamed, overlay), label)
    return merged


def _rename_columns(table: Events, suffixes: dict[str, str], overlay: Callable[[Sidecar], Sidecar]) -> Events:
    if not suffixes:
        return table
    keys = {key: f"{key}_{suffix.casefold()}" for key, suffix in suffixes.items()}

    def rename(row: Row) -> Row:
        return {keys.get(key, key): cell for key, cell in row.items()}

    events = [
        replace(event, cells=rename(event.cells), written=rename(event.written) if event.written else None)
        for event in table.events
    ]
    names = {key: f"{table.columns[key]}_{suffix}" for key, suffix in suffixes.items()}
    columns = rename(table.columns | names)
    sidecar = {keys.get(key, key): entry for key, entry in table.sidecar.items()}
    # An annotation file may describe a column under its new name.
    sidecar |= {key: entry for key, entry in overlay(dict(sidecar)).items() if key in keys.values()}
    return replace(table, events=events, columns=columns, sidecar=sidecar)


def _merge(events: Events, table: Events, label: str) -> Events:
    """Return both sets of events as one. Each column is described by the sidecar of the table that has it."""
    added = [replace(event, table=label) for event in table.events]
    descriptions = {key: table.sidecar.get(key, {}) for key in table.columns if key not in events.columns}
    timeline = replace(
        events.timeline,
        gaps=tuple(sorted({*events.timeline.gaps, *table.timeline.gaps})),
        bad_segments=tuple(sorted({*events.timeline.bad_segments, *table.timeline.bad_segments})),
        event_names=events.timeline.event_names | table.timeline.event_names,
    )
    return replace(
        events,
        path=events.path or table.path,
        events=sorted([*events.events, *added], key=lambda event: event.onset),
        columns=events.columns | table.columns,
        sidecar=table.sidecar | events.sidecar | descriptions,
        timeline=timeline,
        untimed=events.untimed + table.untimed,
        problem=events.problem or table.problem,
        notes=(*events.notes, *table.notes),
    )

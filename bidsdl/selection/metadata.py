"""Reads the sidecars of a dataset's recordings, and narrows them down by `--where`."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

from bidsdl.bids.dataset import Dataset, Recording
from bidsdl.bids.events import Events, Sidecar, read_events
from bidsdl.bids.participants import Participants, read_participants
from bidsdl.bids.tables import Row
from bidsdl.core import cells
from bidsdl.core.conditions import Condition, Test, compile_test
from bidsdl.core.formatting import GroupedWarnings, join_truncated, pluralize, suggest_choices
from bidsdl.errors import BidsdlError, StorageError, notify, warn
from bidsdl.hed.annotation_files import AnnotationFile, annotation_files
from bidsdl.selection.columns import Column, entity_cells, entity_columns, find_column, lookup, name_columns
from bidsdl.selection.criteria import Selection
from bidsdl.selection.markers import join_markers
from bidsdl.selection.spellings import settle_spellings


@dataclass(frozen=True)
class DatasetMetadata:
    """The recordings that pass the conditions on entities and participants, with their events."""

    dataset: Dataset
    participants: Participants
    annotations: list[AnnotationFile]
    columns: list[Column]
    recordings: list[Recording]
    events: dict[str, Events]
    failures: dict[str, str]
    """Why the other such recordings could not be read."""
    event_tests: dict[Column, Test]

    def cell(self, column: Column, recording: Recording, event: Row) -> str | None:
        if column.source == "participant":
            return self.participants.rows.get(recording.entities["subject"], {}).get(column.key)
        return (event if column.source == "event" else entity_cells(recording)).get(column.key)

    def passes(self, event: Row) -> bool:
        return all(test(event.get(column.key)) for column, test in self.event_tests.items())


def read_metadata(dataset: Dataset, selection: Selection) -> DatasetMetadata:
    participants = read_participants(dataset)
    annotations = annotation_files(dataset, list(selection.annotate), selection.auto_annotate)
    entities = entity_columns(dataset.recordings)
    metadata = DatasetMetadata(dataset, participants, annotations, entities, dataset.recordings, {}, {}, {})

    # Entities are known from the names, so the tables of the recordings that they rule out are never read.
    on_entities = [condition for condition in selection.where if lookup(entities, condition.column)]
    metadata = _read_events(_narrow(metadata, _by_column(entities, on_entities)))
    if metadata.failures and not metadata.events:
        raise BidsdlError(next(iter(metadata.failures.values())))
    metadata = replace(metadata, columns=name_columns(entities, metadata.events.values(), participants))
    others = _by_column(metadata.columns, [condition for condition in selection.where if condition not in on_entities])
    rows = [event.cells for events in metadata.events.values() for event in events.events]
    event_tests = {
        column: compile_test(conditions, (row.get(column.key) for row in rows), is_entity=False)
        for column, conditions in others.items()
        if column.source == "event"
    }
    metadata = _narrow(
        metadata, {column: conditions for column, conditions in others.items() if column not in event_tests}
    )
    if not metadata.recordings:
        raise BidsdlError(
            f"No recording of {dataset.root} meets all of {join_truncated(selection.where)}. Loosen --where."
        )
    names = {recording.name for recording in metadata.recordings}
    metadata = replace(
        metadata,
        recordings=[recording for recording in metadata.recordings if recording.name in metadata.events],
        failures={name: reason for name, reason in metadata.failures.items() if name in names},
        event_tests=event_tests,
    )
    _report(metadata)
    return metadata


def _by_column(columns: list[Column], conditions: Iterable[Condition]) -> dict[Column, list[Condition]]:
    grouped: dict[Column, list[Condition]] = defaultdict(list)
    for condition in conditions:
        grouped[find_column(columns, condition.column, f"--where {condition}")].append(condition)
    return grouped


def _narrow(metadata: DatasetMetadata, conditions: dict[Column, list[Condition]]) -> DatasetMetadata:
    kept = metadata.recordings
    for column, on_column in conditions.items():
        values = {metadata.cell(column, recording, {}) for recording in metadata.dataset.recordings}
        if column.source == "entity" and values == {None}:
            raise BidsdlError(
                f"--where {on_column[0]}: no recording has a {column.name} in its name. For a column of that name, "
                f"write event_{column.name} or participant_{column.name}."
            )
        test = compile_test(on_column, values, is_entity=column.source == "entity")
        kept = [recording for recording in kept if test(metadata.cell(column, recording, {}))]
    return replace(metadata, recordings=kept)


def _read_events(metadata: DatasetMetadata) -> DatasetMetadata:
    def overlay(sidecar: Sidecar) -> Sidecar:
        for annotation in metadata.annotations:
            sidecar = annotation.apply_to(sidecar)
        return sidecar

    tables, failures = {}, metadata.dataset.fetch_sidecars(metadata.recordings)
    for recording in [recording for recording in metadata.recordings if recording.name not in failures]:
        try:
            tables[recording.name] = read_events(recording, overlay)
        except StorageError:
            raise
        except BidsdlError as error:
            failures[recording.name] = str(error)
    process_group = {name: join_markers(events) for name, events in settle_spellings(tables).items()}
    return replace(metadata, events=process_group, failures=failures)


def _report(metadata: DatasetMetadata) -> None:
    remarks = GroupedWarnings()
    for recording in metadata.recordings:
        for note in metadata.events[recording.name].notes:
            remarks.add(note, recording.name)
    for sentence in remarks.sentences():
        notify(sentence)
    if untimed := sum(metadata.events[recording.name].untimed for recording in metadata.recordings):
        warn(f"Skipped {pluralize(untimed, 'event')} with no onset.")
    for annotation in metadata.annotations:
        if annotation.title:
            notify(f"Using the {annotation.title}; --no-auto-annotate turns it off.")
        # What the tables that were not read hold is not known.
        elif len(metadata.events) == len(metadata.dataset.recordings):
            _report_unused(metadata, annotation)


def _report_unused(metadata: DatasetMetadata, annotation: AnnotationFile) -> None:
    """Name the columns and values that an annotation file tags and the dataset lacks: they may be misspelt."""
    rows = [entity_cells(recording) for recording in metadata.dataset.recordings]
    rows += [event.cells for events in metadata.events.values() for event in events.events]
    keys = {column.key for column in metadata.columns if column.source != "participant"}
    for column, entry in annotation.sidecar.items():
        hed = entry.get("hed")
        if "definition/" in str(hed).casefold() and column not in keys:
            continue
        if column not in keys:
            warn(f'{annotation.path} describes "{column}", which is neither an event column nor an entity here.')
            continue
        listed = {value: value for value, text in (hed if isinstance(hed, dict) else {}).items() if text}
        listed |= {value: value for value in entry.get("join", {})}
        present = {row[column] for row in rows if column in row}
        if unused := listed.keys() - {cells.level(listed, cell) for cell in present}:
            warn(
                f"{annotation.path} tags {join_truncated(sorted(unused))}, which {column} never is. "
                f"{suggest_choices(min(unused), sorted(present))}"
            )

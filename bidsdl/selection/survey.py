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
from bidsdl.core.formatting import Remarks, choices, counted, listing
from bidsdl.errors import BidsdlError, StorageError, notify, warn
from bidsdl.hed.annotation_files import AnnotationFile, annotation_files
from bidsdl.selection.columns import Column, entity_cells, entity_columns, find_column, lookup, name_columns
from bidsdl.selection.criteria import Selection
from bidsdl.selection.markers import join_markers
from bidsdl.selection.spellings import settle_spellings


@dataclass(frozen=True)
class Survey:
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


def survey(dataset: Dataset, selection: Selection) -> Survey:
    participants = read_participants(dataset)
    annotations = annotation_files(dataset, list(selection.annotate), selection.auto_annotate)
    entities = entity_columns(dataset.recordings)
    found = Survey(dataset, participants, annotations, entities, dataset.recordings, {}, {}, {})

    # Entities are known from the names, so the tables of the recordings that they rule out are never read.
    on_entities = [condition for condition in selection.where if lookup(entities, condition.column)]
    found = _read_events(_narrow(found, _by_column(entities, on_entities)))
    if found.failures and not found.events:
        raise BidsdlError(next(iter(found.failures.values())))
    found = replace(found, columns=name_columns(entities, found.events.values(), participants))
    others = _by_column(found.columns, [condition for condition in selection.where if condition not in on_entities])
    rows = [event.cells for events in found.events.values() for event in events.events]
    event_tests = {
        column: compile_test(conditions, (row.get(column.key) for row in rows), is_entity=False)
        for column, conditions in others.items()
        if column.source == "event"
    }
    found = _narrow(found, {column: conditions for column, conditions in others.items() if column not in event_tests})
    if not found.recordings:
        raise BidsdlError(f"No recording of {dataset.root} meets all of {listing(selection.where)}. Loosen --where.")
    names = {recording.name for recording in found.recordings}
    found = replace(
        found,
        recordings=[recording for recording in found.recordings if recording.name in found.events],
        failures={name: reason for name, reason in found.failures.items() if name in names},
        event_tests=event_tests,
    )
    _report(found)
    return found


def _by_column(columns: list[Column], conditions: Iterable[Condition]) -> dict[Column, list[Condition]]:
    grouped: dict[Column, list[Condition]] = defaultdict(list)
    for condition in conditions:
        grouped[find_column(columns, condition.column, f"--where {condition}")].append(condition)
    return grouped


def _narrow(found: Survey, conditions: dict[Column, list[Condition]]) -> Survey:
    kept = found.recordings
    for column, on_column in conditions.items():
        values = {found.cell(column, recording, {}) for recording in found.dataset.recordings}
        if column.source == "entity" and values == {None}:
            raise BidsdlError(
                f"--where {on_column[0]}: no recording has a {column.name} in its name. For a column of that name, "
                f"write event_{column.name} or participant_{column.name}."
            )
        test = compile_test(on_column, values, is_entity=column.source == "entity")
        kept = [recording for recording in kept if test(found.cell(column, recording, {}))]
    return replace(found, recordings=kept)


def _read_events(found: Survey) -> Survey:
    def overlay(sidecar: Sidecar) -> Sidecar:
        for annotation in found.annotations:
            sidecar = annotation.laid_over(sidecar)
        return sidecar

    tables, failures = {}, found.dataset.fetch_sidecars(found.recordings)
    for recording in [recording for recording in found.recordings if recording.name not in failures]:
        try:
            tables[recording.name] = read_events(recording, overlay)
        except StorageError:
            raise
        except BidsdlError as error:
            failures[recording.name] = str(error)
    joined = {name: join_markers(events) for name, events in settle_spellings(tables).items()}
    return replace(found, events=joined, failures=failures)


def _report(found: Survey) -> None:
    remarks = Remarks()
    for recording in found.recordings:
        for note in found.events[recording.name].notes:
            remarks.add(note, recording.name)
    for sentence in remarks.sentences():
        notify(sentence)
    if untimed := sum(found.events[recording.name].untimed for recording in found.recordings):
        warn(f"Skipped {counted(untimed, 'event')} with no onset.")
    for annotation in found.annotations:
        if annotation.title:
            notify(f"Using the {annotation.title}; --no-auto-annotate turns it off.")
        # What the tables that were not read hold is not known.
        elif len(found.events) == len(found.dataset.recordings):
            _report_unused(found, annotation)


def _report_unused(found: Survey, annotation: AnnotationFile) -> None:
    """Name the columns and values that an annotation file tags and the dataset lacks: they may be misspelt."""
    rows = [entity_cells(recording) for recording in found.dataset.recordings]
    rows += [event.cells for events in found.events.values() for event in events.events]
    keys = {column.key for column in found.columns if column.source != "participant"}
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
                f"{annotation.path} tags {listing(sorted(unused))}, which {column} never is. "
                f"{choices(min(unused), sorted(present))}"
            )

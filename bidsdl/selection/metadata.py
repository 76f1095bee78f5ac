"""Reads the sidecars of a dataset, and filters its recordings by the `where` conditions."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bidsdl.bids.dataset import Dataset, Recording
from bidsdl.bids.events.other_tables import read_all_events
from bidsdl.bids.events.recording_events import Events
from bidsdl.bids.layout.conflicts import check_identity
from bidsdl.bids.tables.participants import read_further_tables, read_participants
from bidsdl.bids.tables.recording_tables import RecordingTable
from bidsdl.bids.tables.sidecars import Sidecar
from bidsdl.bids.tables.table import Row
from bidsdl.core import cells
from bidsdl.core.conditions import Condition, Test, compile_test
from bidsdl.core.formatting import GroupedWarnings, join_truncated, pluralize, suggest_choices
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, StorageError, notify, warn
from bidsdl.hed.annotation_files import AnnotationFile, load_annotation_files
from bidsdl.hed.states import listed_values
from bidsdl.selection.column_kinds import Kind, Values, infer_kind, keep_codes_apart, tells_spellings_apart
from bidsdl.selection.columns import (
    Column,
    entity_cells,
    entity_columns,
    find_column,
    lookup_column,
    name_columns,
    name_further_columns,
)
from bidsdl.selection.criteria import Selection
from bidsdl.selection.markers import join_markers
from bidsdl.selection.spellings import unify_spellings

if TYPE_CHECKING:
    from bidsdl.selection.inference import InferredTag


@dataclass(frozen=True)
class DatasetMetadata:
    """The recordings that pass the conditions on entities and participants, with their events."""

    dataset: Dataset
    participants: RecordingTable
    annotations: list[AnnotationFile]
    columns: list[Column]
    recordings: list[Recording]
    events: dict[str, Events]
    """The events of each recording that was read, by recording name."""
    failures: dict[str, str]
    """The error message of each recording that passes the conditions but could not be read."""
    event_filters: dict[Column, Test]
    """The conditions on event columns, as one predicate per column."""
    further_tables: list[RecordingTable] | None = None
    """The sessions, scans and phenotype tables. None until `with_all_tables` has read them."""
    inferred: tuple["InferredTag", ...] = ()
    """The inferred tags that have been added to the HED of `events`."""

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """What has been worked out from the metadata so far. A changed copy starts without it."""
        return {}

    @property
    def tables(self) -> list[RecordingTable]:
        """The tables of participant columns that have been read."""
        return [self.participants, *(self.further_tables or ())]

    def with_all_tables(self) -> "DatasetMetadata":
        """Return the metadata with the columns of its recordings' sessions.tsv and scans.tsv, and of phenotype/."""
        if self.further_tables is not None:
            return self
        tables = read_further_tables(self.dataset, self.recordings)
        return replace(self, further_tables=tables, columns=self.columns + name_further_columns(self.columns, tables))

    def with_columns(self, names: Iterable[str]) -> "DatasetMetadata":
        """Return the metadata with all tables if one of `names` is not yet a column, and otherwise unchanged."""
        return self if all(lookup_column(self.columns, name) for name in names) else self.with_all_tables()

    def cell(self, column: Column, recording: Recording, event: Row) -> str | None:
        """Return the value of a column for an event of a recording, or None if it is missing."""
        return event.get(column.key) if column.source == "event" else column.cell(recording)

    def values_by_table(self, column: Column) -> list[Values]:
        """Return the different values that a column has in each file that was read."""
        if column.source == "event":
            tables = (events for events in self.events.values() if column.key in events.columns)
            return [{event.cells.get(column.key) for event in events.events} for events in tables]
        ending = f"{column.table.name}s.tsv" if column.table else ""
        by_file: dict[Path | None, Values] = defaultdict(set)
        for recording in self.dataset.whole.recordings:
            by_file[recording.nearest(ending)].add(column.cell(recording))
        return list(by_file.values())

    def kind(self, column: Column, shown: Values | None = None) -> Kind:
        """Return whether a column holds numbers, codes or text. Text outside the `shown` values does not count."""
        by_table = self.values_by_table(column)
        return infer_kind(column, by_table, set().union(*by_table) if shown is None else shown)

    def passes_event_filters(self, event: Row) -> bool:
        return all(accepts(event.get(column.key)) for column, accepts in self.event_filters.items())


def read_metadata(dataset: Dataset, selection: Selection) -> DatasetMetadata:
    """Read the participants and events of a dataset, with annotation files applied, and filter its recordings.

    Raises:
        BidsdlError: If a condition is invalid, no recording meets the conditions, or no recording can be read.
    """
    participants = read_participants(dataset)
    annotations = load_annotation_files(dataset, list(selection.annotate), selection.auto_annotate)
    entities = entity_columns(dataset.recordings)
    metadata = DatasetMetadata(
        dataset, participants, annotations, entities, dataset.recordings, events={}, failures={}, event_filters={}
    )

    # Entities come from file names. Filtering by them first avoids reading the tables of excluded recordings.
    on_entities = [condition for condition in selection.where if lookup_column(entities, condition.column)]
    metadata = _read_events(_filter_recordings(metadata, _group_by_column(metadata, on_entities)), selection)
    if metadata.failures and not metadata.events:
        raise BidsdlError(next(iter(metadata.failures.values())))
    metadata = replace(metadata, columns=name_columns(entities, metadata.events.values(), participants))
    label = [selection.label] if selection.label else []
    metadata = metadata.with_columns([*label, *(condition.column for condition in selection.where)])

    remaining = _group_by_column(metadata, [each for each in selection.where if each not in on_entities])
    used = [*remaining, *(find_column(metadata.columns, name, option("label"), metadata.tables) for name in label)]
    event_filters = {
        column: _compile_conditions(metadata, column, conditions)
        for column, conditions in remaining.items()
        if column.source == "event"
    }
    on_participants = {column: conditions for column, conditions in remaining.items() if column not in event_filters}
    metadata = _filter_recordings(metadata, on_participants)
    if not metadata.recordings:
        raise BidsdlError(
            f"No recording of {dataset.root} meets all of {join_truncated(selection.where)}. Loosen the "
            f"{option('where')} conditions."
        )

    names = {recording.name for recording in metadata.recordings}
    # A fault in a table stops only the recordings that need one of its values.
    problems = {each.name: text for column in used for each in metadata.recordings if (text := column.problem(each))}
    readable = metadata.events.keys() - problems.keys()
    metadata = replace(
        metadata,
        recordings=[recording for recording in metadata.recordings if recording.name in readable],
        failures={name: reason for name, reason in metadata.failures.items() if name in names} | problems,
        event_filters=event_filters,
    )
    _report_notes(metadata)
    return metadata


def _group_by_column(metadata: DatasetMetadata, conditions: Iterable[Condition]) -> dict[Column, list[Condition]]:
    grouped: dict[Column, list[Condition]] = defaultdict(list)
    for condition in conditions:
        column = find_column(metadata.columns, condition.column, option("where", str(condition)), metadata.tables)
        grouped[column].append(condition)
    return grouped


def _compile_conditions(metadata: DatasetMetadata, column: Column, conditions: list[Condition]) -> Test:
    by_table = metadata.values_by_table(column)
    values = set().union(*by_table)
    if column.source == "entity":
        if values == {None}:
            raise BidsdlError(
                f"{option('where', str(conditions[0]))}: no recording has a {column.name} in its name. For a column "
                f"of that name, write event_{column.name} or participant_{column.name}."
            )
        return compile_test(conditions, values, is_entity=True)
    if column.source == "event" and any(column.key not in events.columns for events in metadata.events.values()):
        values.add(None)
    return compile_test(conditions, values, is_entity=False, exact=tells_spellings_apart(column, by_table))


def _filter_recordings(metadata: DatasetMetadata, by_column: dict[Column, list[Condition]]) -> DatasetMetadata:
    kept = metadata.recordings
    for column, conditions in by_column.items():
        accepts = _compile_conditions(metadata, column, conditions)
        kept = [recording for recording in kept if accepts(column.cell(recording)) or column.problem(recording)]
    return replace(metadata, recordings=kept)


def _read_events(metadata: DatasetMetadata, selection: Selection) -> DatasetMetadata:
    def apply_annotations(sidecar: Sidecar) -> Sidecar:
        for file in metadata.annotations:
            sidecar = file.apply_to(sidecar)
        return sidecar

    failures = metadata.dataset.fetch_sidecars(metadata.recordings)
    tables = {}
    for recording in metadata.recordings:
        if recording.name in failures:
            continue
        try:
            check_identity(recording)
            tables[recording.name] = read_all_events(recording, apply_annotations, selection.named_values)
        except StorageError:
            raise
        except BidsdlError as error:
            failures[recording.name] = str(error)
    joined = {name: join_markers(keep_codes_apart(events)) for name, events in unify_spellings(tables).items()}
    return replace(metadata, events=joined, failures=failures)


def _report_notes(metadata: DatasetMetadata) -> None:
    """Tell the user how the tables were interpreted, and which annotation files were applied."""
    notes = GroupedWarnings()
    for recording in metadata.recordings:
        for note in metadata.events[recording.name].notes:
            notes.add(note, recording.name)
    for sentence in notes.sentences():
        notify(sentence)
    if n_untimed := sum(metadata.events[recording.name].untimed for recording in metadata.recordings):
        warn(f"Skipped {pluralize(n_untimed, 'event')} with no onset.")

    read_all_tables = len(metadata.events) == len(metadata.dataset.whole.recordings)
    for file in metadata.annotations:
        if file.title:
            notify(f"Using the {file.title}; {option('auto_annotate', False)} turns it off.")
        elif read_all_tables:
            _warn_about_unused_entries(metadata, file)


def _warn_about_unused_entries(metadata: DatasetMetadata, file: AnnotationFile) -> None:
    """Warn about the columns and values in an annotation file that the dataset lacks. They may be misspelled."""
    rows = [entity_cells(recording) for recording in metadata.dataset.recordings]
    rows += [
        row for each in metadata.events.values() for event in each.events for row in event.members or [event.cells]
    ]
    keys = {column.key for column in metadata.columns if column.source != "participant"}
    for column, entry in file.sidecar.items():
        hed = entry.get("hed")
        if column not in keys:
            # By convention, definitions are listed under a key that is not a column.
            if "definition/" not in str(hed).casefold():
                warn(f'{file.path} describes "{column}", which is neither an event column nor an entity here.')
            continue
        listed = {value: value for value, text in hed.items() if text} if isinstance(hed, dict) else {}
        listed |= {value: value for value in listed_values(entry)}
        present = {row[column] for row in rows if column in row}
        if unused := listed.keys() - {cells.level(listed, cell) for cell in present}:
            warn(
                f"{file.path} tags values that do not occur in {column}: {join_truncated(sorted(unused))}. "
                f"{suggest_choices(min(unused), sorted(present))}"
            )

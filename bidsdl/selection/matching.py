"""Matches a selection against the events of each recording, and labels the matches."""

from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from bidsdl.bids.dataset import Recording
from bidsdl.bids.events import Events
from bidsdl.core.formatting import GroupedWarnings, join_truncated, pluralize
from bidsdl.core.hints import option
from bidsdl.core.timeline import complement
from bidsdl.errors import BidsdlError, RecordingError, notify, warn
from bidsdl.selection.columns import Column, find_column
from bidsdl.selection.criteria import Selection
from bidsdl.selection.extents import Extents
from bidsdl.selection.metadata import DatasetMetadata
from bidsdl.selection.segments import Extent, LabeledMatch, RecordingMatches

if TYPE_CHECKING:
    from bidsdl.hed.annotator import RecordingAnnotations
    from bidsdl.selection.dataset_hed import DatasetHed

# Stores save these reasons, so their text must not change.
UNLABELLED = "events or recordings with no value for the label"
UNTIMED = "events with no onset"
STRAY_OFFSETS = "Offset groups with no Onset"


@dataclass
class DatasetMatches:
    """The result of matching a selection against a dataset."""

    by_recording: dict[str, RecordingMatches] = field(default_factory=dict)
    """The matches of each recording that has any, by recording name."""
    failures: dict[str, str] = field(default_factory=dict)
    """The error message of each recording that failed, by recording name."""
    dropped: Counter[str] = field(default_factory=Counter)
    """How much was dropped, by reason."""


class _Hit(NamedTuple):
    """A match that has not been filtered or labeled yet."""

    event: int | None
    """The event's index, or None for the whole recording."""
    extents: tuple[Extent, ...]


def match_dataset(
    metadata: DatasetMetadata, selection: Selection, hed: "DatasetHed | None", locked: bool
) -> DatasetMatches:
    """Match a selection against every recording.

    Args:
        metadata: The recordings and their events.
        selection: What to select.
        hed: The dataset's HED, or None if the selection has no query.
        locked: Whether epochs are locked to events. If so, it does not matter how long a match lasts.

    Raises:
        BidsdlError: If a query is misspelled or matches nothing.
    """
    matcher = _Matcher(metadata, selection, hed, locked)
    result = DatasetMatches(failures=dict(metadata.failures), dropped=matcher.dropped)
    for recording in metadata.recordings:
        try:
            matches = matcher.match_recording(recording)
        except RecordingError as error:
            result.failures[recording.name] = str(error)
            continue
        if matches.matches and matches.during != ():
            result.by_recording[recording.name] = matches

    queries = [query for _, query in selection.hed]
    if selection.during:
        queries.append(selection.during)
    unmatched = [query for query in queries if query not in matcher.matched_queries]
    # The matches may be in the recordings that failed, so their error is the more useful one.
    if result.failures and (unmatched or not result.by_recording):
        raise BidsdlError(next(iter(result.failures.values())))
    if hed:
        hed.validate_queries(queries, unmatched)

    for sentence in matcher.warnings.sentences():
        warn(sentence)
    if n_stray := result.dropped[STRAY_OFFSETS]:
        warn(f"Skipped {pluralize(n_stray, 'Offset')} with no Onset.")
    if empty := _find_unexpectedly_empty(metadata.recordings, result):
        notify(
            f"Nothing is selected in {pluralize(len(empty), 'recording')} ({join_truncated(empty, 2)}), unlike in the "
            "same task and run of other subjects. If that is unexpected, compare their events tables."
        )
    return result


def _find_unexpectedly_empty(recordings: list[Recording], matches: DatasetMatches) -> list[str]:
    """Return the recordings that have no match although the corresponding recording of another subject has one."""

    def entities_without_subject(recording: Recording) -> frozenset[tuple[str, str]]:
        return frozenset((key, value) for key, value in recording.entities.items() if key != "subject")

    with_matches = {entities_without_subject(each) for each in recordings if each.name in matches.by_recording}
    accounted_for = matches.by_recording.keys() | matches.failures.keys()
    return [
        recording.name
        for recording in recordings
        if recording.name not in accounted_for and entities_without_subject(recording) in with_matches
    ]


class _Matcher:
    """Matches one recording at a time, and accumulates the drop counts and warnings of all of them."""

    def __init__(self, metadata: DatasetMetadata, selection: Selection, hed: "DatasetHed | None", locked: bool) -> None:
        self._metadata = metadata
        self._selection = selection
        self._hed = hed
        self._locked = locked
        self._label_column: Column | None = None
        if selection.label or not selection.hed:
            self._label_column = find_column(metadata.columns, selection.label or "task", option("label"))
        labels_by_event = self._label_column is not None and self._label_column.source == "event"
        self._uses_event_columns = bool(metadata.event_filters) or labels_by_event
        self.dropped: Counter[str] = Counter()
        self.matched_queries: set[str] = set()
        self.warnings = GroupedWarnings()

    def match_recording(self, recording: Recording) -> RecordingMatches:
        events, selection = self._metadata.events[recording.name], self._selection
        annotations = self._hed.annotate(recording) if self._hed else None
        extents = Extents(events, annotations.events if annotations else [], use_durations=selection.extent != "next")
        self.dropped += Counter({UNTIMED: events.untimed, STRAY_OFFSETS: extents.n_stray_offsets})

        matches = []
        for label, query in selection.hed:
            hits = self._search(query, events, annotations, extents, by_event=self._uses_event_columns or self._locked)
            matches += self._filter_and_label(hits, label, recording)
        if not selection.hed:
            matches = self._filter_and_label(self._select_everything(events, extents), "", recording)

        during = None
        if selection.during is not None:
            hits = self._search(selection.during, events, annotations, extents, by_event=False)
            during = tuple(extent for hit in hits for extent in hit.extents)

        if matches:
            used = set(during or ())
            if not self._locked:
                used.update(extent for match in matches for extent in match.extents)
            self._check_extents(used, extents, events, recording)
        return RecordingMatches(tuple(matches), during)

    def _select_everything(self, events: Events, extents: Extents) -> list[_Hit]:
        """Return the hits of a selection without a query: every event, or else the whole recording."""
        if self._uses_event_columns:
            return [_Hit(index, (extents.event_extent(index),)) for index in range(len(events.events))]
        return [_Hit(None, (Extent(0, events.timeline.length),))]

    def _filter_and_label(self, hits: list[_Hit], query_label: str, recording: Recording) -> list[LabeledMatch]:
        """Apply the filters on event columns, and label each hit from the label column or else with `query_label`."""
        events = self._metadata.events[recording.name].events
        matches = []
        for hit in hits:
            cells = {} if hit.event is None else events[hit.event].cells
            if self._uses_event_columns and (hit.event is None or not self._metadata.passes_event_filters(cells)):
                continue
            label = self._metadata.cell(self._label_column, recording, cells) if self._label_column else query_label
            if label:
                matches.append(LabeledMatch(label, hit.extents, hit.event, cells))
            else:
                self.dropped[UNLABELLED] += 1
        return matches

    def _search(
        self, text: str, events: Events, annotations: "RecordingAnnotations | None", extents: Extents, by_event: bool
    ) -> list[_Hit]:
        """Return the hits of a query. A recording that matches as a whole is a single hit, unless `by_event` is set."""
        assert self._hed is not None and annotations is not None  # noqa: PT018
        query, length = self._hed.query(text), events.timeline.length
        event_matches = [
            query.match(elements, partial(extents.group_extent, index))
            for index, elements in enumerate(annotations.events)
        ]
        hits = [
            _Hit(index, match.extents or (extents.event_extent(index),))
            for index, match in enumerate(event_matches)
            if match
        ]

        recording_match = query.match(annotations.whole_recording, lambda element: None)
        matches_whole_recording = recording_match is not None and recording_match.by_tag
        if matches_whole_recording and not by_event:
            # Every event has the recording's tags, so an event that does not match has a tag that the query negates.
            excluded = [
                (extent.start, extent.stop)
                for index, elements in enumerate(annotations.events)
                if not event_matches[index]
                for extent in extents.all_extents(index, elements)
            ]
            remaining = tuple(Extent(*span) for span in complement(excluded, length))
            hits = [_Hit(None, remaining)] if remaining else []
        elif matches_whole_recording and not hits:
            hits = [_Hit(None, (Extent(0, length),))]

        if hits or matches_whole_recording:
            self.matched_queries.add(text)
        return hits

    def _check_extents(self, used: set[Extent], extents: Extents, events: Events, recording: Recording) -> None:
        """Warn if the selection relies on an unclosed `Onset`, and raise if it relies on implausible durations."""
        for anchor in sorted({extents.never_closed[extent] for extent in used & extents.never_closed.keys()}):
            message = f"An Onset of {anchor} is never closed, so it runs to the next discontinuity or the end"
            self.warnings.add(message, recording.name)
        if self._selection.extent is None and used & extents.from_durations and events.durations_look_wrong:
            raise BidsdlError(
                f"{events.path}: most durations run past later events, and some far past the recording's end at "
                f"{events.timeline.length:g} s. They may be samples or ms, not seconds. Use {option('extent', 'next')} "
                f"to make each event last until the next one, or {option('extent', 'duration')} to keep them as given."
            )

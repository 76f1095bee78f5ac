"""Matches a selection against the events of each recording, and labels the matches."""

from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from bidsdl.bids.dataset import Recording
from bidsdl.bids.events.markers import MARKER_COLUMNS, is_status
from bidsdl.bids.events.recording_events import Event, Events
from bidsdl.core.formatting import GroupedWarnings, join_truncated, pluralize
from bidsdl.core.hints import option
from bidsdl.core.text import normalize_name
from bidsdl.errors import BidsdlError, RecordingError, notify, warn
from bidsdl.selection.columns import Column, find_column
from bidsdl.selection.criteria import Selection
from bidsdl.selection.extents import Extents
from bidsdl.selection.metadata import DatasetMetadata
from bidsdl.selection.no_match import NoMatchError
from bidsdl.selection.segments import WHOLE_RECORDING, Extent, Hit, LabeledMatch, RecordingMatches

if TYPE_CHECKING:
    from bidsdl.selection.dataset_hed import DatasetHed
    from bidsdl.selection.search import RecordingSearch

# Stores save these reasons, so their text must not change.
UNLABELLED = "events or recordings with no value for the label"
UNTIMED = "events with no onset"
STRAY_OFFSETS = "Offset groups with no Onset"
STATUS = "markers of the amplifier's status"

_ABSURD_LENGTHS = 10
"""An event that lasts for this many lengths of its recording has a duration in another unit."""


@dataclass
class DatasetMatches:
    """The result of matching a selection against a dataset."""

    by_recording: dict[str, RecordingMatches] = field(default_factory=dict)
    """The matches of each recording that has any, by recording name."""
    failures: dict[str, str] = field(default_factory=dict)
    """The error message of each recording that failed, by recording name."""
    dropped: Counter[str] = field(default_factory=Counter)
    """How much was dropped, by reason."""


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

    queries = selection.queries
    unmatched = [query for query in queries if query not in matcher.matched_queries]
    # The matches may be in the recordings that failed, so their error is the more useful one.
    if result.failures and (unmatched or not result.by_recording):
        raise NoMatchError(next(iter(result.failures.values())), unmatched)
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
        self._named_values = {normalize_name(value) for _, value in selection.named_values}
        self.dropped: Counter[str] = Counter()
        self.matched_queries: set[str] = set()
        self.warnings = GroupedWarnings()

    def match_recording(self, recording: Recording) -> RecordingMatches:
        events, selection = self._metadata.events[recording.name], self._selection
        extents, search = self._prepare(recording, events)
        if events.untimed or extents.n_stray_offsets:
            self.dropped += Counter({UNTIMED: events.untimed, STRAY_OFFSETS: extents.n_stray_offsets})

        matches = []
        for label, query in selection.hed:
            hits = self._search(query, search, by_event=self._uses_event_columns or self._locked)
            matches += self._filter_and_label(hits, label, recording)
        if not selection.hed:
            matches = self._filter_and_label(self._select_everything(events, extents), "", recording)

        during = None
        if selection.during is not None:
            hits = self._search(selection.during, search, by_event=False)
            during = tuple(extent for hit in hits for extent in hit.extents)

        if matches:
            used = set(during or ())
            depends_on_onsets = (used | {extent for match in matches for extent in match.extents}) - {WHOLE_RECORDING}
            if events.problem and depends_on_onsets:
                raise RecordingError(events.problem)
            if not self._locked:
                used.update(extent for match in matches for extent in match.extents)
            self._check_extents(used, extents, events, recording)
        return RecordingMatches(tuple(matches), during)

    def _prepare(self, recording: Recording, events: Events) -> tuple[Extents, "RecordingSearch | None"]:
        use_durations = self._selection.extent != "next"
        if self._hed is None:
            return Extents(events, [], use_durations), None
        # Importing hedtools is slow, so selections without a query skip it.
        from bidsdl.selection.search import RecordingSearch

        annotations = self._hed.annotate(recording)
        extents = Extents(events, annotations.events, use_durations)
        return extents, RecordingSearch(events, annotations, extents)

    def _search(self, text: str, search: "RecordingSearch | None", by_event: bool) -> list[Hit]:
        assert self._hed is not None and search is not None  # noqa: PT018
        query = self._hed.query(text)
        hits = search.find(query, by_event)
        if hits or search.matches_recording(query):
            self.matched_queries.add(text)
        return hits

    def _select_everything(self, events: Events, extents: Extents) -> list[Hit]:
        """Return the hits of a selection without a query: every event, or else the whole recording."""
        if self._uses_event_columns:
            return [Hit(index, (extents.event_extent(index),)) for index in range(len(events.events))]
        return [Hit(None, (WHOLE_RECORDING,))]

    def _filter_and_label(self, hits: list[Hit], query_label: str, recording: Recording) -> list[LabeledMatch]:
        """Apply the filters on event columns, and label each hit from the label column or else with `query_label`."""
        events = self._metadata.events[recording.name].events
        matches = []
        for hit in hits:
            cells = {} if hit.event is None else events[hit.event].cells
            if self._uses_event_columns and (hit.event is None or not self._metadata.passes_event_filters(cells)):
                continue
            label = self._metadata.cell(self._label_column, recording, cells) if self._label_column else query_label
            if not label:
                self.dropped[UNLABELLED] += 1
            elif hit.event is not None and self._is_unwanted_status(events[hit.event], label):
                self.dropped[STATUS] += 1
            else:
                matches.append(LabeledMatch(label, hit.extents, hit.event, cells))
        return matches

    def _is_unwanted_status(self, event: Event, label: str) -> bool:
        """Return whether an event or its label is an amplifier's status that neither a query nor a condition names."""
        if event.status and not self._selection.hed:
            return True
        column = self._label_column
        is_marker_name = column is not None and column.source == "event" and column.key in MARKER_COLUMNS
        return is_marker_name and is_status(label) and normalize_name(label) not in self._named_values

    def _check_extents(self, used: set[Extent], extents: Extents, events: Events, recording: Recording) -> None:
        """Warn if the selection relies on an unclosed `Onset`, and raise if it relies on implausible durations."""
        for anchor in sorted({extents.never_closed[extent] for extent in used & extents.never_closed.keys()}):
            message = f"An Onset of {anchor} is never closed, so it runs to the next discontinuity or the end"
            self.warnings.add(message, recording.name)
        from_durations = used & extents.from_durations
        if self._selection.extent is not None or not from_durations:
            return
        # One such duration is enough to give its label to the whole rest of the recording.
        is_absurd = any(
            extent.stop - extent.start > _ABSURD_LENGTHS * events.timeline.length
            and extent.start < events.events[-1].onset
            for extent in from_durations
        )
        if is_absurd or events.durations_look_wrong:
            raise BidsdlError(
                f"{events.path}: durations run past later events, and some far past the recording's end at "
                f"{events.timeline.length:g} s. They may be samples or ms, not seconds. Use {option('extent', 'next')} "
                f"to make each event last until the next one, or {option('extent', 'duration')} to keep them as given."
            )

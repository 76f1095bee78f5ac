"""Matches a selection against the recordings of a survey."""

from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from bidsdl.bids.dataset import Recording
from bidsdl.bids.events import Events
from bidsdl.core.formatting import GroupedWarnings, join_truncated, pluralize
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

UNLABELLED = "events or recordings with no value for the label"
UNTIMED = "events with no onset"
STRAY_OFFSETS = "Offset groups with no Onset"

Picks = list[tuple[int | None, tuple[Extent, ...]]]
"""Each picked event's number, or None for the whole recording, with its extents."""


@dataclass
class DatasetMatches:
    by_recording: dict[str, RecordingMatches] = field(default_factory=dict)
    """By recording, for those in which something matched."""
    failures: dict[str, str] = field(default_factory=dict)
    dropped: Counter[str] = field(default_factory=Counter)


def match_dataset(
    metadata: DatasetMetadata, selection: Selection, hed: "DatasetHed | None", locked: bool
) -> DatasetMatches:
    """Match every recording. `locked` says that epochs are locked to events, so that extents' ends do not matter."""
    matcher = _Matcher(metadata, selection, hed, locked)
    dataset_matches = matcher.dataset_matches
    for recording in metadata.recordings:
        try:
            matches = matcher.match_recording(recording)
        except RecordingError as error:
            dataset_matches.failures[recording.name] = str(error)
            continue
        if matches.matches and matches.during != ():
            dataset_matches.by_recording[recording.name] = matches

    queries = [query for _, query in selection.hed] + ([selection.during] if selection.during else [])
    unmatched = [query for query in queries if query not in matcher.matched]
    if dataset_matches.failures and (unmatched or not dataset_matches.by_recording):
        raise BidsdlError(next(iter(dataset_matches.failures.values())))
    if hed:
        hed.check(queries, unmatched)
    for sentence in matcher.remarks.sentences():
        warn(sentence)
    if stray := dataset_matches.dropped[STRAY_OFFSETS]:
        warn(f"Skipped {pluralize(stray, 'Offset')} with no Onset.")
    if odd := _odd_ones_out(metadata.recordings, dataset_matches):
        notify(
            f"Nothing is selected in {pluralize(len(odd), 'recording')} ({join_truncated(odd, 2)}), unlike in the same task and "
            "run of other subjects. If that is a surprise, compare their events tables."
        )
    return dataset_matches


def _odd_ones_out(recordings: list[Recording], dataset_matches: DatasetMatches) -> list[str]:
    """Return the recordings that gave nothing where their like did: a table may be empty, or lack a column."""

    def kind(recording: Recording) -> frozenset[tuple[str, str]]:
        return frozenset(pair for pair in recording.entities.items() if pair[0] != "subject")

    giving = {kind(recording) for recording in recordings if recording.name in dataset_matches.by_recording}
    told = dataset_matches.by_recording.keys() | dataset_matches.failures.keys()
    return [recording.name for recording in recordings if recording.name not in told and kind(recording) in giving]


class _Matcher:
    def __init__(self, metadata: DatasetMetadata, selection: Selection, hed: "DatasetHed | None", locked: bool) -> None:
        self._metadata, self._selection, self._hed, self._locked = metadata, selection, hed, locked
        self._label: Column | None = None
        if selection.label or not selection.hed:
            self._label = find_column(metadata.columns, selection.label or "task", "--label")
        self._by_event = bool(metadata.event_tests) or (self._label is not None and self._label.source == "event")
        self.dataset_matches = DatasetMatches(failures=dict(metadata.failures))
        self.matched: set[str] = set()
        self.remarks = GroupedWarnings()

    def match_recording(self, recording: Recording) -> RecordingMatches:
        events, selection = self._metadata.events[recording.name], self._selection
        annotated = self._hed.annotate(recording) if self._hed else None
        extents = Extents(events, annotated.events if annotated else [], selection.extent != "next")
        self.dataset_matches.dropped += {UNTIMED: events.untimed, STRAY_OFFSETS: extents.stray_offsets}

        by_event = self._by_event or self._locked
        picked = [(label, self._search(query, events, annotated, extents, by_event)) for label, query in selection.hed]
        if not selection.hed:
            each: Picks = [(number, (extents.of_event(number),)) for number in range(len(events.events))]
            picked = [("", each if self._by_event else [(None, (Extent(0, events.timeline.length),))])]
        matches = []
        for label, picks in picked:
            for number, lasting in picks:
                cells = {} if number is None else events.events[number].cells
                if self._by_event and (number is None or not self._metadata.passes(cells)):
                    continue
                if given := self._metadata.cell(self._label, recording, cells) if self._label else label:
                    matches.append(LabeledMatch(given, lasting, number, cells))
                else:
                    self.dataset_matches.dropped[UNLABELLED] += 1

        during = None
        if selection.during is not None:
            picks = self._search(selection.during, events, annotated, extents, by_event=False)
            during = tuple(extent for _, lasting in picks for extent in lasting)
        used = set(during or ()) | {extent for match in matches for extent in match.extents if not self._locked}
        self._check(used if matches else set(), extents, events, recording)
        return RecordingMatches(tuple(matches), during)

    def _search(
        self, text: str, events: Events, annotated: "RecordingAnnotations | None", extents: Extents, by_event: bool
    ) -> Picks:
        """Return what a query picks. Unless `by_event`, a recording that matches as a whole is one pick."""
        assert self._hed is not None and annotated is not None  # noqa: PT018
        query = self._hed.query(text)
        hits = [query.match(items, partial(extents.of_group, n)) for n, items in enumerate(annotated.events)]
        picks: Picks = [(n, match.extents or (extents.of_event(n),)) for n, match in enumerate(hits) if match]
        whole = query.match(annotated.whole, lambda item: None)
        if whole and whole.by_tag and not by_event:
            # Every event has the recording's tags, so one that does not match has what the query negates.
            against = [
                extent
                for n, items in enumerate(annotated.events)
                if not hits[n]
                for extent in extents.of_items(n, items)
            ]
            left = complement(((extent.start, extent.stop) for extent in against), events.timeline.length)
            picks = [(None, tuple(Extent(*span) for span in left))] if left else []
        elif whole and whole.by_tag and not picks:
            picks = [(None, (Extent(0, events.timeline.length),))]
        if picks or (whole and whole.by_tag):
            self.matched.add(text)
        return picks

    def _check(self, used: set[Extent], extents: Extents, events: Events, recording: Recording) -> None:
        for anchor in sorted({extents.never_closed[extent] for extent in used & extents.never_closed.keys()}):
            remark = f"An Onset of {anchor} is never closed, so it runs to the next discontinuity or the end"
            self.remarks.add(remark, recording.name)
        if self._selection.extent is None and used & extents.durations_used and events.durations_look_wrong:
            raise BidsdlError(
                f"{events.path}: most durations run past later events, and some far past the recording's end at "
                f"{events.timeline.length:g} s. They may be samples or ms, not seconds. Use --extent next to make "
                "each event last until the next one, or --extent duration to believe them."
            )

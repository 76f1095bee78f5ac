"""Computes which epochs each recording will produce, without loading signal data."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from statistics import median
from typing import Any, cast

from bidsdl.bids.dataset import Dataset, Recording
from bidsdl.bids.signals.signal_file import read_header
from bidsdl.core import cells
from bidsdl.core.conditions import Condition
from bidsdl.core.formatting import format_drop_counts, join_truncated, pluralize
from bidsdl.core.hints import command, option, options
from bidsdl.core.timeline import Timeline
from bidsdl.errors import BidsdlError, RecordingError, suppress_messages
from bidsdl.planning.request import Request, SelectionOptions
from bidsdl.planning.sleep_stages import match_stages, with_stage_durations
from bidsdl.preprocess.steps.resample import Resample
from bidsdl.selection import advice
from bidsdl.selection.alternatives import explain_no_match
from bidsdl.selection.columns import lookup_column
from bidsdl.selection.criteria import Selection
from bidsdl.selection.cutting import CLOCK_JITTER, TOO_SHORT, EpochPositions, place_epochs
from bidsdl.selection.inference import InferredTag
from bidsdl.selection.matching import STATUS, UNLABELLED, DatasetMatches, match_dataset
from bidsdl.selection.metadata import DatasetMetadata, read_metadata
from bidsdl.selection.no_match import NoMatchError
from bidsdl.selection.segments import RecordingMatches, Segment


@dataclass(frozen=True)
class RecordingPlan:
    """The matches and the epoch positions of one recording."""

    recording: Recording
    matches: RecordingMatches
    timeline: Timeline
    rate: float
    """The sampling rate of the epochs, in Hz."""
    epoch_positions: EpochPositions


@dataclass(frozen=True)
class Plan:
    """The epochs that a request will produce from a dataset."""

    request: Request
    metadata: DatasetMetadata
    recordings: list[RecordingPlan]
    """The recordings in which the selection matched."""
    failures: dict[str, str]
    """The error message of each recording that could not be planned, by recording name."""
    dropped: Counter[str]
    """What was dropped during matching, by reason. Later drops are counted in each recording's `epoch_positions`."""

    @property
    def segments(self) -> list[Segment]:
        """The segments of all recordings."""
        return [segment for planned in self.recordings for segment in planned.epoch_positions.segments]

    @property
    def labels(self) -> list[str]:
        """The class names, in the order of the queries. Labels that come from a column are sorted."""
        selection = self.request.selection
        if selection.hed and not selection.label:
            return list(dict.fromkeys(label for label, _ in selection.hed))
        return sorted({segment.label for segment in self.segments}, key=cells.natural)

    def narrowed_command(self, conditions: list[str]) -> str:
        """Spell the `convert` command of this plan with further `where` conditions, all of them on one column."""
        added, columns = Condition.parse(conditions[0]), self.metadata.columns
        # Several `=` conditions on one column accept any of their values, so the earlier ones have to go.
        earlier = [
            str(condition)
            for condition in self.request.selection.where
            if added.operator != "=" or lookup_column(columns, condition.column) != lookup_column(columns, added.column)
        ]
        given = {name: value for name, value in self.request.options.items() if value is not None and value is not True}
        return command("convert", self.metadata.dataset.url, **given | {"where": earlier + conditions})

    def why_no_epochs(self) -> str:
        """Return the error message for a plan that has no epochs."""
        dropped = sum((planned.epoch_positions.dropped for planned in self.recordings), Counter[str]())
        segments = self.segments
        if segments and dropped[TOO_SHORT] == len(segments):
            return _explain_short_segments(segments, self.request)
        return (
            f"The selection leaves no epoch. Dropped: {reasons(dropped)}. "
            f"`{command('select', self.metadata.dataset.url)}` with the same options lists the segments."
        )


def reasons(dropped: Counter[str]) -> str:
    """Format drop counts as one phrase for a message."""
    return "; ".join(format_drop_counts(dropped)) or "nothing"


def make_plan(dataset: Dataset, request: Request, kept_tags: Sequence[InferredTag] = ()) -> Plan:
    """Read a dataset's sidecars and plan its epochs. Raises `BidsdlError` if the selection matches nothing."""
    return plan_from_metadata(read_metadata(dataset, request.selection), request, kept_tags)


def plan_from_metadata(metadata: DatasetMetadata, request: Request, kept_tags: Sequence[InferredTag] = ()) -> Plan:
    """Plan the epochs of a dataset whose sidecars have already been read.

    `kept_tags` are the inferred tags of a store that is growing.
    """
    epochs = request.pipeline.epochs
    selection, metadata, dataset_matches = _match(metadata, request, kept_tags)
    request = replace(request, selection=selection)
    failures = dataset_matches.failures

    planned = []
    for recording in metadata.recordings:
        matches = dataset_matches.by_recording.get(recording.name)
        if matches is None:
            continue
        timeline = metadata.events[recording.name].timeline
        try:
            sfreq = _output_sfreq(recording, request)
            epoch_positions = place_epochs(matches, timeline, epochs, sfreq)
        except RecordingError as error:
            failures[recording.name] = str(error) if recording.name in str(error) else f"{recording.name}: {error}"
            continue
        if epoch_positions.segments or epoch_positions.dropped:
            planned.append(RecordingPlan(recording, matches, timeline, sfreq, epoch_positions))

    if not planned:
        first_failure = next(iter(failures.values()), None)
        raise BidsdlError(first_failure or _explain_empty_selection(metadata, request, dataset_matches))
    return Plan(request, metadata, planned, failures, +dataset_matches.dropped)


def _match(
    metadata: DatasetMetadata, request: Request, kept_tags: Sequence[InferredTag]
) -> tuple[Selection, DatasetMetadata, DatasetMatches]:
    """Match the request's selection. Return it as the pipeline has completed it, and what it was matched against."""
    selection, locked = request.selection, request.pipeline.epochs.window is not None
    if request.scores_sleep:
        metadata = with_stage_durations(metadata, selection)

    def match(selection: Selection) -> tuple[DatasetMetadata, DatasetMatches]:
        if not selection.uses_hed:
            return metadata, match_dataset(metadata, selection, None, locked)
        # Importing hedtools is slow, so selections without a query skip it.
        from bidsdl.selection.fallback import match_with_inference

        return match_with_inference(metadata, selection, locked, kept_tags)

    try:
        if request.scores_sleep and not (selection.hed or selection.label):
            selection, result = match_stages(metadata, selection, match)
            return selection, *result
        return selection, *match(selection)
    except NoMatchError as error:
        raise BidsdlError(explain_no_match(error, metadata, selection, _make_epoch_check(metadata.dataset))) from None


def _make_epoch_check(dataset: Dataset) -> Callable[[dict[str, Any]], bool]:
    """Return a function that tells whether a conversion with some options would have epochs."""
    read = lru_cache(maxsize=1)(partial(read_metadata, dataset))

    def gives_epochs(options: dict[str, Any]) -> bool:
        try:
            with suppress_messages():
                request = Request.from_options(cast(SelectionOptions, options))
                metadata = read(request.selection)
                plan = plan_from_metadata(metadata, request)
        except BidsdlError:
            return False
        return any(each.epoch_positions.count or None in each.epoch_positions.starts for each in plan.recordings)

    return gives_epochs


def _output_sfreq(recording: Recording, request: Request) -> float:
    if resample := request.pipeline.find(Resample):
        return resample.rate
    return recording.stated("SamplingFrequency") or read_header(recording).rate


def _explain_short_segments(segments: list[Segment], request: Request) -> str:
    epochs = request.pipeline.epochs
    typical = median(segment.stop - segment.onset for segment in segments)
    usable = _round_down(typical + CLOCK_JITTER)

    fixes = []
    has_durations = any("duration" in segment.cells for segment in segments)
    if typical < 1 and has_durations and request.selection.extent != "next":
        fixes.append(f"{option('extent', 'next')} to make each event last until the next one")
    if usable:
        settings = ["epochs.trim=0"]
        if usable < epochs.length:
            settings.append(f"epochs.length={usable:g}")
        fixes.append(option("set", settings))
    lead = f"Use {', or '.join(fixes)}, or lock" if fixes else "Lock"

    digits = 2 if typical < 10 else 5
    return (
        f"All {pluralize(len(segments), 'segment')} ({typical:.{digits}g} s or so) are too short for a "
        f"{epochs.length:g} s epoch after trimming {epochs.trim:g} s from each end.\n"
        f"{lead} epochs to events with {options(tmin=0, tmax=usable or 1)}."
    )


def _round_down(seconds: float) -> float:
    """Round down to whole seconds, or to tenths for less than a second."""
    return int(seconds) or int(seconds * 10) / 10


def _explain_empty_selection(metadata: DatasetMetadata, request: Request, dataset_matches: DatasetMatches) -> str:
    selection, root = request.selection, metadata.dataset.root
    matches = [match for each in dataset_matches.by_recording.values() for match in each.matches]
    if matches and request.pipeline.epochs.window and all(match.event is None for match in matches):
        cause = (
            f"Epochs cannot be locked to events, because the selection picks whole recordings of {root}. Select "
            f"events with {option('hed')}, or with {option('where')} or {option('label')} on an event column. "
            f"For consecutive epochs, leave out {option('tmin')} and {option('tmax')}."
        )
    elif not matches and dataset_matches.dropped[STATUS]:
        cause = (
            f"All that is selected in {root} is labeled with an amplifier's status, which is no class. Choose another "
            f"column with {option('label')}, or ask for the status by name with {option('where', 'COLUMN=VALUE')}."
        )
    elif not matches and dataset_matches.dropped[UNLABELLED]:
        cause = (
            f"Nothing that is selected in {root} has a value for {selection.label or 'task'}. "
            f"Choose another column with {option('label')}."
        )
    else:
        criteria = [option("hed", query) for _, query in selection.hed]
        criteria += [option("where", str(condition)) for condition in selection.where]
        if selection.during:
            criteria.append(option("during", selection.during))
        cause = f"No time in {root} meets all of: {join_truncated(criteria)}. Loosen the selection."
    return "\n".join([cause, *advice.format_column_values(metadata)])

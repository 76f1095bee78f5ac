"""Works out from sidecars alone which epochs each recording will give."""

from collections import Counter
from dataclasses import dataclass
from statistics import median

from bidsdl.bids.dataset import Dataset, Recording
from bidsdl.bids.signals import open_signal
from bidsdl.core import cells
from bidsdl.core.formatting import format_drop_counts, join_truncated, pluralize
from bidsdl.core.timeline import Timeline
from bidsdl.errors import BidsdlError, RecordingError
from bidsdl.planning.request import Request
from bidsdl.preprocess.steps.resample import Resample
from bidsdl.selection import advice
from bidsdl.selection.cutting import CLOCK_JITTER, TOO_SHORT, EpochPositions, place_epochs
from bidsdl.selection.matching import UNLABELLED, DatasetMatches, match_dataset
from bidsdl.selection.metadata import DatasetMetadata, read_metadata
from bidsdl.selection.segments import RecordingMatches


@dataclass(frozen=True)
class RecordingPlan:
    recording: Recording
    matches: RecordingMatches
    timeline: Timeline
    rate: float
    """Of its epochs."""
    epoch_positions: EpochPositions


@dataclass(frozen=True)
class Plan:
    request: Request
    metadata: DatasetMetadata
    recordings: list[RecordingPlan]
    """Those in which the selection matched."""
    failures: dict[str, str]
    dropped: Counter[str]
    """What was dropped while matching. Each recording's cuts count the rest."""

    @property
    def labels(self) -> list[str]:
        """In the order of their class numbers: that of the queries, or else sorted."""
        selection = self.request.selection
        if selection.hed and not selection.label:
            return list(dict.fromkeys(label for label, _ in selection.hed))
        return sorted(
            {s.label for planned in self.recordings for s in planned.epoch_positions.segments}, key=cells.natural
        )

    def why_no_epochs(self) -> str:
        epochs = self.request.pipeline.epochs
        dropped = sum((planned.epoch_positions.dropped for planned in self.recordings), Counter[str]())
        segments = [segment for planned in self.recordings for segment in planned.epoch_positions.segments]
        if segments and dropped[TOO_SHORT] == len(segments):
            typical = median(segment.stop - segment.onset for segment in segments)
            seconds = _round_down(typical + CLOCK_JITTER)
            ways = []
            if self.request.selection.extent != "next" and any("duration" in segment.cells for segment in segments):
                ways += ["--extent next to make each event last until the next one"] * (typical < 1)
            if seconds:
                ways += ["--set epochs.trim=0" + f" --set epochs.length={seconds:g}" * (seconds < epochs.length)]
            return (
                f"All {pluralize(len(segments), 'segment')} ({typical:.{2 if typical < 10 else 5}g} s or so) are too "
                f"short for a {epochs.length:g} s epoch after trimming {epochs.trim:g} s from each end.\n"
                + (f"Use {', or '.join(ways)}, or lock" if ways else "Lock")
                + f" epochs to events with --tmin 0 --tmax {seconds or 1:g}."
            )
        return f"The selection leaves no epoch. Dropped: {reasons(dropped)}. `bidsdl select` lists the segments."


def reasons(dropped: Counter[str]) -> str:
    return "; ".join(format_drop_counts(dropped)) or "nothing"


def _round_down(seconds: float) -> float:
    return int(seconds) or int(seconds * 10) / 10


def make_plan(dataset: Dataset, request: Request) -> Plan:
    return plan_from(read_metadata(dataset, request.selection), request)


def plan_from(metadata: DatasetMetadata, request: Request) -> Plan:
    hed = None
    if request.selection.uses_hed:
        from bidsdl.selection.dataset_hed import DatasetHed

        hed = DatasetHed(metadata, request.selection)
    epochs = request.pipeline.epochs
    dataset_matches = match_dataset(metadata, request.selection, hed, locked=epochs.window is not None)
    planned = []
    for recording in metadata.recordings:
        if matches := dataset_matches.by_recording.get(recording.name):
            timeline = metadata.events[recording.name].timeline
            try:
                rate = _rate(recording, request)
                epoch_positions = place_epochs(matches, timeline, epochs, rate)
            except RecordingError as error:
                named = recording.name in str(error)
                dataset_matches.failures[recording.name] = str(error) if named else f"{recording.name}: {error}"
                continue
            if epoch_positions.segments or epoch_positions.dropped:
                planned.append(RecordingPlan(recording, matches, timeline, rate, epoch_positions))
    if not planned:
        raise BidsdlError(
            next(iter(dataset_matches.failures.values()), None) or _why_nothing(metadata, request, dataset_matches)
        )
    return Plan(request, metadata, planned, dataset_matches.failures, +dataset_matches.dropped)


def _rate(recording: Recording, request: Request) -> float:
    resample = request.pipeline.find(Resample)
    return resample.rate if resample else recording.stated("SamplingFrequency") or open_signal(recording).rate


def _why_nothing(metadata: DatasetMetadata, request: Request, dataset_matches: DatasetMatches) -> str:
    selection, root = request.selection, metadata.dataset.root
    matches = [match for matches in dataset_matches.by_recording.values() for match in matches.matches]
    if matches and request.pipeline.epochs.window and all(match.event is None for match in matches):
        cause = (
            f"Epochs are to be locked to events, but the selection picks whole recordings of {root}. Pick events "
            "with --hed, or with --where or --label on an event column; or tile, without --tmin and --tmax."
        )
    elif not matches and dataset_matches.dropped[UNLABELLED]:
        cause = f"Nothing that is selected in {root} has a value for {selection.label or 'task'}. Use another --label."
    else:
        parts = [f"--hed {query}" for _, query in selection.hed] + [f"--where {each}" for each in selection.where]
        parts += [f"--during {selection.during}"] * bool(selection.during)
        cause = f"No time in {root} meets all of: {join_truncated(parts)}. Loosen the selection."
    return "\n".join([cause, *advice.columns_and_values(metadata)])

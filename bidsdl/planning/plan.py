"""Works out from sidecars alone which epochs each recording will give."""

from collections import Counter
from dataclasses import dataclass
from statistics import median

from bidsdl.bids.dataset import Dataset, Recording
from bidsdl.bids.signals import open_signal
from bidsdl.core import cells
from bidsdl.core.formatting import counted, listing, losses
from bidsdl.core.timeline import Timeline
from bidsdl.errors import BidsdlError, RecordingError
from bidsdl.planning.request import Request
from bidsdl.preprocess.steps.filters import Resample
from bidsdl.selection import advice
from bidsdl.selection.cutting import CLOCK_JITTER, TOO_SHORT, Cuts, cut
from bidsdl.selection.matching import UNLABELLED, Matches, match
from bidsdl.selection.segments import Claims
from bidsdl.selection.survey import Survey, survey


@dataclass(frozen=True)
class Planned:
    recording: Recording
    claims: Claims
    timeline: Timeline
    rate: float
    """Of its epochs."""
    cuts: Cuts


@dataclass(frozen=True)
class Plan:
    request: Request
    survey: Survey
    recordings: list[Planned]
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
        return sorted({s.label for planned in self.recordings for s in planned.cuts.segments}, key=cells.natural)

    def why_no_epochs(self) -> str:
        epochs = self.request.pipeline.epochs
        dropped = sum((planned.cuts.dropped for planned in self.recordings), Counter[str]())
        segments = [segment for planned in self.recordings for segment in planned.cuts.segments]
        if segments and dropped[TOO_SHORT] == len(segments):
            typical = median(segment.stop - segment.onset for segment in segments)
            seconds = _round_down(typical + CLOCK_JITTER)
            ways = []
            if self.request.selection.extent != "next" and any("duration" in segment.cells for segment in segments):
                ways += ["--extent next to make each event last until the next one"] * (typical < 1)
            if seconds:
                ways += ["--set epochs.trim=0" + f" --set epochs.length={seconds:g}" * (seconds < epochs.length)]
            return (
                f"All {counted(len(segments), 'segment')} ({typical:.{2 if typical < 10 else 5}g} s or so) are too "
                f"short for a {epochs.length:g} s epoch after trimming {epochs.trim:g} s from each end.\n"
                + (f"Use {', or '.join(ways)}, or lock" if ways else "Lock")
                + f" epochs to events with --tmin 0 --tmax {seconds or 1:g}."
            )
        return f"The selection leaves no epoch. Dropped: {reasons(dropped)}. `bidsdl select` lists the segments."


def reasons(dropped: Counter[str]) -> str:
    return "; ".join(losses(dropped)) or "nothing"


def _round_down(seconds: float) -> float:
    return int(seconds) or int(seconds * 10) / 10


def make_plan(dataset: Dataset, request: Request) -> Plan:
    return plan_from(survey(dataset, request.selection), request)


def plan_from(found: Survey, request: Request) -> Plan:
    hed = None
    if request.selection.uses_hed:
        from bidsdl.selection.dataset_hed import DatasetHed

        hed = DatasetHed(found, request.selection)
    epochs = request.pipeline.epochs
    matches = match(found, request.selection, hed, locked=epochs.window is not None)
    planned = []
    for recording in found.recordings:
        if claims := matches.claims.get(recording.name):
            timeline = found.events[recording.name].timeline
            try:
                rate = _rate(recording, request)
                cuts = cut(claims, timeline, epochs, rate)
            except RecordingError as error:
                named = recording.name in str(error)
                matches.failures[recording.name] = str(error) if named else f"{recording.name}: {error}"
                continue
            if cuts.segments or cuts.dropped:
                planned.append(Planned(recording, claims, timeline, rate, cuts))
    if not planned:
        raise BidsdlError(next(iter(matches.failures.values()), None) or _why_nothing(found, request, matches))
    return Plan(request, found, planned, matches.failures, +matches.dropped)


def _rate(recording: Recording, request: Request) -> float:
    resample = request.pipeline.find(Resample)
    return resample.rate if resample else recording.stated("SamplingFrequency") or open_signal(recording).rate


def _why_nothing(found: Survey, request: Request, matches: Matches) -> str:
    selection, root = request.selection, found.dataset.root
    claims = [claim for claims in matches.claims.values() for claim in claims.claims]
    if claims and request.pipeline.epochs.window and all(claim.event is None for claim in claims):
        cause = (
            f"Epochs are to be locked to events, but the selection picks whole recordings of {root}. Pick events "
            "with --hed, or with --where or --label on an event column; or tile, without --tmin and --tmax."
        )
    elif not claims and matches.dropped[UNLABELLED]:
        cause = f"Nothing that is selected in {root} has a value for {selection.label or 'task'}. Use another --label."
    else:
        parts = [f"--hed {query}" for _, query in selection.hed] + [f"--where {each}" for each in selection.where]
        parts += [f"--during {selection.during}"] * bool(selection.during)
        cause = f"No time in {root} meets all of: {listing(parts)}. Loosen the selection."
    return "\n".join([cause, *advice.columns_and_values(found)])

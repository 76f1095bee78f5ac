"""Suggests a `bidsdl convert` shell command for a dataset, by planning likely commands until one works."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from bidsdl.bids.dataset import Recording
from bidsdl.bids.signals.files import signal_files
from bidsdl.bids.signals.signal_file import read_header
from bidsdl.core import hints
from bidsdl.core.arguments import as_list
from bidsdl.core.formatting import pluralize
from bidsdl.errors import BidsdlError, StorageError, suppress_messages
from bidsdl.planning.label_columns import Evidence, LabelColumn, find_group_column, rank_event_columns
from bidsdl.planning.output_spec import resolve_output_spec
from bidsdl.planning.plan import Plan, make_plan, plan_from_metadata
from bidsdl.planning.request import Request, SelectionOptions
from bidsdl.selection.columns import entity_cells
from bidsdl.selection.criteria import Selection
from bidsdl.selection.metadata import DatasetMetadata

_MAX_LABEL_COLUMNS = 3
_MAX_EXCLUSIONS = 10
_MIN_BLOCK_SECONDS = 10
_MIN_TRIALS_PER_RECORDING = 10


@dataclass(frozen=True)
class Suggestion:
    """The options of a conversion, and what planning it showed."""

    options: SelectionOptions
    problem: str | None = None
    """What must be fixed before the conversion runs without failures."""
    adaptation: str = ""
    """How the default pipeline is adapted to the dataset's cap."""
    excluded: dict[str, str] = field(default_factory=dict)
    """The error message of each recording that the options leave out because it would fail."""

    def command(self, url: str, where: Sequence[str] = ()) -> str:
        """Return the shell command, for Python callers too. `where` picks the part of the dataset that was planned."""
        with hints.command_line():
            return hints.command("convert", url, **_with_conditions(self.options, where))


@dataclass(frozen=True)
class _Outcome:
    """What a conversion would do, as far as can be told without reading samples."""

    converted: list[Recording]
    failures: dict[str, str]
    fails_by_selection: bool
    """Whether another selection might avoid some of the failures."""
    adaptation: str


def suggest_conversion(
    metadata: DatasetMetadata, selection: Selection, report: dict[str, Any], check_signals: bool = True
) -> Suggestion:
    """Return the most useful conversion that can be planned.

    Args:
        metadata: The metadata of the whole dataset.
        selection: The annotation files and schemas that were given to `inspect`.
        report: What `inspect` counted.
        check_signals: Whether the signal files must have content. If not, a link to one is enough, as in a clone.
    """
    base: SelectionOptions = {}
    if selection.annotate:
        base["annotate"] = list(selection.annotate)
    if not selection.auto_annotate:
        base["auto_annotate"] = False
    if selection.schemas:
        base["schema"] = list(selection.schemas)

    problem = None
    for candidate in _candidates(metadata, report):
        try:
            with suppress_messages():
                return _exclude_failures(metadata, {**base, **candidate}, check_signals)
        except StorageError:
            raise
        except BidsdlError as error:
            problem = str(error)
    return Suggestion(base, problem)


def _candidates(metadata: DatasetMetadata, report: dict[str, Any]) -> Iterator[SelectionOptions]:
    """Yield selections in order of preference. The last ones take whole recordings, and fit any dataset."""
    durations_look_wrong = any(events.durations_look_wrong for events in metadata.events.values())
    extent: SelectionOptions = {"extent": "next"} if durations_look_wrong else {}
    has_durations = any((event.duration or 0) >= 1 for events in metadata.events.values() for event in events.events)
    tags = report["tags"].keys() | report["inferred_tags"].keys()
    eye_tags = [tag for tag in ("Eyes-open", "Eyes-closed") if tag in tags]
    if sum(tag.startswith("Sleep-stage-") for tag in tags) >= 2:
        yield {"pipeline": "sleep"}
    if len(eye_tags) == 2:
        eyes: SelectionOptions = {"hed": ["open=Eyes-open", "closed=Eyes-closed"], **extent}
        yield eyes
        yield {**eyes, "set": ["epochs.trim=0"]}

    columns = rank_event_columns(metadata, report["event_values"])[:_MAX_LABEL_COLUMNS]
    for column in columns:
        if column.evidence != Evidence.ITEMS:
            yield from _label_by_events(column, extent, has_durations)

    whole: SelectionOptions = {"label": "subject"} if "n/a" in report["tasks"] else {}
    if len(report["tasks"]) == 1:
        # With one task, labelling by task would give a single class.
        if group := find_group_column(report["participant_columns"]):
            whole = {"label": group}
        else:
            for column in columns:
                if column.evidence == Evidence.ITEMS:
                    yield from _label_by_events(column, extent, has_durations)
        if len(eye_tags) == 1:
            yield {"hed": eye_tags, **whole, **extent}
    yield whole
    yield {**whole, "set": ["epochs.trim=0", "epochs.length=1"]}


def _label_by_events(column: LabelColumn, extent: SelectionOptions, has_durations: bool) -> Iterator[SelectionOptions]:
    """Yield consecutive epochs if the column's events are long blocks, and locked epochs if there are many trials."""
    label: SelectionOptions = {"where": list(column.where)} if column.where else {}
    label["label"] = column.name
    entries = column.values.values()
    n_events = sum(entry["events"] for entry in entries)
    n_recordings = max(entry["recordings"] for entry in entries)
    if column.holds_sleep_stages:
        yield {**label, "pipeline": "sleep"}
    blocks = [entry["events"] for entry in entries if entry["seconds"] >= _MIN_BLOCK_SECONDS * entry["events"]]
    # A code that comes once and has no duration is more often the start of the recording than a condition.
    may_be_blocks = has_durations or column.evidence < Evidence.CODES or n_events >= 2 * len(entries) * n_recordings
    if may_be_blocks and len(blocks) >= 2 and 3 * sum(blocks) >= 2 * n_events:
        yield {**label, **extent}
    if n_events >= _MIN_TRIALS_PER_RECORDING * n_recordings:
        yield {**label, "tmin": 0, "tmax": 1}


def _exclude_failures(metadata: DatasetMetadata, options: SelectionOptions, check_signals: bool) -> Suggestion:
    """Add conditions that leave out the recordings that would fail, if a few conditions can do that.

    Raises:
        BidsdlError: If the options give no epochs, or make too many recordings fail.
    """
    excluded: dict[str, str] = {}
    exclusions: list[str] = []
    while True:
        # The conditions change which cap is the most common, so the options are planned again with them.
        attempt = _with_conditions(options, exclusions)
        outcome = _predict(metadata, attempt)
        unreadable = _find_unreadable_signals(outcome.converted, check_signals)
        failures = outcome.failures | unreadable
        if not failures:
            return Suggestion(attempt, None, outcome.adaptation, excluded)

        kept = [recording for recording in outcome.converted if recording.name not in failures]
        failing = [recording for recording in metadata.dataset.recordings if recording.name in failures]
        more = _separating_conditions(failing, kept, _MAX_EXCLUSIONS - len(exclusions)) if kept else None
        if not more:
            problem = f"{pluralize(len(failures), 'recording')} would fail. {next(iter(failures.values()))}"
            if outcome.fails_by_selection:
                raise BidsdlError(problem)
            return Suggestion(attempt, problem, outcome.adaptation, excluded)
        exclusions += more
        excluded |= failures


def _with_conditions(options: SelectionOptions, conditions: Sequence[str]) -> SelectionOptions:
    return {**options, "where": [*as_list(options.get("where")), *conditions]} if conditions else options


def _predict(metadata: DatasetMetadata, options: SelectionOptions) -> _Outcome:
    request = Request.from_options(options)
    plan = make_plan(metadata.dataset, request) if "where" in options else plan_from_metadata(metadata, request)
    with_epochs = [
        planned
        for planned in plan.recordings
        if planned.epoch_positions.count or None in planned.epoch_positions.starts
    ]
    if not with_epochs:
        raise BidsdlError(plan.why_no_epochs())
    if "hed" in options and (empty := _find_empty_label(plan)):
        raise BidsdlError(f"No epoch is left for {empty}.")

    failures, adaptation, left_out = dict(plan.failures), "", set()
    # Without channels.tsv, only the signal file tells the cap. A missing signal file is reported as such.
    if known_caps := [each for each in with_epochs if _has_known_cap(each.recording)]:
        spec = resolve_output_spec(known_caps, request.pipeline, need_signals=False)
        failures |= spec.failures
        adaptation, left_out = spec.adaptation, set(spec.left_out)
    recordings = (planned.recording for planned in with_epochs)
    converted = [each for each in recordings if each.name not in failures and each.name not in left_out]
    return _Outcome(converted, failures, len(plan.failures) > len(plan.metadata.failures), adaptation)


def _find_empty_label(plan: Plan) -> str | None:
    """Return a class that gets no epochs, or None. A segment of unknown length counts as having some."""
    empty = set(plan.labels)
    for positions in (planned.epoch_positions for planned in plan.recordings):
        pairs = zip(positions.segments, positions.starts, strict=True)
        empty -= {segment.label for segment, starts in pairs if starts is None or len(starts)}
        if not empty:
            return None
    return min(empty)


def _has_known_cap(recording: Recording) -> bool:
    if recording.nearest("channels.tsv"):
        return True
    return recording.signal is not None and (recording.mirror is not None or recording.signal.exists())


def _find_unreadable_signals(recordings: list[Recording], check_content: bool) -> dict[str, str]:
    """Return an error message for each recording whose signal files are missing or of a kind that cannot be read.

    Opening a file can take a second, so local files are opened only until one of each format has proved readable.
    """
    errors = {}
    readable_formats = set()
    for recording in recordings:
        if recording.signal and not check_content:
            continue
        try:
            main = next(iter(signal_files(recording)))
            if recording.mirror is None and main.suffix not in readable_formats:
                read_header(recording)
                readable_formats.add(main.suffix)
        except BidsdlError as error:
            errors[recording.name] = str(error)
    return errors


def _separating_conditions(failing: list[Recording], kept: list[Recording], limit: int) -> list[str] | None:
    """Return `!=` conditions on entities that exclude every failing recording and no kept one.

    Returns None if that takes more than `limit` conditions.
    """
    needed = {cell for recording in kept for cell in entity_cells(recording).items()}
    names_by_cell: dict[tuple[str, str], set[str]] = defaultdict(set)
    for recording in failing:
        for cell in entity_cells(recording).items():
            if cell not in needed:
                names_by_cell[cell].add(recording.name)

    remaining = {recording.name for recording in failing}
    conditions: list[str] = []
    while remaining:
        if len(conditions) == limit:
            return None
        best = max(names_by_cell, key=lambda cell: len(names_by_cell[cell] & remaining))
        remaining -= names_by_cell[best]
        conditions.append("!=".join(best))
    return conditions

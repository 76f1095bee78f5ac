"""Suggests a `bidsdl convert` shell command for a dataset, by planning likely commands until one works."""

import shlex
from collections.abc import Iterator
from typing import Any

from bidsdl.bids.events import MARKER_COLUMNS
from bidsdl.bids.signal_files import signal_files
from bidsdl.core.formatting import pluralize
from bidsdl.errors import BidsdlError, suppress_messages
from bidsdl.planning.output_spec import resolve_output_spec
from bidsdl.planning.plan import RecordingPlan, plan_from_metadata
from bidsdl.planning.request import Request, SelectionOptions
from bidsdl.selection.criteria import Selection
from bidsdl.selection.metadata import DatasetMetadata

_MAX_CLASSES = 20
_MAX_LABEL_COLUMNS = 3
_MAX_EXCLUDED_RECORDINGS = 10
_MIN_BLOCK_SECONDS = 10
_MIN_TRIALS_PER_RECORDING = 10


def suggest_command(metadata: DatasetMetadata, selection: Selection, report: dict[str, Any]) -> dict[str, str | None]:
    """Return the `command` and `problem` entries of the report of `inspect`.

    `problem` says what must be fixed before the command can run without failures. It is None if nothing must.
    """
    base: SelectionOptions = {
        "annotate": list(selection.annotate),
        "auto_annotate": selection.auto_annotate,
        "schema": list(selection.schemas),
    }
    problem = None
    for candidate in _candidate_selections(metadata, report):
        for pipeline in ("resting", "own-channels"):
            try:
                with suppress_messages():
                    return _try_options(metadata, {**base, **candidate, "pipeline": pipeline})
            except BidsdlError as error:
                problem = str(error)
    return {"command": _format_command(metadata, {**base, "pipeline": "own-channels"}), "problem": problem}


def _candidate_selections(metadata: DatasetMetadata, report: dict[str, Any]) -> Iterator[SelectionOptions]:
    """Yield selections in order of preference: open and closed eyes, event columns, and whole recordings."""
    durations_look_wrong = any(events.durations_look_wrong for events in metadata.events.values())
    extent: SelectionOptions = {"extent": "next"} if durations_look_wrong else {}

    eye_tags = [tag for tag in ("Eyes-open", "Eyes-closed") if tag in report["tags"]]
    if len(eye_tags) == 2:
        yield {"hed": ["open=Eyes-open", "closed=Eyes-closed"], **extent}
    elif eye_tags:
        yield {"hed": eye_tags, **extent}

    columns = report["event_values"]
    ranked = [name for name in dict.fromkeys([*MARKER_COLUMNS, *columns]) if name in columns]
    label_columns = [name for name in ranked if 2 <= len(columns[name]) <= _MAX_CLASSES]
    for column in label_columns[:_MAX_LABEL_COLUMNS]:
        counts = columns[column].values()
        if all(count["seconds"] >= _MIN_BLOCK_SECONDS * count["events"] for count in counts):
            yield {"label": column, **extent}
        if sum(count["events"] for count in counts) >= _MIN_TRIALS_PER_RECORDING * len(metadata.recordings):
            yield {"label": column, "tmin": 0, "tmax": 1}

    all_have_task = all("task" in recording.entities for recording in metadata.recordings)
    whole_recordings: SelectionOptions = {} if all_have_task else {"label": "subject"}
    yield whole_recordings
    yield {**whole_recordings, "set": ["epochs.trim=0", "epochs.length=1"]}


def _try_options(metadata: DatasetMetadata, options: SelectionOptions) -> dict[str, str | None]:
    """Plan a conversion and return its command and problem. Raises `BidsdlError` if the options do not fit."""
    request = Request.from_options(options)
    fits_any_cap = options["pipeline"] != "resting"
    plan = plan_from_metadata(metadata, request)
    with_epochs = [
        planned
        for planned in plan.recordings
        if planned.epoch_positions.count or None in planned.epoch_positions.starts
    ]
    if not with_epochs:
        raise BidsdlError(plan.why_no_epochs())

    failures = dict(plan.failures)
    # Without channels.tsv or a signal file the cap is unknown, and only the pipeline for any cap is safe.
    known_caps = [each for each in with_epochs if each.recording.nearest("channels.tsv") or each.recording.signal]
    if known_caps or not fits_any_cap:
        spec = resolve_output_spec(known_caps or with_epochs, request.pipeline, need_signals=False)
        if spec.failures and not fits_any_cap:
            raise BidsdlError(next(iter(spec.failures.values())))
        failures |= spec.failures
        if not all(channel.position for channel in spec.channels):
            # A bad channel without a position cannot be interpolated.
            options = {**options, "skip": ["bad_channels"]}
    failures |= _find_missing_signals(with_epochs)

    any_converts = any(planned.recording.name not in failures for planned in with_epochs)
    if any_converts and len(failures) <= _MAX_EXCLUDED_RECORDINGS:
        options = {**options, "where": [f"recording!={name}" for name in failures]}
        return {"command": _format_command(metadata, options), "problem": None}
    problem = f"{pluralize(len(failures), 'recording')} would fail. {next(iter(failures.values()))}"
    return {"command": _format_command(metadata, options), "problem": problem}


def _find_missing_signals(recordings: list[RecordingPlan]) -> dict[str, str]:
    """Return an error message for each recording whose signal files are missing, by recording name."""
    errors = {}
    for planned in recordings:
        try:
            signal_files(planned.recording)
        except BidsdlError as error:
            errors[planned.recording.name] = str(error)
    return errors


def _format_command(metadata: DatasetMetadata, options: SelectionOptions) -> str:
    """Format options as a shell command, leaving out the defaults. Python callers get a shell command too."""
    words = ["bidsdl", "convert", metadata.dataset.url]
    for condition in metadata.dataset.conditions():
        words += ["--where", condition]
    for name, value in options.items():
        if name == "auto_annotate":
            if not value:
                words.append("--no-auto-annotate")
        elif (name, value) != ("pipeline", "resting"):
            for item in value if isinstance(value, list) else [value]:
                words += [f"--{name}", str(item)]
    return shlex.join(words)

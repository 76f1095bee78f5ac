"""Finds a `convert` command that works on a dataset, by planning the likely ones."""

import shlex
from collections.abc import Iterator
from typing import Any

from bidsdl.bids.events import MARKER_COLUMNS
from bidsdl.bids.signals import signal_files
from bidsdl.core.formatting import pluralize
from bidsdl.errors import BidsdlError, suppress_messages
from bidsdl.planning.output_spec import resolve_output_spec
from bidsdl.planning.plan import RecordingPlan, plan_from
from bidsdl.planning.request import Request, SelectionOptions
from bidsdl.selection.criteria import Selection
from bidsdl.selection.metadata import DatasetMetadata

_MAX_CLASSES = 20
_MAX_COLUMNS = 3
_MAX_LEFT_OUT = 10


def suggest_command(metadata: DatasetMetadata, selection: Selection, report: dict[str, Any]) -> dict[str, str | None]:
    """Return the command and, if something must be put right before it converts every recording, what that is."""
    base: SelectionOptions = {
        "annotate": list(selection.annotate),
        "auto_annotate": selection.auto_annotate,
        "schema": list(selection.schemas),
    }
    problem = None
    for picking in _selections(metadata, report):
        for pipeline in ("resting", "own-channels"):
            try:
                with suppress_messages():
                    return _try(metadata, {**base, **picking, "pipeline": pipeline})
            except BidsdlError as error:
                problem = str(error)
    return {"command": _command(metadata, {**base, "pipeline": "own-channels"}), "problem": problem}


def _selections(metadata: DatasetMetadata, report: dict[str, Any]) -> Iterator[SelectionOptions]:
    """Yield selections, the most telling first."""
    states = [f"{state}=Eyes-{state}" for state in ("open", "closed") if f"Eyes-{state}" in report["tags"]]
    doubtful = any(events.durations_look_wrong for events in metadata.events.values())
    extent: SelectionOptions = {"extent": "next"} if doubtful else {}
    if states:
        yield {"hed": states if len(states) == 2 else [states[0].partition("=")[2]], **extent}
    columns = report["event_values"]
    ranked = [name for name in dict.fromkeys([*MARKER_COLUMNS, *columns]) if name in columns]
    for column in [name for name in ranked if 2 <= len(columns[name]) <= _MAX_CLASSES][:_MAX_COLUMNS]:
        values = columns[column].values()
        if all(entry["seconds"] >= 10 * entry["events"] for entry in values):
            yield {"label": column, **extent}
        if sum(entry["events"] for entry in values) >= 10 * len(metadata.recordings):
            yield {"label": column, "tmin": 0, "tmax": 1}
    whole: SelectionOptions = (
        {} if all("task" in each.entities for each in metadata.recordings) else {"label": "subject"}
    )
    yield whole
    yield {**whole, "set": ["epochs.trim=0", "epochs.length=1"]}


def _try(metadata: DatasetMetadata, options: SelectionOptions) -> dict[str, str | None]:
    request, for_any_cap = Request.from_options(options), options["pipeline"] != "resting"
    plan = plan_from(metadata, request)
    busy = [
        planned
        for planned in plan.recordings
        if planned.epoch_positions.count or None in planned.epoch_positions.starts
    ]
    if not busy:
        raise BidsdlError(plan.why_no_epochs())
    failures = dict(plan.failures)
    # Without channels.tsv or a signal file, nothing is known of the cap, and the pipeline for any cap is the safe one.
    known = [planned for planned in busy if planned.recording.nearest("channels.tsv") or planned.recording.signal]
    if known or not for_any_cap:
        shape = resolve_output_spec(known or busy, request.pipeline, need_signals=False)
        if shape.failures and not for_any_cap:
            raise BidsdlError(next(iter(shape.failures.values())))
        failures |= shape.failures
        if not all(channel.position for channel in shape.channels):
            options = {**options, "skip": ["bad_channels"]}  # One without a position could not be filled in.
    failures |= _absent(busy)

    if len(failures) <= _MAX_LEFT_OUT and any(planned.recording.name not in failures for planned in busy):
        options = {**options, "where": [f"recording!={name}" for name in failures]}
        return {"command": _command(metadata, options), "problem": None}
    problem = f"{pluralize(len(failures), 'recording')} would fail. {next(iter(failures.values()))}"
    return {"command": _command(metadata, options), "problem": problem}


def _absent(recordings: list[RecordingPlan]) -> dict[str, str]:
    reasons = {}
    for planned in recordings:
        try:
            signal_files(planned.recording)
        except BidsdlError as error:
            reasons[planned.recording.name] = str(error)
    return reasons


def _command(metadata: DatasetMetadata, options: SelectionOptions) -> str:
    words = ["bidsdl", "convert", metadata.dataset.url]
    for name, value in options.items():
        if name == "auto_annotate":
            words += [] if value else ["--no-auto-annotate"]
        elif (name, value) != ("pipeline", "resting"):
            words += [
                word for each in (value if isinstance(value, list) else [value]) for word in (f"--{name}", str(each))
            ]
    return shlex.join(words)

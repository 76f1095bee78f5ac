"""Finds a `convert` command that works on a dataset, by planning the likely ones."""

import shlex
from collections.abc import Iterator
from typing import Any

from bidsdl.bids.events import MARKER_COLUMNS
from bidsdl.bids.signals import signal_files
from bidsdl.core.formatting import counted
from bidsdl.errors import BidsdlError, quietly
from bidsdl.planning.plan import Planned, plan_from
from bidsdl.planning.request import Request, SelectionOptions
from bidsdl.planning.shape import settle_shape
from bidsdl.selection.criteria import Selection
from bidsdl.selection.survey import Survey

_MOST_CLASSES = 20
_MOST_COLUMNS = 3
_MOST_LEFT_OUT = 10


def suggest_command(found: Survey, selection: Selection, report: dict[str, Any]) -> dict[str, str | None]:
    """Return the command and, if something must be put right before it converts every recording, what that is."""
    base: SelectionOptions = {
        "annotate": list(selection.annotate),
        "auto_annotate": selection.auto_annotate,
        "schema": list(selection.schemas),
    }
    problem = None
    for picking in _selections(found, report):
        for pipeline in ("resting", "own-channels"):
            try:
                with quietly():
                    return _try(found, {**base, **picking, "pipeline": pipeline})
            except BidsdlError as error:
                problem = str(error)
    return {"command": _command(found, {**base, "pipeline": "own-channels"}), "problem": problem}


def _selections(found: Survey, report: dict[str, Any]) -> Iterator[SelectionOptions]:
    """Yield selections, the most telling first."""
    states = [f"{state}=Eyes-{state}" for state in ("open", "closed") if f"Eyes-{state}" in report["tags"]]
    doubtful = any(events.durations_look_wrong for events in found.events.values())
    extent: SelectionOptions = {"extent": "next"} if doubtful else {}
    if states:
        yield {"hed": states if len(states) == 2 else [states[0].partition("=")[2]], **extent}
    columns = report["event_values"]
    ranked = [name for name in dict.fromkeys([*MARKER_COLUMNS, *columns]) if name in columns]
    for column in [name for name in ranked if 2 <= len(columns[name]) <= _MOST_CLASSES][:_MOST_COLUMNS]:
        values = columns[column].values()
        if all(entry["seconds"] >= 10 * entry["events"] for entry in values):
            yield {"label": column, **extent}
        if sum(entry["events"] for entry in values) >= 10 * len(found.recordings):
            yield {"label": column, "tmin": 0, "tmax": 1}
    whole: SelectionOptions = {} if all("task" in each.entities for each in found.recordings) else {"label": "subject"}
    yield whole
    yield {**whole, "set": ["epochs.trim=0", "epochs.length=1"]}


def _try(found: Survey, options: SelectionOptions) -> dict[str, str | None]:
    request, for_any_cap = Request.of(options), options["pipeline"] != "resting"
    plan = plan_from(found, request)
    busy = [planned for planned in plan.recordings if planned.cuts.count or None in planned.cuts.starts]
    if not busy:
        raise BidsdlError(plan.why_no_epochs())
    failures = dict(plan.failures)
    # Without channels.tsv or a signal file, nothing is known of the cap, and the pipeline for any cap is the safe one.
    known = [planned for planned in busy if planned.recording.nearest("channels.tsv") or planned.recording.signal]
    if known or not for_any_cap:
        shape = settle_shape(known or busy, request.pipeline, need_signals=False)
        if shape.failures and not for_any_cap:
            raise BidsdlError(next(iter(shape.failures.values())))
        failures |= shape.failures
        if not all(channel.position for channel in shape.channels):
            options = {**options, "skip": ["bad_channels"]}  # One without a position could not be filled in.
    failures |= _absent(busy)

    if len(failures) <= _MOST_LEFT_OUT and any(planned.recording.name not in failures for planned in busy):
        options = {**options, "where": [f"recording!={name}" for name in failures]}
        return {"command": _command(found, options), "problem": None}
    problem = f"{counted(len(failures), 'recording')} would fail. {next(iter(failures.values()))}"
    return {"command": _command(found, options), "problem": problem}


def _absent(recordings: list[Planned]) -> dict[str, str]:
    reasons = {}
    for planned in recordings:
        try:
            signal_files(planned.recording)
        except BidsdlError as error:
            reasons[planned.recording.name] = str(error)
    return reasons


def _command(found: Survey, options: SelectionOptions) -> str:
    words = ["bidsdl", "convert", found.dataset.url]
    for name, value in options.items():
        if name == "auto_annotate":
            words += [] if value else ["--no-auto-annotate"]
        elif (name, value) != ("pipeline", "resting"):
            words += [
                word for each in (value if isinstance(value, list) else [value]) for word in (f"--{name}", str(each))
            ]
    return shlex.join(words)

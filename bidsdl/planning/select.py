"""The `select` function, which lists the segments that a conversion would cut into epochs."""

import math
from collections import Counter
from typing import Any, Unpack

import pandas as pd

from bidsdl.bids.dataset import DatasetLike, open_dataset
from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, notify, warn
from bidsdl.planning.plan import RecordingPlan, make_plan, reasons
from bidsdl.planning.request import Request, SelectionOptions

_COLUMNS = ["recording", "subject", "label", "onset", "duration", "epochs", "session", "task", "run", "event_onset"]


def select(
    dataset: DatasetLike, *, storage_options: dict[str, Any] | None = None, **selection: Unpack[SelectionOptions]
) -> pd.DataFrame:
    """List the segments of a dataset that a selection matches, without loading signal data.

    Use this to preview a conversion: `convert` takes the same selection arguments. The signal files need not exist.

    Args:
        dataset: Path or fsspec URL of the root folder of a BIDS dataset, or an accession number such as
            `"openneuro:ds004504"`. A pybids `BIDSLayout`, an MNE-BIDS `BIDSPath` or a list of `BIDSPath` objects
            stands for just the recordings that it matches.
        storage_options: Options passed to the fsspec file system if `dataset` is a URL.
        **selection: The keyword arguments below.

    Keyword Args:
        hed: HED queries that define the classes: one query, a list of `"QUERY"` or `"LABEL=QUERY"` strings, or a
            dictionary from labels to queries. A query without a label is its own label.
        during: HED query that restricts the selection to the time that it matches.
        where: Conditions on event columns, entities or participant columns, such as `"age>10"`: one, a list, or a
            dictionary from columns to values. Several `=` conditions on one column accept any of their values.
        label: Column to take the labels from. Defaults to the labels of `hed`, or to the task if there is no query.
        extent: How long an event lasts: `"duration"` uses the `duration` column, and `"next"` extends it to the next
            event. By default durations are used, and implausible ones raise an error.
        annotate: Annotation files that add HED to the dataset, as paths or as names of bundled files.
        auto_annotate: Whether to apply the bundled annotation file if the dataset is a known one, and to infer tags
            from the dataset's own words for a query that would match nothing. Defaults to True.
        schema: Paths of HED schema files, for schema versions that are not bundled.
        tmin: Start of an event-locked epoch, in seconds relative to the event. Without `tmin` and `tmax`, the
            pipeline decides; the default one cuts segments into consecutive epochs.
        tmax: End of an event-locked epoch, in seconds relative to the event. The end is exclusive.
        baseline: Start and end of the baseline interval of an event-locked epoch, in seconds relative to the event.
        pipeline: Name of a preset pipeline, or path of a pipeline file. Defaults to `"resting"`, with its
            reference and channels adapted to the cap. `"sleep"` also takes the labels from the sleep stages.
        set: Pipeline options to override, as `"STEP.OPTION=VALUE"` strings or as a dictionary.
        skip: Names of pipeline steps to leave out.

    Returns:
        One row per segment, with the columns `recording`, `subject`, `label`, `onset`, `duration`, `epochs`,
        `session`, `task`, `run` and `event_onset`. Times are in seconds, before trimming. `epochs` is the maximum
        number of epochs that `convert` cuts from the segment; it may reject some after reading the signal.

    Raises:
        BidsdlError: If an argument is invalid, the selection matches nothing, or a recording's sidecars cannot be read.

    Examples:
        >>> segments = bidsdl.select("ds", hed={"open": "Eyes-open", "closed": "Eyes-closed"}, where="subject=01")
        >>> segments[["label", "onset", "duration", "epochs"]]
            label  onset  duration  epochs
        0    open    0.0      14.0       4
        1  closed   14.0      16.0       5
    """
    request = Request.from_options(selection)
    plan = make_plan(open_dataset(dataset, storage_options), request)
    if plan.failures:
        name, reason = next(iter(plan.failures.items()))
        raise BidsdlError(f"{reason} To leave that recording out, add {option('where', f'recording!={name}')}.")

    unknown_length = [planned.recording.name for planned in plan.recordings if None in planned.epoch_positions.starts]
    if unknown_length:
        warn(
            f"Segments that last to the end of {join_truncated(unknown_length, 2)} have the duration n/a: there is "
            "no RecordingDuration in the sidecar, and no signal file to read it from."
        )
    if dropped := sum((planned.epoch_positions.dropped for planned in plan.recordings), Counter(plan.dropped)):
        notify(f"Dropped: {reasons(dropped)}.")

    rows = [row for planned in plan.recordings for row in _segment_rows(planned)]
    epochs_dtype = "Int64" if unknown_length else "int64"
    dtypes = {"epochs": epochs_dtype, "event_onset": float, "session": "string", "run": "string"}
    return pd.DataFrame(rows, columns=_COLUMNS).astype(dtypes)


def _segment_rows(planned: RecordingPlan) -> list[dict[str, object]]:
    positions = planned.epoch_positions
    return [
        {
            **planned.recording.entities,
            "recording": planned.recording.name,
            "label": segment.label,
            "onset": round(segment.onset, 9),
            "duration": round(segment.stop - segment.onset, 9) if math.isfinite(segment.stop) else math.nan,
            "epochs": None if starts is None else len(starts),
            "event_onset": segment.event_onset,
        }
        for segment, starts in zip(positions.segments, positions.starts, strict=True)
    ]

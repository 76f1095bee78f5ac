"""`select`: the segments that a selection picks."""

import math
from collections import Counter
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from bidsdl.bids.dataset import open_dataset
from bidsdl.core.formatting import join_truncated
from bidsdl.errors import BidsdlError, notify, warn
from bidsdl.planning.plan import make_plan, reasons
from bidsdl.planning.request import Request, SelectionOptions

_COLUMNS = ["recording", "subject", "label", "onset", "duration", "epochs", "session", "task", "run", "event_onset"]


def select(
    dataset: str | Path, *, storage_options: dict[str, Any] | None = None, **selection: Unpack[SelectionOptions]
) -> pd.DataFrame:
    """Return the segments that a selection picks, from sidecars alone. Signal files need not be present.

    Args:
        dataset: The top folder of a BIDS dataset: a path or an fsspec URL.
        storage_options: For the file system of a URL.
        **selection: `hed`, `during`, `where`, `label`, `extent`, `annotate`, `auto_annotate`, `schema`, `tmin`,
            `tmax`, `baseline`, `pipeline`, `set` and `skip`, as the flags of those names.

    Returns:
        One row for each segment, untrimmed, with times in seconds. `epochs` is the most that `convert` cuts from it.
    """
    request = Request.from_options(selection)
    plan = make_plan(open_dataset(dataset, storage_options), request)
    for name, reason in plan.failures.items():
        raise BidsdlError(f"{reason} To leave that recording out, add --where 'recording!={name}'.")
    rows: list[dict[str, object]] = []
    for planned in plan.recordings:
        for segment, starts in zip(planned.epoch_positions.segments, planned.epoch_positions.starts, strict=True):
            rows.append(
                {
                    **planned.recording.entities,
                    "recording": planned.recording.name,
                    "label": segment.label,
                    "onset": round(segment.onset, 9),
                    "duration": round(segment.stop - segment.onset, 9) if math.isfinite(segment.stop) else math.nan,
                    "epochs": None if starts is None else len(starts),
                    "event_onset": segment.event_onset,
                }
            )
    if unknown := [planned.recording.name for planned in plan.recordings if None in planned.epoch_positions.starts]:
        warn(
            f"What lasts to the end of {join_truncated(unknown, 2)} is n/a: there is no RecordingDuration in the sidecar, "
            "and no signal file to read it from."
        )
    if dropped := sum((planned.epoch_positions.dropped for planned in plan.recordings), Counter(plan.dropped)):
        notify(f"Dropped: {reasons(dropped)}.")
    types = {"epochs": "Int64" if unknown else "int64", "event_onset": float, "session": "string", "run": "string"}
    return pd.DataFrame(rows, columns=_COLUMNS).astype(types)

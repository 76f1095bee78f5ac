"""Builds a store's index, which has one row per epoch, from the results of its recordings."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from bidsdl.bids.dataset import Recording
from bidsdl.conversion.results import Result
from bidsdl.conversion.splits import split_unit
from bidsdl.core import cells
from bidsdl.core.hints import option
from bidsdl.selection.columns import Column, find_column
from bidsdl.selection.metadata import DatasetMetadata
from bidsdl.store.details import Details
from bidsdl.store.manifest import SPLITS, Splits

Classes = dict[str, tuple[str, ...]]

_LEADING_COLUMNS = (
    "row",
    "recording",
    "subject",
    "session",
    "task",
    "run",
    "label",
    "segment",
    "epoch",
    "onset",
    "split",
)


def select_columns(metadata: DatasetMetadata, participant_columns: Iterable[str] | None) -> list[Column]:
    """Return the dataset's columns, without the participant columns that were not requested."""
    if participant_columns is None:
        return metadata.columns
    available = [column for column in metadata.columns if column.source == "participant"]
    requested = {find_column(available, name, option("participant_columns")) for name in participant_columns}
    return [column for column in metadata.columns if column.source != "participant" or column in requested]


def build_index(
    metadata: DatasetMetadata,
    columns: list[Column],
    results: list[tuple[Recording, Result]],
    splits: Splits,
    sfreq: float,
) -> pa.Table:
    """Return one row per epoch, in the order of `results`. An event column that has no values is left out."""
    segments = [(recording, segment) for recording, result in results for segment in result.observed.segments]
    by_segment = {
        "label": pa.array([segment.label for _, segment in segments]),
        "segment": pa.array([segment.number for _, segment in segments]),
        "split": pa.array([splits.assigned[split_unit(recording, splits.by)] for recording, _ in segments]),
    }
    for column in columns:
        values = [metadata.cell(column, recording, segment.cells) for recording, segment in segments]
        if column.source == "event" and not any(values):
            continue
        if (column.source, column.key) == ("event", "onset"):
            by_segment[column.name] = pa.array([segment.event_onset for _, segment in segments], pa.float64())
        elif column.source != "entity" and not column.has_levels and cells.are_numbers(set(values)):
            by_segment[column.name] = pa.array(map(cells.number, values), pa.float64())
        else:
            by_segment[column.name] = pa.array(values, pa.string())

    segment_of_epoch = np.repeat(np.arange(len(segments)), [len(segment.starts) for _, segment in segments])
    arrays = {name: array.take(segment_of_epoch) for name, array in by_segment.items()} | {
        "row": np.arange(len(segment_of_epoch)),
        "epoch": np.concatenate([np.arange(result.outcome.epochs) for _, result in results]),
        "onset": np.concatenate([segment.starts for _, segment in segments]) / sfreq,
        "checksum": np.concatenate([result.checksums for _, result in results]).astype(np.uint32),
    }
    return pa.table({name: arrays[name] for name in dict.fromkeys((*_LEADING_COLUMNS, *arrays))})


def build_details(metadata: DatasetMetadata, result: Result) -> Details:
    """Return the diagnostics and the event onsets of one recording, which the report shows."""
    onsets = sorted({round(event.onset, 2) for event in metadata.events[result.outcome.name].events})
    return Details(observed=result.observed, events=onsets)


def class_names(index: pa.Table, labels: list[str], previous: Classes) -> Classes:
    """Return the values of each text column, in the order that gives them their class numbers.

    Labels follow the order of `labels`, and other values are sorted naturally. When a store grows, the `previous`
    classes keep their numbers, and new values come after them.
    """
    classes = {
        name: tuple(sorted(index[name].drop_null().unique().to_pylist(), key=cells.natural))
        for name in index.column_names
        if index[name].type == pa.string()
    }
    present = set(classes["label"])
    classes["label"] = tuple(label for label in labels if label in present) + classes["label"]
    classes["split"] = SPLITS
    return {name: tuple(dict.fromkeys(previous.get(name, ()) + values)) for name, values in classes.items()}

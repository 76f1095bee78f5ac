"""Builds a store's index from its recordings' results."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from bidsdl.bids.dataset import Recording
from bidsdl.conversion.results import Result
from bidsdl.conversion.splits import split_unit
from bidsdl.core import cells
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
    """Return the dataset's columns, less the participant columns that were not asked for."""
    if participant_columns is None:
        return metadata.columns
    offered = [column for column in metadata.columns if column.source == "participant"]
    wanted = {find_column(offered, name, "--participant-columns") for name in participant_columns}
    return [column for column in metadata.columns if column.source != "participant" or column in wanted]


def build_index(
    metadata: DatasetMetadata,
    columns: list[Column],
    results: list[tuple[Recording, Result]],
    splits: Splits,
    rate: float,
) -> pa.Table:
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

    owners = np.repeat(np.arange(len(segments)), [len(segment.starts) for _, segment in segments])
    arrays = {name: array.take(owners) for name, array in by_segment.items()} | {
        "row": np.arange(len(owners)),
        "epoch": np.concatenate([np.arange(result.outcome.epochs) for _, result in results]),
        "onset": np.concatenate([segment.starts for _, segment in segments]) / rate,
        "checksum": np.concatenate([result.checksums for _, result in results]).astype(np.uint32),
    }
    return pa.table({name: arrays[name] for name in dict.fromkeys((*_LEADING_COLUMNS, *arrays))})


def build_details(metadata: DatasetMetadata, result: Result) -> Details:
    onsets = sorted({round(event.onset, 2) for event in metadata.events[result.outcome.name].events})
    return Details(observed=result.observed, events=onsets)


def class_names(index: pa.Table, labels: list[str], earlier: Classes) -> Classes:
    """Number the values of each text column, once for the whole store. The `earlier` ones keep their numbers."""
    classes = {
        name: tuple(sorted(index[name].drop_null().unique().to_pylist(), key=cells.natural))
        for name in index.column_names
        if index[name].type == pa.string()
    }
    present = set(classes["label"])
    classes |= {"label": (*(label for label in labels if label in present), *classes["label"]), "split": SPLITS}
    return {name: tuple(dict.fromkeys(earlier.get(name, ()) + values)) for name, values in classes.items()}

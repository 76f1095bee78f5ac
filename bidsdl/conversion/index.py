"""Builds a store's index, which has one row per epoch, from the results of its recordings."""

import numpy as np
import pyarrow as pa

from bidsdl.bids.dataset import Recording
from bidsdl.conversion.results import ExistingStore, Result
from bidsdl.conversion.splits import split_unit
from bidsdl.core import cells
from bidsdl.selection.column_kinds import is_code
from bidsdl.selection.columns import Column
from bidsdl.selection.metadata import DatasetMetadata
from bidsdl.store.details import Details
from bidsdl.store.manifest import SPLITS, Splits, class_name
from bidsdl.store.quality import quality_columns
from bidsdl.store.tables import INDEX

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


def build_index(
    metadata: DatasetMetadata,
    columns: list[Column],
    results: list[tuple[Recording, Result]],
    splits: Splits,
    sfreq: float,
) -> tuple[pa.Table, list[str]]:
    """Return one row per epoch, in the order of `results`, and the names of the columns that hold numeric codes.

    An event column that has no values is left out. So are the quality columns if a recording has no values for them,
    so that an older store keeps its columns when it grows.
    """
    segments = [(recording, segment) for recording, result in results for segment in result.observed.segments]
    by_segment = {
        "label": pa.array([segment.label for _, segment in segments]),
        "segment": pa.array([segment.number for _, segment in segments]),
        "split": pa.array([splits.assigned[split_unit(recording, splits.by)] for recording, _ in segments]),
    }
    recording_of_segment = np.repeat(np.arange(len(results)), [len(each.observed.segments) for _, each in results])
    coded = []
    for column in columns:
        if column.source == "event":
            values = [segment.cells.get(column.key) for _, segment in segments]
            if not any(values):
                continue
        else:
            values = [column.cell(recording) for recording, _ in results]
        if (column.source, column.key) == ("event", "onset"):
            by_segment[column.name] = pa.array([segment.event_onset for _, segment in segments], pa.float64())
            continue
        kind = metadata.kind(column, set(values))
        array = pa.array(values, pa.string()) if kind == "text" else pa.array(map(cells.number, values), pa.float64())
        by_segment[column.name] = array if column.source == "event" else array.take(recording_of_segment)
        if kind == "codes":
            coded.append(column.name)

    segment_of_epoch = np.repeat(np.arange(len(segments)), [len(segment.starts) for _, segment in segments])
    arrays = {name: array.take(segment_of_epoch) for name, array in by_segment.items()} | {
        "row": np.arange(len(segment_of_epoch)),
        "epoch": np.concatenate([np.arange(result.outcome.epochs) for _, result in results]),
        "onset": np.concatenate([segment.starts for _, segment in segments]) / sfreq,
        **_quality_arrays(columns, [result for _, result in results]),
        "checksum": np.concatenate([result.checksums for _, result in results]).astype(np.uint32),
    }
    return pa.table({name: arrays[name] for name in dict.fromkeys((*_LEADING_COLUMNS, *arrays))}), coded


def _quality_arrays(columns: list[Column], results: list[Result]) -> dict[str, np.ndarray]:
    measured = [result.observed.quality for result in results if result.observed.quality]
    if len(measured) < len(results):
        return {}
    peak, cleaned = quality_columns([column.name for column in columns])
    return {
        peak: np.concatenate([quality.peak_amplitudes for quality in measured]),
        cleaned: np.concatenate([quality.cleaned_fractions for quality in measured]),
    }


def build_details(metadata: DatasetMetadata, result: Result) -> Details:
    """Return the diagnostics and the event onsets of one recording, which the report shows."""
    onsets = sorted({round(event.onset, 2) for event in metadata.events[result.outcome.name].events})
    return Details(observed=result.observed, events=onsets)


def class_names(index: pa.Table, coded: list[str], labels: list[str], growing: ExistingStore | None) -> Classes:
    """Return the values of each text column and each `coded` one, in the order that gives them their class numbers.

    Labels follow the order of `labels`, and other values are sorted naturally. When a store grows, its classes keep
    their numbers, and new values come after them. Its columns of numbers stay classes or measurements, as they were.
    """
    previous: Classes = growing.manifest.classes if growing else {}
    if growing:
        old = growing.tables[INDEX]
        known = [
            name for name in old.column_names if old[name].type == pa.float64() and old[name].null_count < len(old)
        ]
        coded = [name for name in coded if name not in known] + [name for name in known if name in previous]
    classes = {
        name: tuple(sorted(index[name].drop_null().unique().to_pylist(), key=cells.natural))
        for name in index.column_names
        if index[name].type == pa.string()
    }
    for name in index.column_names:
        if name in coded and name not in classes:
            numbers = sorted(index[name].drop_null().unique().to_pylist())
            if all(map(is_code, numbers)):
                classes[name] = tuple(map(class_name, numbers))
    present = set(classes["label"])
    classes["label"] = tuple(label for label in labels if label in present) + classes["label"]
    classes["split"] = SPLITS
    return {name: tuple(dict.fromkeys(previous.get(name, ()) + values)) for name, values in classes.items()}

"""Converts recordings one at a time, with the code of `convert`, into a store that lasts while a run is applied to it.

Windows, folds and alignment therefore treat recordings exactly as they treat any store.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pyarrow as pa

from bidsdl.bids.dataset import Recording
from bidsdl.bids.signals.files import PortableRecording
from bidsdl.conversion.index import build_index, class_names
from bidsdl.conversion.lease import Lease
from bidsdl.conversion.results import Result, scratch_block, scratch_name
from bidsdl.conversion.task import Task
from bidsdl.errors import BidsdlError, RecordingError, StorageError
from bidsdl.fs.location import Location
from bidsdl.planning.plan import RecordingPlan
from bidsdl.prediction.recordings.sources import Scratch, Source
from bidsdl.preprocess.pipeline import Pipeline
from bidsdl.selection.columns import Column
from bidsdl.selection.metadata import DatasetMetadata
from bidsdl.store.manifest import Splits, StoredChannel, StoreMetadata
from bidsdl.store.reader import StoreReader
from bidsdl.store.samples import DTYPES
from bidsdl.store.tables import INDEX, STATISTICS
from bidsdl.store.writer import write_store

NO_LABEL = "n/a"
"""A store needs a label for every epoch."""

Converted = tuple[Recording, Result]


@dataclass(frozen=True)
class Converter:
    """Converts recordings of one cap and rate."""

    source: Source
    metadata: DatasetMetadata
    columns: list[Column]
    label_columns: dict[str, Column]
    pipeline: Pipeline
    channels: tuple[StoredChannel, ...]
    rate: float
    dtype: str
    scratch: Scratch
    lease: Lease
    """The lease on the folder that holds the samples of each recording, until `discard` is called."""

    @property
    def epoch_bytes(self) -> int:
        return DTYPES[self.dtype].itemsize * len(self.channels) * self.pipeline.epochs.n_times(self.rate)

    def convert(self, planned: RecordingPlan, key: str) -> Result:
        """Convert one recording, and save its samples under a key. An error in it is returned as a failed result."""
        try:
            portable = PortableRecording.from_recording(planned.recording)
        except RecordingError as error:
            return Result.failure(planned.recording.name, str(error))
        plan = replace(planned, recording=portable.recording)
        try:
            return Task(plan, portable, self.pipeline, key, self.lease, self.dtype, strict=True)()
        except StorageError:
            raise
        except BidsdlError as error:  # A strict task raises this for an unexpected exception.
            cause = error.__cause__
            return Result.failure(planned.recording.name, f"Unexpected {type(cause).__name__}: {cause}")

    def discard(self, converted: list[Converted]) -> None:
        self.lease.location.delete([scratch_name(result.outcome.key, "f32") for _, result in converted])

    @contextmanager
    def store(self, converted: list[Converted]) -> Iterator[StoreReader]:
        """Write a store of recordings that have epochs, and delete it after the block."""
        splits = Splits(by="run", seed=0, assigned={recording.name: "test" for recording, _ in converted})
        index, coded = build_index(self.metadata, self.columns, converted, splits, self.rate)
        index = self._with_labels(index, converted)
        metadata = StoreMetadata.model_validate(
            {
                "format": "zarr",
                "dtype": self.dtype,
                "channels": self.channels,
                "sfreq": self.rate,
                "n_times": self.pipeline.epochs.n_times(self.rate),
                "tmin": self.pipeline.epochs.tmin,
                "classes": class_names(index, coded, [], None),
                "pipeline": self.pipeline.as_dict(),
                "source": self.source.provenance,
                "splits": splits,
            }
        )
        statistics = pa.concat_tables(pa.table(result.statistics) for _, result in converted).combine_chunks()
        folder = self.scratch.folder(converted[0][0].name)
        try:
            write_store(Location(folder), metadata, {INDEX: index, STATISTICS: statistics}, self._epochs(converted))
            yield StoreReader(Location(folder))
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def _with_labels(self, index: pa.Table, converted: list[Converted]) -> pa.Table:
        constant = {
            recording.name: self.label_columns[recording.name].cell(recording) or NO_LABEL
            for recording, _ in converted
            if recording.name in self.label_columns
        }
        labels = list(map(constant.get, index["recording"].to_pylist(), index["label"].to_pylist()))
        return index.set_column(index.column_names.index("label"), "label", pa.array(labels))

    def _epochs(self, converted: list[Converted]) -> Iterator[bytes]:
        for recording, result in converted:
            epochs = scratch_block(result, self.epoch_bytes).read(self.lease.location, self.epoch_bytes)
            if epochs is None:
                raise StorageError(f"The temporary file with the epochs of {recording.name} has changed. Try again.")
            yield from epochs

"""Reads and writes the files of a run during training: metadata, weights, checkpoint and metrics."""

import io
import re
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import pandas as pd
import safetensors.torch

from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.core.tsv import as_tsv
from bidsdl.errors import BidsdlError, CorruptedRunError, warn
from bidsdl.fs.location import Location, without_partial
from bidsdl.runs.metadata import RunMetadata, read_run_metadata
from bidsdl.store.manifest import RUN, FileDigest
from bidsdl.training.checkpoint import Checkpoint, Progress, Tensors

CHECKPOINT = "checkpoint.safetensors"
METRICS = "metrics.tsv"
_STARTING_WEIGHTS = "start.safetensors"
_TENSORBOARD_EVENTS = "events.out.tfevents.bidsdl"
_WHILE_UNFINISHED = (CHECKPOINT, _STARTING_WEIGHTS)
_RUN_FILE = re.compile(
    rf"{RUN}|{CHECKPOINT}|{_STARTING_WEIGHTS}|{METRICS}|{_TENSORBOARD_EVENTS}|(model|baseline)(-fold[0-9]+)?\.safetensors"
)
_MIN_CHECKPOINT_INTERVAL = 5
_MAX_CHECKPOINT_INTERVAL = 600
_CHECKPOINT_TIME_FRACTION = 0.01
"""By default, the interval in seconds is chosen so that checkpoints take this fraction of the training time."""


class RunDirectory:
    """The directory that a run is written to, at a local path or a URL."""

    def __init__(self, location: Location, checkpoint_every: float | None, tensorboard: bool) -> None:
        if checkpoint_every is not None and not checkpoint_every >= 0:
            raise BidsdlError(f"{option('checkpoint_every')} must be 0 or more seconds, not {checkpoint_every}.")
        if tensorboard and not find_spec("tensorboard"):
            raise BidsdlError(
                f"{option('tensorboard', True)} needs the tensorboard package. "
                'Install it: pip install "bidsdl[tensorboard]".'
            )
        self.location = location
        self._checkpoint_every = checkpoint_every
        self._tensorboard = tensorboard
        self._last_checkpoint_time = time.monotonic()
        self._last_checkpoint_duration = 0.0

    def read_existing_run(self, overwrite: bool) -> RunMetadata | None:
        """Return the run to resume, or None to start a new one.

        Raises:
            BidsdlError: If the directory holds files but no run, even with `overwrite`.
        """
        names = self.location.list_nonempty()
        other_files = [name for name in names if without_partial(name) != RUN]
        if RUN not in names and other_files:
            raise BidsdlError(
                f"{self.location} holds files that are not a bidsdl run ({join_truncated(other_files, 3)}). Nothing "
                f"was changed, and {option('overwrite', True)} would not replace them either. "
                f"Set {option('output')} to a new or empty folder."
            )
        try:
            existing = read_run_metadata(self.location)
        except CorruptedRunError:
            # Other programs write a run.json too, so overwrite an unreadable one only if our metrics are beside it.
            if not (overwrite and METRICS in names):
                raise
        return None if overwrite else existing

    def start(self, metadata: RunMetadata) -> None:
        """Write the metadata of a new run, and delete the files of the previous run.

        The metadata comes first. Its new id invalidates the old checkpoint, even if the deletion is interrupted.
        """
        self.write_metadata(metadata)
        self.location.delete([name for name in self._list_run_files() if name != RUN])

    def finish(self, metadata: RunMetadata) -> None:
        """Write the final metadata, and delete the files that only resuming needs, and any partially written ones."""
        self.write_metadata(metadata)
        names = self._list_run_files()
        self.location.delete([name for name in names if name in _WHILE_UNFINISHED or name != without_partial(name)])

    def _list_run_files(self) -> list[str]:
        return [name for name in self.location.entries() if _RUN_FILE.fullmatch(without_partial(name))]

    def write_metadata(self, metadata: RunMetadata) -> None:
        self.location.write(RUN, metadata.model_dump_json(indent=1).encode())

    def write_weights(self, name: str, weights: Tensors) -> FileDigest:
        return self.write_file(name, safetensors.torch.save(weights))

    def write_file(self, name: str, content: bytes) -> FileDigest:
        self.location.write(name, content)
        return FileDigest.from_content(content)

    def write_starting_weights(self, run_id: str, weights: Tensors) -> None:
        """Keep the weights that the run is fine-tuned from, so that it can resume without its source."""
        self.location.write(_STARTING_WEIGHTS, Checkpoint(Progress(run=run_id, fold=0), weights).to_bytes())

    def read_starting_weights(self, run_id: str) -> Tensors | None:
        """Return what `write_starting_weights` kept, or None if it is missing, corrupted or of another run."""
        size = self.location.size(_STARTING_WEIGHTS)
        start = Checkpoint.from_bytes(self.location.read(_STARTING_WEIGHTS, 0, size)) if size else None
        return start.tensors if start and start.progress.run == run_id else None

    def read_checkpoint(self, run_id: str, fold_index: int) -> Checkpoint | None:
        """Return the checkpoint, or None if it is missing, is corrupted, or belongs to another run or fold."""
        size = self.location.size(CHECKPOINT)
        if size is None:
            return None
        checkpoint = Checkpoint.from_bytes(self.location.read(CHECKPOINT, 0, size + 2**20))
        if checkpoint is None:
            warn(f"{self.location.url(CHECKPOINT)} is corrupted, so that network is trained again from the start.")
            return None
        matches = checkpoint.progress.run == run_id and checkpoint.progress.fold == fold_index
        return checkpoint if matches else None

    @property
    def checkpoint_is_due(self) -> bool:
        interval = self._checkpoint_every
        if interval is None:
            interval = self._last_checkpoint_duration / _CHECKPOINT_TIME_FRACTION
            interval = min(max(interval, _MIN_CHECKPOINT_INTERVAL), _MAX_CHECKPOINT_INTERVAL)
        return time.monotonic() - self._last_checkpoint_time >= interval

    def write_checkpoint(self, make_checkpoint: Callable[[], Checkpoint]) -> None:
        """Make and write a checkpoint. The time that both take determines the default interval."""
        start = time.monotonic()
        self.location.write(CHECKPOINT, make_checkpoint().to_bytes())
        self._last_checkpoint_time = time.monotonic()
        self._last_checkpoint_duration = self._last_checkpoint_time - start

    def write_metrics(self, history: list[dict[str, Any]]) -> None:
        self.location.write(METRICS, as_tsv(pd.DataFrame(history)).encode())
        if self._tensorboard:
            self.location.write(_TENSORBOARD_EVENTS, _encode_tensorboard_events(history))


def _encode_tensorboard_events(history: list[dict[str, Any]]) -> bytes:
    """Return a whole event file. TensorBoard's own writer appends to its file, which object stores do not allow."""
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.summary.writer.record_writer import RecordWriter

    buffer = io.BytesIO()
    writer = RecordWriter(buffer)
    writer.write(Event(file_version="brain.Event:2").SerializeToString())
    for row in history:
        scalars = {name: value for name, value in row.items() if name not in ("fold", "pass")}
        values = [{"tag": f"{name}/fold{row['fold']}", "simple_value": value} for name, value in scalars.items()]
        writer.write(Event(step=row["pass"], summary={"value": values}).SerializeToString())
    return buffer.getvalue()

"""The folder that training writes into: whose it is, and its checkpoint and metrics."""

import io
import re
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import pandas as pd
import safetensors.torch

from bidsdl.core.formatting import join_truncated
from bidsdl.core.tsv import as_tsv
from bidsdl.errors import BidsdlError, CorruptedRunError, warn
from bidsdl.fs.location import Location, without_partial
from bidsdl.runs.metadata import RunMetadata, read_run_metadata
from bidsdl.store.manifest import RUN, FileDigest
from bidsdl.training.checkpoint import Checkpoint, Tensors

CHECKPOINT = "checkpoint.safetensors"
METRICS = "metrics.tsv"
_EVENTS = "events.out.tfevents.bidsdl"
_OWN = re.compile(rf"{RUN}|{CHECKPOINT}|{METRICS}|{_EVENTS}|model(-fold[0-9]+)?\.safetensors")
_MIN_SECONDS, _MAX_SECONDS = 5, 600
_SHARE_OF_TIME = 0.01
"""By default, checkpoints come as often as keeps their cost to this."""


class RunDirectory:
    def __init__(self, location: Location, every: float | None, tensorboard: bool) -> None:
        if every is not None and not every >= 0:
            raise BidsdlError(f"--checkpoint-every must be a number of seconds from 0 up, not {every}.")
        if tensorboard and not find_spec("tensorboard"):
            raise BidsdlError('--tensorboard needs that package. Install it: pip install "bidsdl[tensorboard]".')
        self.location, self._every, self._tensorboard = location, every, tensorboard
        self._saved, self._cost = time.monotonic(), 0.0

    def earlier_run(self, overwrite: bool) -> RunMetadata | None:
        """Return the run to go on with. Refuses a folder that holds someone else's files."""
        names = self.location.list_nonempty()
        strangers = [name for name in names if without_partial(name) != RUN]
        if RUN not in names and strangers:
            raise BidsdlError(
                f"{self.location} holds files that are not a bidsdl run ({join_truncated(strangers, 3)}). Nothing was "
                "touched, and --overwrite would not touch them either. Give -o a new or empty folder."
            )
        try:
            earlier = read_run_metadata(self.location)
        except CorruptedRunError:
            if not (overwrite and METRICS in names):
                raise
        return None if overwrite else earlier

    def start(self, description: RunMetadata) -> None:
        """Write a new run's description, which disowns all that an earlier run left, and then delete that."""
        self.describe(description)
        self.location.delete([name for name in self._own() if name != RUN])

    def finish(self, description: RunMetadata) -> None:
        self.describe(description)
        self.location.delete([name for name in self._own() if name == CHECKPOINT or name != without_partial(name)])

    def _own(self) -> list[str]:
        return [name for name in self.location.entries() if _OWN.fullmatch(without_partial(name))]

    def describe(self, description: RunMetadata) -> None:
        self.location.write(RUN, description.model_dump_json(indent=1).encode())

    def write_weights(self, name: str, weights: Tensors) -> FileDigest:
        self.location.write(name, content := safetensors.torch.save(weights))
        return FileDigest.from_content(content)

    def checkpoint_of(self, description: RunMetadata) -> Checkpoint | None:
        """Return the checkpoint of the network that is to be trained next, if there is one."""
        size = self.location.size(CHECKPOINT)
        if size is None:
            return None
        checkpoint = Checkpoint.decoded(self.location.read(CHECKPOINT, 0, size + 2**20))
        if checkpoint is None:
            warn(f"{self.location.url(CHECKPOINT)} is damaged, so that network's training starts again.")
            return None
        fits = (checkpoint.progress.run, checkpoint.progress.fold) == (description.id, len(description.networks))
        return checkpoint if fits else None

    @property
    def checkpoint_is_due(self) -> bool:
        usual = min(max(self._cost / _SHARE_OF_TIME, _MIN_SECONDS), _MAX_SECONDS)
        return time.monotonic() - self._saved >= (usual if self._every is None else self._every)

    def save(self, take: Callable[[], Checkpoint]) -> None:
        """Write the checkpoint that a function takes."""
        began = time.monotonic()
        self.location.write(CHECKPOINT, take().encoded())
        self._saved = time.monotonic()
        self._cost = self._saved - began

    def write_metrics(self, history: list[dict[str, Any]]) -> None:
        self.location.write(METRICS, as_tsv(pd.DataFrame(history)).encode())
        if self._tensorboard:
            self.location.write(_EVENTS, _events(history))


def _events(history: list[dict[str, Any]]) -> bytes:
    """Return a TensorBoard file. Its own writer appends to a local file, which an object store does not allow."""
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.summary.writer.record_writer import RecordWriter

    writer = RecordWriter(content := io.BytesIO())
    writer.write(Event(file_version="brain.Event:2").SerializeToString())
    for row in history:
        scalars = {name: value for name, value in row.items() if name not in ("fold", "pass")}
        values = [{"tag": f"{name}/fold{row['fold']}", "simple_value": value} for name, value in scalars.items()]
        writer.write(Event(step=row["pass"], summary={"value": values}).SerializeToString())
    return content.getvalue()

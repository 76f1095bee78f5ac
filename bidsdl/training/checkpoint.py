"""A checkpoint: the state needed to resume training, stored as one safetensors file."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import google_crc32c
import safetensors.torch
import torch
from pydantic import BaseModel

Tensors = dict[str, torch.Tensor]

_PROGRESS_KEY = "progress"
_CHECKSUM_KEY = "checksum"


class Progress(BaseModel):
    """How far the training of one network has come. The field names are part of the checkpoint format."""

    run: str
    """The id of the run."""
    fold: int
    steps: int = 0
    """The number of optimizer steps so far."""
    loader: dict[str, Any] | None = None
    """The state of the training data loader."""
    sums: list[float] = [0, 0, 0]
    """The number of epochs, the summed loss and the summed score so far in the current pass, over all ranks."""
    history: list[dict[str, int | float]] = []
    """One row of metrics for each completed pass."""


@dataclass(frozen=True)
class Checkpoint:
    """The training progress, and tensors with names of the form `group/name`."""

    progress: Progress
    tensors: Tensors

    def group(self, name: str) -> Tensors:
        """Return the tensors of one group, without the prefix in their names."""
        prefix = f"{name}/"
        return {key.removeprefix(prefix): value for key, value in self.tensors.items() if key.startswith(prefix)}

    def to_bytes(self) -> bytes:
        progress = torch.frombuffer(bytearray(self.progress.model_dump_json().encode()), dtype=torch.uint8)
        tensors = self.tensors | {_PROGRESS_KEY: progress}
        return safetensors.torch.save(tensors | {_CHECKSUM_KEY: torch.tensor(_checksum(tensors))})

    @classmethod
    def from_bytes(cls, content: bytes) -> Self | None:
        """Decode a checkpoint file. Return None if it is corrupted."""
        try:
            tensors = safetensors.torch.load(content)
            if tensors.pop(_CHECKSUM_KEY).item() != _checksum(tensors):
                return None
            progress = Progress(**json.loads(tensors.pop(_PROGRESS_KEY).numpy().tobytes()))
            return cls(progress, tensors)
        except (safetensors.SafetensorError, KeyError, ValueError, TypeError):
            return None


def copy_to_cpu(tensors: Mapping[str, torch.Tensor], prefix: str = "") -> Tensors:
    """Return contiguous CPU copies that share no memory, as safetensors requires, with `prefix` before each name."""
    return {
        prefix + name: value.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, value in tensors.items()
    }


def _checksum(tensors: Tensors) -> int:
    checksum = 0
    for name, value in sorted(tensors.items()):
        content = value.flatten().view(torch.uint8).numpy().tobytes()
        checksum = google_crc32c.extend(checksum, name.encode() + content)
    return checksum

"""A network with the scaling that it is trained with, and how it is run over a store."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import nn

from bidsdl.models.base import Inputs
from bidsdl.runs.settings import Record
from bidsdl.store.api import Store
from bidsdl.store.reader import StoreReader
from bidsdl.stream.loader import Loader, loader
from bidsdl.stream.normalization import FLAT, pooled_statistics

_MAX_AT_ONCE = 1024
_BYTES_AT_ONCE = 2**21


class Scaling(Record):
    """What is subtracted from each channel, and what it is then divided by. One value stands for all channels."""

    mean: tuple[float, ...] = (0,)
    deviation: tuple[float, ...] = (1,)
    each_epoch: bool = False

    @classmethod
    def from_store(cls, kind: str, store: StoreReader, rows: np.ndarray) -> "Scaling":
        if kind in ("none", "epoch"):
            return cls(each_epoch=kind == "epoch")
        mean, variance = pooled_statistics(store, rows)
        deviation = np.sqrt(variance if kind == "train" else variance.mean(keepdims=True))
        return cls(mean=mean if kind == "train" else (0,), deviation=np.where(deviation > FLAT, deviation, 1))


class Predictor(nn.Module):
    """Takes [batch, channel, time] in µV."""

    mean: torch.Tensor
    deviation: torch.Tensor

    def __init__(self, network: nn.Module, scaling: Scaling) -> None:
        super().__init__()
        self.network, self.each_epoch = network, scaling.each_epoch
        self.register_buffer("mean", torch.tensor(scaling.mean)[:, None].float(), persistent=False)
        self.register_buffer("deviation", torch.tensor(scaling.deviation)[:, None].float(), persistent=False)

    def scaled(self, x: torch.Tensor) -> torch.Tensor:
        x = x.to(self.mean.device)
        if not self.each_epoch:
            return (x - self.mean) / self.deviation
        x = x - x.mean(2, keepdim=True)
        return x / x.square().mean(2, keepdim=True).clamp(min=FLAT**2).sqrt()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.network(self.scaled(x))


def get_model_inputs(store: StoreReader) -> Inputs:
    channels = store.manifest.channels
    positions = tuple(channel.position if channel.type == "eeg" else None for channel in channels)
    return Inputs(
        channels=tuple(store.channels),
        sfreq=store.sfreq,
        n_times=store.n_times,
        positions=positions if any(positions) else None,
        tmin=store.manifest.tmin,
    )


def make_row_loader(store: StoreReader, rows: np.ndarray, **options: object) -> Loader:
    """Return a loader of these epochs, each with its row."""
    wanted = np.zeros(len(store), bool)
    wanted[rows] = True
    return loader(Store(store), where=wanted, target="row", **options)  # type: ignore[arg-type]


def iter_batches(store: StoreReader, rows: np.ndarray) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    """Yield the epochs of rising rows, and those rows, in batches that any network has the memory for."""
    if len(rows):
        size = min(max(_BYTES_AT_ONCE // store.manifest.epoch_bytes, 1), _MAX_AT_ONCE)
        yield from make_row_loader(store, rows, batch_size=size, world_size=1)  # type: ignore[misc]

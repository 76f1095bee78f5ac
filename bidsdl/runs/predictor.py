"""Wraps a network with its input scaling, and loads batches of epochs for it."""

from collections.abc import Iterator
from typing import Any, Self, cast

import numpy as np
import torch
from torch import nn

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError
from bidsdl.models.base import Inputs
from bidsdl.runs.settings import Record
from bidsdl.stream.loader import Loader, loader
from bidsdl.stream.mixed_loader import MixedLoader
from bidsdl.stream.normalization import FLAT, pooled_statistics
from bidsdl.stream.sources.mixed_pool import MixedPool
from bidsdl.stream.sources.opening import StoredEpochs, uniform_parts

_MAX_BATCH_SIZE = 1024
_MAX_BATCH_BYTES = 2**21


class Scaling(Record):
    """Input scaling: `(x - mean) / deviation` for each channel. A single value applies to all channels."""

    mean: tuple[float, ...] = (0,)
    deviation: tuple[float, ...] = (1,)
    each_epoch: bool = False
    """Whether to z-score each channel of each epoch instead."""

    @classmethod
    def from_store(cls, normalize: str, store: StoredEpochs, rows: np.ndarray) -> Self:
        """Compute the scaling for one of the `normalize` modes of `train`, from the given rows only."""
        if normalize in ("none", "epoch"):
            return cls(each_epoch=normalize == "epoch")
        per_channel = normalize == "train"
        if not isinstance(store, MixedPool):
            mean, variance = pooled_statistics(store, rows)
        elif per_channel:
            raise BidsdlError(
                f"{option('normalize', 'train')} scales each channel by itself, but the stores of {store.url} do not "
                f"share one cap. Use {option('normalize', 'global')}."
            )
        else:
            parts = list(uniform_parts(store, rows))
            variances = [pooled_statistics(part.source, part.rows)[1].mean() for part in parts]
            variance = np.average(variances, weights=[len(part.rows) for part in parts], keepdims=True)
        deviation = np.sqrt(variance if per_channel else variance.mean(keepdims=True))
        return cls(mean=mean if per_channel else (0,), deviation=np.where(deviation > FLAT, deviation, 1))


class Predictor(nn.Module):
    """A network with its input scaling. It takes epochs in µV, with shape [batch, channel, time]."""

    mean: torch.Tensor
    deviation: torch.Tensor

    def __init__(self, network: nn.Module, scaling: Scaling) -> None:
        super().__init__()
        self.network, self.each_epoch = network, scaling.each_epoch
        self.register_buffer("mean", torch.tensor(scaling.mean)[:, None].float(), persistent=False)
        self.register_buffer("deviation", torch.tensor(scaling.deviation)[:, None].float(), persistent=False)

    def scaled(self, x: torch.Tensor) -> torch.Tensor:
        """Return the epochs as the network sees them, on the network's device."""
        x = x.to(self.mean.device)
        if not self.each_epoch:
            return (x - self.mean) / self.deviation
        # The rounding error of a constant channel's mean would otherwise be scaled up to ±1.
        is_constant = x.amax(2, keepdim=True) == x.amin(2, keepdim=True)
        x = (x - x.mean(2, keepdim=True)).masked_fill(is_constant, 0)
        variance = x.square().mean(2, keepdim=True)
        return x / variance.masked_fill(variance <= FLAT**2, 1).sqrt()

    def forward(self, x: torch.Tensor, inputs: Inputs | None = None) -> torch.Tensor:
        """Apply the network. `inputs` describes a batch from another cap than the network was built for."""
        x = self.scaled(x)
        return self.network(x) if inputs is None else self.network(x, inputs)


def get_model_inputs(store: StoredEpochs) -> Inputs:
    """Describe the epochs of a store, so that a model can be built for them. A mixed pool gives its first store's."""
    if isinstance(store, MixedPool):
        store = store.parts[0]
    channels = store.manifest.channels
    positions = tuple(channel.position if channel.type == "eeg" else None for channel in channels)
    return Inputs(
        channels=tuple(store.channels),
        sfreq=store.sfreq,
        n_times=store.n_times,
        positions=positions if any(positions) else None,
        tmin=store.manifest.tmin,
    )


def make_row_loader(store: StoredEpochs, rows: np.ndarray, **options: object) -> Loader:
    """Return a loader that yields `(epochs, rows)` batches of the given rows."""
    mask = np.zeros(len(store), bool)
    mask[rows] = True
    return loader(store, where=mask, target="row", **options)  # type: ignore[arg-type]


def make_training_loader(store: StoredEpochs, rows: np.ndarray, **options: Any) -> Loader | MixedLoader:
    """Return a loader of shuffled `(epochs, rows)` batches. Those of a mixed pool each come from one store."""
    if isinstance(store, MixedPool):
        return MixedLoader(store, rows, **options)
    return make_row_loader(store, rows, shuffle=True, **options)


def iter_batches(store: StoredEpochs, rows: np.ndarray) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    """Yield `(epochs, rows)` batches of sorted rows, in order. The batches are small enough for any network.

    The batches of a mixed pool each come from one store, and differ in shape.
    """
    for source, own_rows, first_row in uniform_parts(store, rows) if len(rows) else ():
        batch_size = min(max(_MAX_BATCH_BYTES // source.manifest.epoch_bytes, 1), _MAX_BATCH_SIZE)
        for x, batch_rows in make_row_loader(source, own_rows, batch_size=batch_size, world_size=1):
            yield x, cast(torch.Tensor, batch_rows) + first_row

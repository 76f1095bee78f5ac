"""Gives each channel zero mean and unit variance: within an epoch, a recording, or the training split."""

from dataclasses import dataclass

import numpy as np

from bidsdl.core.formatting import suggest_choices
from bidsdl.errors import BidsdlError
from bidsdl.stream.filtering import in_split
from bidsdl.stream.source import EpochSource

KINDS = ("epoch", "recording", "train")
FLAT = 1e-6
"""A channel with a smaller standard deviation, in µV, is only centred."""


@dataclass(frozen=True)
class Normalization:
    group: np.ndarray | None = None
    """Each row's place in `mean` and `deviation`. None where every epoch is measured for itself."""
    mean: np.ndarray | None = None
    deviation: np.ndarray | None = None

    def apply(self, x: np.ndarray, rows: np.ndarray) -> None:
        """Normalise [epoch, channel, time] in place."""
        if self.group is None or self.mean is None or self.deviation is None:
            # A mean summed in float32 can be off by enough to make a flat channel look alive.
            x -= x.mean(2, keepdims=True, dtype=float).astype(np.float32)
            deviation = np.sqrt(np.einsum("ect,ect->ec", x, x) / x.shape[2])
        else:
            x -= self.mean[self.group[rows], :, None]
            deviation = self.deviation[self.group[rows]]
        x /= np.where(deviation > FLAT, deviation, 1)[:, :, None]


def normalization(store: EpochSource, kind: str, channels: list[int]) -> Normalization:
    if kind not in KINDS:
        raise BidsdlError(f'normalize cannot be "{kind}". {suggest_choices(str(kind), KINDS)}')
    if kind == "epoch":
        return Normalization()
    if kind == "train":
        group = np.zeros(len(store.index), int)
        mean, variance = (value[None] for value in pooled_statistics(store, np.flatnonzero(in_split(store, "train"))))
    else:
        group, mean, variance = store.statistics()
    return Normalization(group, mean[:, channels].astype(np.float32), np.sqrt(variance[:, channels]).astype(np.float32))


def pooled_statistics(store: EpochSource, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's mean and variance over the recordings of these rows, without reading an epoch."""
    group, mean, variance = store.statistics()
    weights = np.bincount(group[rows], minlength=len(mean)) / len(rows)
    overall = weights @ mean
    return overall, weights @ (variance + (mean - overall) ** 2)

"""Standardizes each channel to zero mean and unit variance over an epoch, a recording or the training split."""

from dataclasses import dataclass

import numpy as np

from bidsdl.core.formatting import suggest_choices
from bidsdl.errors import BidsdlError
from bidsdl.stream.filtering import in_split
from bidsdl.stream.sources.base import EpochSource

KINDS = ("none", "epoch", "recording", "train", "global")
FLAT = 1e-6
"""A channel whose standard deviation is at most this, in µV, counts as flat. It is centred but not scaled."""


@dataclass(frozen=True)
class Normalization:
    """The statistics that epochs are standardized with. Without any, each epoch is standardized with its own."""

    groups: np.ndarray | None = None
    """For each row of the source, the group whose statistics apply to it."""
    mean: np.ndarray | None = None
    """[group, channel], in µV."""
    std: np.ndarray | None = None
    """[group, channel], in µV."""

    @classmethod
    def from_source(cls, source: EpochSource, kind: str, picks: list[int]) -> "Normalization | None":
        """Return the normalization of one of the `KINDS` for the channels `picks`, or None for "none"."""
        if kind not in KINDS:
            raise BidsdlError(f'normalize cannot be "{kind}". {suggest_choices(str(kind), KINDS)}')
        if kind in ("none", "epoch"):
            return cls() if kind == "epoch" else None
        if kind in ("train", "global"):
            mean, variance = pooled_statistics(source, np.flatnonzero(in_split(source, "train")))
            if kind == "global":
                mean, variance = np.zeros_like(mean), np.full_like(variance, variance[picks].mean())
            groups, mean, variance = np.zeros(len(source), np.int8), mean[None], variance[None]
        else:
            groups, mean, variance = source.statistics()
        return cls(groups, mean[:, picks].astype(np.float32), np.sqrt(variance[:, picks]).astype(np.float32))

    def apply(self, x: np.ndarray, rows: np.ndarray) -> None:
        """Standardize the epochs `x` [epoch, channel, time] of the given rows, in place."""
        if self.groups is None or self.mean is None or self.std is None:
            # The rounding error of a mean summed in float32 is enough to lift a flat channel above `FLAT`.
            x -= x.mean(2, keepdims=True, dtype=float).astype(np.float32)
            std = np.sqrt(np.einsum("ect,ect->ec", x, x) / x.shape[2])
        else:
            x -= self.mean[self.groups[rows], :, None]
            std = self.std[self.groups[rows]]
        x /= np.where(std > FLAT, std, 1)[:, :, None]


def pooled_statistics(source: EpochSource, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's mean and variance over the recordings of the given rows, without reading any epoch.

    Each recording is weighted by the number of its epochs among `rows`.
    """
    recordings, means, variances = source.statistics()
    weights = np.bincount(recordings[rows], minlength=len(means)) / len(rows)
    pooled_mean = weights @ means
    return pooled_mean, weights @ (variances + (means - pooled_mean) ** 2)

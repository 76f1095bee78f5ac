"""Divides a recording into blocks of a few minutes, each of which is cleaned with its own statistics.

That bounds the memory, and lets thresholds follow the state of the subject, such as the stages of sleep.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bidsdl.preprocess.signal import Signal

BLOCK_SECONDS = 120
_FADE_SECONDS = 2


@dataclass(frozen=True)
class Piece:
    """The part of a continuous stretch that lies in one block. It overlaps its neighbours in the same stretch."""

    samples: slice
    fade_in: int
    fade_out: int

    def weights(self) -> np.ndarray:
        """Return the share of this piece in the result at each of its samples. The shares of neighbours add up to 1."""
        weights = np.ones(self.samples.stop - self.samples.start, np.float32)
        weights[: self.fade_in] = (np.arange(self.fade_in) + 0.5) / max(self.fade_in, 1)
        weights[::-1][: self.fade_out] = (np.arange(self.fade_out) + 0.5) / max(self.fade_out, 1)
        return weights


def usable_stretches(signal: Signal) -> list[slice]:
    """Return the continuous stretches without the segments that are marked as bad, from which nothing is learnt."""
    return signal.with_(gaps=signal.gaps + signal.bad_segments).stretches()


def split_into_blocks(stretches: Sequence[slice], rate: float) -> list[list[Piece]]:
    """Return the pieces of each block. Long stretches are divided, and short ones share a block."""
    size, overlap = BLOCK_SECONDS * rate, round(_FADE_SECONDS * rate / 2)
    blocks: list[list[Piece]] = []
    filled = size
    for stretch in stretches:
        if stretch.stop <= stretch.start:
            continue
        n_pieces = max(round((stretch.stop - stretch.start) / size), 1)
        for start, stop in pairwise(np.linspace(stretch.start, stretch.stop, n_pieces + 1).astype(int).tolist()):
            before, after = overlap * (start > stretch.start), overlap * (stop < stretch.stop)
            if filled >= size / 2:
                blocks.append([])
                filled = 0
            blocks[-1].append(Piece(slice(start - before, stop + after), 2 * before, 2 * after))
            filled += stop - start
    if len(blocks) > 1 and filled < size / 4:
        blocks[-2:] = [blocks[-2] + blocks[-1]]
    return blocks


def read_centred(data: np.ndarray, rows: Sequence[int], piece: Piece) -> np.ndarray:
    """Return a copy of these rows of a piece, without each channel's offset."""
    x = data[rows, piece.samples]
    sample = x[:, :: max(x.shape[1] // 1000, 1)]
    # The mean of the central samples ignores artifacts, as medians do, and also keeps the channels' reference exact.
    distances = np.linalg.norm(sample - np.median(sample, axis=1, keepdims=True), axis=0)
    x -= sample[:, distances <= np.median(distances)].mean(1, keepdims=True)
    return x


def fraction_of_time(mask: np.ndarray, stretches: Sequence[slice]) -> float:
    """Return the fraction of the samples in the stretches that the mask marks."""
    return int(mask.sum()) / max(sum(part.stop - part.start for part in stretches), 1)


def regularize(covariance: np.ndarray, loading: float) -> np.ndarray:
    """Add a fraction of the typical variance to the diagonal, so that data of any rank give an invertible matrix."""
    variances = np.diag(covariance)
    floor = loading * max(float(np.median(variances)), float(variances.max()) * 1e-3, 1e-6)
    return covariance.astype(float) + floor * np.eye(len(covariance))

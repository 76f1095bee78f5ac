"""Fixed, differentiable layers for covariance matrices. They need no eigendecomposition."""

import math
from collections.abc import Sequence

import torch
from torch import nn

from bidsdl.models.layers.spectra import Band, fft_frequencies

_TAPERED_FRACTION = 0.25
_FLOOR = 1e-4
"""Fraction of the mean power of all bands that is added to each band, so that a filtered-out band holds no pattern."""
_EPSILON = 1e-20


def traceless_log(matrices: torch.Tensor, min_eigenvalue: float) -> torch.Tensor:
    """Return the logarithm of positive definite matrices, [batch, n, n], minus its mean eigenvalue.

    The result does not depend on the scale of a matrix. No eigenvalue may be below `min_eigenvalue` times the trace.

    This uses only matrix products, because the gradient of an eigendecomposition is infinite at repeated eigenvalues,
    and ONNX has no such operator. The step x ← x (2 - x) squares 1 - x. So for 0 < x ≤ 1, log x is the sum of
    -log(2 - x) over all steps. A parabola in place of each term makes that a weighted sum of the steps' values, plus a
    constant. Its error is about 0.01.
    """
    x = matrices / _diagonal(matrices).sum(1)[:, None, None]
    total = x * 4 / 3
    for _ in range(math.ceil(-math.log2(min_eigenvalue)) + 2):
        x = torch.baddbmm(x, x, x, beta=2, alpha=-1)
        total = total + x
    return math.log(2) * _add_to_diagonal(total, -_diagonal(total).mean(1))


def _diagonal(matrices: torch.Tensor) -> torch.Tensor:
    return matrices.flatten(-2)[..., :: matrices.shape[-1] + 1]


def _add_to_diagonal(matrices: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return torch.addcmul(matrices, values[..., None, None], identity)


class LogCovariances(nn.Module):
    """Maps [batch, channel, time] to the `traceless_log` of each band's covariance matrix, [batch, band, pair].

    The pairs are the upper triangle, weighted so that distances between them are proportional to those between the
    matrices. Bands above the Nyquist frequency are left out. If all are, there is one band of all frequencies.

    Args:
        bands: The bands as (low, high) Hz, where low ≤ frequency < high.
        n_channels: Number of channels.
        n_times: Number of samples in an epoch.
        sfreq: Sampling rate in Hz.
        shrinkage: Fraction of a matrix's mean eigenvalue that is added to its diagonal. This gives it full rank.
    """

    window: torch.Tensor
    pairs: torch.Tensor
    pair_weights: torch.Tensor

    def __init__(self, bands: Sequence[Band], n_channels: int, n_times: int, sfreq: float, shrinkage: float) -> None:
        super().__init__()
        frequencies = fft_frequencies(n_times, sfreq)
        bins = [(int((frequencies < low).sum()), int((frequencies < high).sum())) for low, high in bands]
        self.bins = [(start, stop) for start, stop in bins if start < stop] or [(0, len(frequencies))]
        self.n_fft = 2 * len(frequencies) - 2
        self.shrinkage = shrinkage
        self.min_eigenvalue = shrinkage / (1 + shrinkage) / n_channels

        # A Tukey window, which keeps most of the epoch at its full weight.
        times = (torch.arange(n_times) + 0.5) / n_times
        ramp = (torch.minimum(times, 1 - times) / (_TAPERED_FRACTION / 2)).clamp(max=1)
        window = torch.sin(ramp * torch.pi / 2).square()
        rows, columns = torch.triu_indices(n_channels, n_channels)
        self.register_buffer("window", window / window.sum(), persistent=False)
        self.register_buffer("pairs", rows * n_channels + columns, persistent=False)
        self.register_buffer("pair_weights", torch.where(rows == columns, math.sqrt(0.5), 1.0), persistent=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        spectrum = torch.view_as_real(torch.fft.rfft((x - x.mean(2, keepdim=True)) * self.window, self.n_fft))
        coefficients = [spectrum[:, :, start:stop].flatten(2) for start, stop in self.bins]
        covariances = torch.stack([band @ band.mT for band in coefficients], 1)
        power = _diagonal(covariances).mean(2)
        ridge = self.shrinkage * power + _FLOOR * power.mean(1, keepdim=True) + _EPSILON
        logarithms = traceless_log(_add_to_diagonal(covariances, ridge).flatten(0, 1), self.min_eigenvalue)
        upper = logarithms.flatten(1).index_select(1, self.pairs) * self.pair_weights
        return upper.unflatten(0, (-1, len(self.bins)))


def permuted_pairs(order: torch.Tensor) -> torch.Tensor:
    """Return the order of the pairs of `LogCovariances` that corresponds to an order of the channels."""
    rows, columns = torch.triu_indices(len(order), len(order))
    numbers = torch.zeros(len(order), len(order), dtype=torch.long)
    numbers[rows, columns] = numbers[columns, rows] = torch.arange(len(rows))
    return numbers[order[rows], order[columns]]

"""Fixed, differentiable front ends in the frequency domain."""

import math
from collections.abc import Sequence

import torch
from torch import nn

from bidsdl.errors import BidsdlError

Band = tuple[float, float]

_EPSILON = 1e-30
"""Keeps the logarithm finite where the power is zero."""


class LogPower(nn.Module):
    """Maps [..., channel, time] to log band power, [..., channel, band].

    Args:
        n_times: Number of samples in an epoch.
        weights: Weight of each of the `fft_frequencies` in each band, [frequency, band]. A band's power is the
            weighted mean of the power spectrum.
        floor: Fraction of the epoch's mean power that is added to every band before the logarithm.
    """

    window: torch.Tensor
    weights: torch.Tensor

    def __init__(self, n_times: int, weights: torch.Tensor, floor: float) -> None:
        super().__init__()
        self.floor = floor
        window = torch.sin(torch.pi * (torch.arange(n_times) + 0.5) / n_times)
        self.register_buffer("window", window / window.norm(), persistent=False)
        self.register_buffer("weights", weights / weights.sum(0), persistent=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        n_fft = 2 * len(self.weights) - 2
        spectrum = torch.fft.rfft((x - x.mean(-1, keepdim=True)) * self.window, n_fft)
        power = (spectrum.real.square() + spectrum.imag.square()) @ self.weights
        return torch.log(power + self.floor * power.mean((-2, -1), keepdim=True) + _EPSILON)


def fft_frequencies(n_times: int, sfreq: float) -> torch.Tensor:
    """Return the frequencies of `LogPower`'s spectrum. Short epochs are zero-padded to a resolution of 1 Hz."""
    return torch.fft.rfftfreq(2 * math.ceil(max(n_times, sfreq) / 2), 1 / sfreq)


def band_power(bands: Sequence[Band], n_times: int, sfreq: float) -> LogPower:
    """Return a layer that computes the log power in bands of (low, high) Hz, where low ≤ frequency < high."""
    frequencies = fft_frequencies(n_times, sfreq)
    weights = torch.stack([(low <= frequencies) & (frequencies < high) for low, high in bands], 1)
    if not weights.any(0).all():
        low, high = max(bands)
        raise BidsdlError(
            f"This model measures power from {low:g} to {high:g} Hz, so it needs a sampling rate of at least "
            f"{2 * low + 2:g} Hz, but the epochs have {sfreq:g} Hz. Use a higher rate or another model."
        )
    return LogPower(n_times, weights.float(), floor=1e-6)


def tapered_fft(x: torch.Tensor) -> torch.Tensor:
    """Return each channel's mean-centred log power followed by its phase, from a Hamming-windowed FFT without DC."""
    window = torch.hamming_window(x.shape[-1], periodic=False, device=x.device)
    spectrum = torch.fft.rfft(x * window)[..., 1:]
    power = torch.log(spectrum.real.square() + spectrum.imag.square() + _EPSILON)
    return torch.cat([power - power.mean(-1, keepdim=True), spectrum.angle()], -1)


def fourier_resample(x: torch.Tensor, n_times: int) -> torch.Tensor:
    """Resample the last axis as `scipy.signal.resample` does."""
    shorter = min(n_times, x.shape[-1])
    gains = x.new_ones(shorter // 2 + 1)
    if shorter % 2 == 0 and n_times != x.shape[-1]:
        # The Nyquist bin of the shorter signal corresponds to two bins, ±f, of the longer one.
        gains[-1] = 2 if n_times == shorter else 0.5
    # The spectrum is cut and padded as pairs of real numbers, which can be exported to ONNX.
    pairs = torch.view_as_real(torch.fft.rfft(x, norm="forward"))[..., : len(gains), :] * gains[:, None]
    padded = nn.functional.pad(pairs, (0, 0, 0, n_times // 2 + 1 - len(gains)))
    return torch.fft.irfft(torch.view_as_complex(padded.contiguous()), n_times, norm="forward")

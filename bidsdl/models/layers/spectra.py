"""Fixed, differentiable front ends in the frequency domain."""

import math
from collections.abc import Sequence

import torch
from torch import nn

from bidsdl.errors import BidsdlError

Band = tuple[float, float]

_TINY = 1e-30


class LogPower(nn.Module):
    """From [..., channel, time] to the log of weighted means of the power spectrum, [..., channel, band]."""

    window: torch.Tensor
    weights: torch.Tensor

    def __init__(self, n_times: int, weights: torch.Tensor, floor: float) -> None:
        """`weights` is [frequency, band], at `frequencies`. `floor` is a share of the mean power, added to all."""
        super().__init__()
        self.floor = floor
        window = torch.sin(torch.pi * (torch.arange(n_times) + 0.5) / n_times)
        self.register_buffer("window", window / window.norm(), persistent=False)
        self.register_buffer("weights", weights / weights.sum(0), persistent=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        spectrum = torch.fft.rfft((x - x.mean(-1, keepdim=True)) * self.window, 2 * len(self.weights) - 2)
        power = (spectrum.real.square() + spectrum.imag.square()) @ self.weights
        return torch.log(power + self.floor * power.mean((-2, -1), keepdim=True) + _TINY)


def frequencies(n_times: int, sfreq: float) -> torch.Tensor:
    """Return those of `LogPower`'s spectrum. A short epoch is padded, so that they are at most 1 Hz apart."""
    return torch.fft.rfftfreq(2 * math.ceil(max(n_times, sfreq) / 2), 1 / sfreq)


def band_power(bands: Sequence[Band], n_times: int, sfreq: float) -> LogPower:
    """Return the front end for bands in Hz. Each holds its lower edge, and not its upper one."""
    hertz = frequencies(n_times, sfreq)
    weights = torch.stack([(low <= hertz) & (hertz < high) for low, high in bands], 1)
    if not weights.any(0).all():
        low, high = max(bands)
        raise BidsdlError(
            f"This model measures power from {low:g} to {high:g} Hz, so it needs a rate of at least {2 * low + 2:g} "
            f"Hz, and the epochs have {sfreq:g} Hz. Use a higher rate or another model."
        )
    return LogPower(n_times, weights.float(), floor=1e-6)


def tapered_fft(x: torch.Tensor) -> torch.Tensor:
    """Return each channel's log power less its mean, then its phase, above 0 Hz, under a Hamming window."""
    spectrum = torch.fft.rfft(x * torch.hamming_window(x.shape[-1], periodic=False, device=x.device))[..., 1:]
    power = torch.log(spectrum.real.square() + spectrum.imag.square() + _TINY)
    return torch.cat([power - power.mean(-1, keepdim=True), spectrum.angle()], -1)


def fourier_resample(x: torch.Tensor, n_times: int) -> torch.Tensor:
    """Resample the last axis as `scipy.signal.resample` does."""
    shorter = min(n_times, x.shape[-1])
    gains = x.new_ones(shorter // 2 + 1)
    if shorter % 2 == 0 and n_times != x.shape[-1]:
        # The shorter signal has one bin for the highest frequency, where the longer has two.
        gains[-1] = 2 if n_times == shorter else 0.5
    return torch.fft.irfft(torch.fft.rfft(x, norm="forward")[..., : len(gains)] * gains, n_times, norm="forward")

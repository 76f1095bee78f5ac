"""A fixed front end that describes any epoch by the same features: those of each site in each patch of 2 s.

Everything is defined in seconds and hertz, and computed with real matrix products, which ONNX has too.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from bidsdl.models.base import Inputs
from bidsdl.models.layers.virtual_channels import virtual_channels

PATCH_SECONDS = 2
_WINDOW_SECONDS = 1
_WINDOWS_PER_PATCH = 3
_BAND_EDGES_HZ = (1, 4, 8, 13, 30)
_MAX_CORRELATION = 1.05
_WAVEFORM_SFREQ = 24
_MIN_WAVEFORM_VARIANCE = 10
"""In µV². The waveform is scaled by its own size, so that artifacts do not dominate, but a small one stays small."""
_TYPICAL_POWER = 15
"""Of EEG in µV²/Hz, times the frequency in Hz. It only centres the features."""
_RELATIVE_FLOOR = 0.01
"""Power this far below a site's mean is hidden, because it says more about filters than about the brain."""
_MIN_POWER = 1e-12
_RANDOM_CAPS_PER_BATCH = 8
# A network first learns from its largest inputs, and those of whole bands are much less noisy than single frequencies.
_SPECTRUM_GAIN = 0.25
_SPATIAL_GAIN = 2


class Patches(NamedTuple):
    """The features of a batch. All but `seconds` are [batch, patch, site, feature]."""

    spectrum: torch.Tensor
    """Log power at 1, 2, ... Hz less its mean, followed by that mean."""
    topography: torch.Tensor
    """Log power in each band, less its mean over the sites."""
    coupling: torch.Tensor
    """The correlation with every site in each band, less the part that distance and interpolation explain."""
    waveform: torch.Tensor
    """The slow waveform, in step with the event. It is zero unless the epochs are locked to events."""
    coverage: torch.Tensor
    """How well the cap covers the site, from -1 to 0."""
    seconds: torch.Tensor
    """The middle of each patch, from the event or else from the start of the epoch, [patch]."""


class PatchFeatures(nn.Module):
    """Maps epochs in µV, [batch, channel, time], to `Patches`. It has neither weights nor buffers."""

    def __init__(self, inputs: Inputs, n_sites: int, max_hz: int) -> None:
        super().__init__()
        self.inputs, self.n_sites, self.max_hz = inputs, n_sites, max_hz

    def forward(self, x: torch.Tensor, inputs: Inputs | None = None, *, random_caps: bool = False) -> Patches:
        """Compute the features. With `random_caps`, each epoch is seen through a random subset of its channels."""
        inputs = inputs or self.inputs
        # The caches hold NumPy arrays. A cached tensor would belong to one device, and to one mode of autograd.
        tensor = partial(torch.as_tensor, dtype=x.dtype, device=x.device)
        indices = partial(torch.as_tensor, device=x.device)
        cap = virtual_channels(inputs, self.n_sites)
        timing = _timing(inputs.sfreq, int(x.shape[2]), inputs.tmin, self.max_hz)
        weights, correlation, coverage = map(tensor, cap.whole_cap)
        if random_caps:
            subsets = [cap.random_subset() for _ in range(_RANDOM_CAPS_PER_BATCH)]
            chosen = torch.randint(len(subsets), (len(x),)).tolist()
            weights, correlation, coverage = (tensor(each[chosen]) for each in cap.interpolation(subsets))

        with torch.autocast(x.device.type, enabled=False):
            x = x.index_select(1, indices(cap.order))
            virtual = weights @ (x - x.mean(2, keepdim=True))
            windows = virtual.index_select(2, indices(timing.windows.ravel())).unflatten(2, timing.windows.shape)
            # The real and imaginary parts of all windows are the last axis of [batch, patch, site, frequency, part].
            parts = (windows @ tensor(timing.fourier)).unflatten(4, (2, -1)).flatten(3, 4).permute(0, 2, 1, 4, 3)
            spectrum = _log_spectrum(parts)
            topography, band_correlation = _band_statistics(parts)
            coupling = _fisher_z(band_correlation) - _fisher_z(correlation)[:, None, :, None]
            if timing.waveform is None:
                waveform = torch.zeros_like(spectrum[..., :1]).expand(-1, -1, -1, PATCH_SECONDS * _WAVEFORM_SFREQ)
            else:
                patches = virtual.index_select(2, indices(timing.patches.ravel())).unflatten(2, timing.patches.shape)
                waveform = patches.transpose(1, 2) @ tensor(timing.waveform)
                waveform = waveform / (waveform.square().mean((2, 3), keepdim=True) + _MIN_WAVEFORM_VARIANCE).sqrt()
        coverage = (coverage[:, None, :, None] - 1).expand_as(spectrum[..., :1])
        return Patches(
            spectrum=_SPECTRUM_GAIN * spectrum,
            topography=_SPATIAL_GAIN * topography,
            coupling=_SPATIAL_GAIN * coupling.flatten(3),
            waveform=waveform,
            coverage=coverage,
            seconds=tensor(timing.seconds),
        )


def _log_spectrum(parts: torch.Tensor) -> torch.Tensor:
    power = parts.square().sum(4)
    log_power = torch.log(power + _RELATIVE_FLOOR * power.mean(3, keepdim=True) + _MIN_POWER)
    level = log_power.mean(3, keepdim=True)
    return torch.cat([log_power - level, level], 3)


def _band_statistics(parts: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the topography, [batch, patch, site, band], and the correlations, [batch, patch, site, band, site]."""
    n_frequencies = parts.shape[3]
    starts = [edge - 1 for edge in _BAND_EDGES_HZ if edge < n_frequencies]
    powers, correlations = [], []
    for start, stop in zip(starts, [*starts[1:], n_frequencies], strict=True):
        band = parts[:, :, :, start:stop].flatten(3)
        powers.append(band.square().sum(3, keepdim=True) + _MIN_POWER)
        band = band / powers[-1].sqrt()
        correlations.append(band @ band.transpose(2, 3))
    log_power = torch.cat(powers, 3).log()
    return log_power - log_power.mean(2, keepdim=True), torch.stack(correlations, 3)


def _fisher_z(correlation: torch.Tensor) -> torch.Tensor:
    """Spread out correlations near ±1, which neighbouring sites have, while keeping them finite."""
    return 0.5 * torch.log((_MAX_CORRELATION + correlation) / (_MAX_CORRELATION - correlation))


class _Timing(NamedTuple):
    """The indices and matrices that depend on the rate and the length of the epochs."""

    patches: np.ndarray
    """The samples of each patch, [patch, sample]."""
    windows: np.ndarray
    """The samples of each window, [patch, window, sample]."""
    seconds: np.ndarray
    fourier: np.ndarray
    """Shape [sample of a window, cosines and then sines]."""
    waveform: np.ndarray | None
    """Shape [patch, sample of a patch, point of the waveform]."""


@lru_cache(256)
def _timing(sfreq: float, n_times: int, tmin: float | None, max_hz: int) -> _Timing:
    """Spread patches evenly over the epoch. They overlap if its length is no multiple of theirs."""
    patch_size = min(max(round(PATCH_SECONDS * sfreq), 2), n_times)
    window_size = min(max(round(_WINDOW_SECONDS * sfreq), 2), n_times)
    # The tolerance saves an epoch that is a few samples too long from getting another patch.
    n_patches = math.ceil(n_times / patch_size - 0.1)
    starts = np.linspace(0, n_times - patch_size, n_patches).round().astype(int)
    offsets = np.linspace(0, patch_size - window_size, _WINDOWS_PER_PATCH).round().astype(int)
    patches = starts[:, None] + np.arange(patch_size)
    times = (tmin or 0) + patches / sfreq
    return _Timing(
        patches=patches,
        windows=(starts[:, None] + offsets)[..., None] + np.arange(window_size),
        seconds=times.mean(1),
        fourier=_fourier_matrix(sfreq, window_size, max_hz),
        waveform=None if tmin is None else _waveform_matrices(times, sfreq),
    )


def _fourier_matrix(sfreq: float, window_size: int, max_hz: int) -> np.ndarray:
    """Return a tapered Fourier transform at 1, 2, ... Hz, which gives zero from the Nyquist frequency up.

    The squares of its results add up to the power density times the frequency, which is roughly flat in EEG.
    """
    frequencies = np.arange(1, max_hz + 1)
    samples = np.arange(window_size) + 0.5
    taper = np.sin(np.pi * samples / window_size)
    scale = np.sqrt(2 * frequencies / (sfreq * np.square(taper).sum() * _WINDOWS_PER_PATCH * _TYPICAL_POWER))
    waves = np.exp(2j * np.pi * np.outer(samples / sfreq, frequencies)) * taper[:, None] * scale
    waves = (waves - waves.mean(0)) * (frequencies < sfreq / 2)
    return np.concatenate([waves.real, waves.imag], 1).astype(np.float32)


def _waveform_matrices(times: np.ndarray, sfreq: float) -> np.ndarray:
    """Return matrices that smooth each patch and sample it at fixed times from the event, modulo the patch's length.

    A response 300 ms after the event is thus the same feature, wherever the epoch starts.
    """
    points = np.arange(PATCH_SECONDS * _WAVEFORM_SFREQ) / _WAVEFORM_SFREQ
    lags = (times[..., None] - points + PATCH_SECONDS / 2) % PATCH_SECONDS - PATCH_SECONDS / 2
    width = max(0.5 / _WAVEFORM_SFREQ, 0.5 / sfreq)
    return (np.exp(-0.5 * np.square(lags / width)) / (width * sfreq * np.sqrt(2 * np.pi))).astype(np.float32)

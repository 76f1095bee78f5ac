"""A small network on relative spectra. It was the default model of the first release."""

import math

import torch
from torch import nn

from bidsdl.models.base import Inputs, Network, ReferenceSize
from bidsdl.models.layers.common import ConcatBranches
from bidsdl.models.layers.spectra import LogPower, fft_frequencies
from bidsdl.models.recipe import Recipe

_MAX_HZ = 40
_WAVEFORM_SFREQ = 25
_FILTER_SECONDS = 0.2

# Indices into the list that `_Features` returns.
_SPECTRA, _LEVELS, _EPOCH, _WAVEFORM = range(4)


class SpectrumNet(Network):
    """One hidden layer on relative spectra, the power of learnt filters and, if locked to events, the waveform."""

    source = "bidsdl"
    note = (
        "It standardises each channel of each epoch and keeps only the overall level, so it does not see the "
        "amplitude of a single channel. It takes the logarithm of power."
    )
    recipe = Recipe(
        optimizer="AdamW",
        learning_rate=0.002,
        anneal=True,
        weight_decay=0.05,
        label_smoothing=0.1,
        batch_size=32,
        passes=30,
    )
    reference_size = ReferenceSize(channels=24, n_times=256, sfreq=128, n_outputs=2)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = _Features(inputs)
        sizes = [feature.shape[1] for feature in self.front(torch.ones(1, *inputs.shape))]
        branches: list[nn.Module] = [
            _Branch(_SPECTRA, sizes[_SPECTRA], 64, dropout=0.3),
            _Branch(_LEVELS, sizes[_LEVELS], 8, dropout=0),
            _Filters(_EPOCH, inputs, 64),
        ]
        if inputs.tmin is not None:
            branches.append(_Branch(_WAVEFORM, sizes[_WAVEFORM], 32, dropout=0.3))
        self.body = nn.Sequential(ConcatBranches(branches), nn.GELU(), nn.Dropout(0.3))
        self.add_output()


class _Features(nn.Module):
    """Computes the fixed features from which the branches choose."""

    def __init__(self, inputs: Inputs) -> None:
        super().__init__()
        # Triangular bands at steps of 1 Hz, which get wider at higher frequencies.
        centres = torch.arange(1, max(min(_MAX_HZ, int(inputs.sfreq / 2)), 1) + 1)
        distances = (fft_frequencies(inputs.n_times, inputs.sfreq)[:, None] - centres).abs()
        weights = (1 - distances / (1.5 + 0.06 * centres)).clamp(min=0)
        self.power = LogPower(inputs.n_times, weights, floor=1e-3)
        steps = min(math.ceil(inputs.n_times / inputs.sfreq * _WAVEFORM_SFREQ), inputs.n_times)
        self.waveform = None if inputs.tmin is None else nn.AdaptiveAvgPool1d(steps)

    def forward(self, x: torch.Tensor) -> list[torch.Tensor]:
        """Return relative spectra, overall levels, the standardised epoch and, if event-locked, the waveform."""
        # Standardise each channel, because its amplitude depends more on the skull than on the brain.
        centred = x - x.mean(2, keepdim=True)
        deviations = centred.square().mean(2, keepdim=True).clamp(min=1e-12).sqrt()
        standardised = centred / deviations
        # The average reference removes activity that is common to all channels and can hide local rhythms.
        rereferenced = standardised - standardised.mean(1, keepdim=True)
        spectra = self.power(torch.stack([standardised, rereferenced], 1))
        levels = spectra.mean((2, 3), keepdim=True)
        features = [
            (spectra - levels).flatten(1),
            torch.cat([levels.flatten(1), deviations.log().mean(1)], 1),
            standardised,
        ]
        if self.waveform is not None:
            features.append(self.waveform(x).flatten(1))
        return features


class _Branch(nn.Sequential):
    """Applies batch normalisation, dropout and a linear layer to one of the features."""

    def __init__(self, feature_index: int, in_size: int, out_size: int, dropout: float) -> None:
        super().__init__(nn.BatchNorm1d(in_size, affine=False), nn.Dropout(dropout), nn.Linear(in_size, out_size))
        self.feature_index = feature_index

    def forward(self, features: list[torch.Tensor]) -> torch.Tensor:
        return super().forward(features[self.feature_index])


class _Filters(nn.Module):
    """Applies learnt spatial and temporal filters to one of the features, and returns the log power of each output."""

    def __init__(self, feature_index: int, inputs: Inputs, n_filters: int) -> None:
        super().__init__()
        self.feature_index = feature_index
        kernel_size = max(min(int(_FILTER_SECONDS * inputs.sfreq), inputs.n_times // 2), 1)
        self.space = nn.Conv1d(len(inputs.channels), n_filters, 1, bias=False)
        self.time = nn.Conv1d(n_filters, n_filters, kernel_size, groups=n_filters, bias=False)
        self.norm = nn.BatchNorm1d(n_filters)

    def forward(self, features: list[torch.Tensor]) -> torch.Tensor:
        filtered = self.time(self.space(features[self.feature_index]))
        power = filtered.square().mean(2)
        return self.norm((power + 1e-6).log())

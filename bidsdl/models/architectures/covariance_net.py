"""The default model: a small network on the covariances between channels in narrow bands."""

import math
from itertools import pairwise

import torch
from torch import nn
from torch.nn import functional

from bidsdl.models.base import Inputs, Network, ReferenceSize
from bidsdl.models.layers.covariances import LogCovariances, permuted_pairs
from bidsdl.models.layers.spectra import LogPower, fft_frequencies
from bidsdl.models.recipe import Recipe

_BAND_EDGES_HZ = (1, 4, 6, 8, 10, 13, 18, 24, 32, 45)
_SHRINKAGE = 0.05
_MAX_COVARIANCE_CHANNELS = 64
_MIRROR_WEIGHT = 0.3
"""Each feature gains this share of its counterpart on the other side of the head. Most states of the brain are
bilateral, so the network should need more evidence for a difference between the sides than for what they share."""
_MAX_MIRROR_DEGREES = 15
_WAVEFORM_SFREQ = 25
_HIDDEN_UNITS = 32
_GAINS = {"covariances": 8.0, "spectra": 4.0, "level": 1.0, "waveform": 20.0}
"""How fast each group of features is learnt. Amplitudes get little, because they differ so much between subjects."""
_INITIAL_DEVIATION = 0.01
"""Of each group's contribution to a hidden unit. It is small, so that a short run does not predict noise."""
_MAX_DEVIATIONS = 4
_MIN_VARIANCE = 1e-6


class CovarianceNet(Network):
    """One hidden layer on the log-covariances of nine bands, the spectra and, if locked to events, the waveform."""

    source = "bidsdl"
    note = (
        "It sees the logarithms of power and of the covariances between channels, and so their amplitudes. "
        "It sees the waveform only if the epochs are locked to events."
    )
    # The strong weight decay does the work of early stopping, which a few validation subjects would decide by chance.
    recipe = Recipe(
        optimizer="AdamW",
        learning_rate=0.015,
        anneal=True,
        weight_decay=2.5,
        label_smoothing=0.1,
        batch_size=32,
        passes=20,
        patience=0,
    )
    augmented_share = 0.5
    reference_size = ReferenceSize(channels=24, n_times=256, sfreq=128, n_outputs=2)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = _Features(inputs)
        sizes = {name: group.shape[1] for name, group in self.front(torch.ones(1, *inputs.shape)).items()}
        projections = {name: _Projection(size, _GAINS[name]) for name, size in sizes.items()}
        self.body = nn.Sequential(_SumOfGroups(projections), nn.GELU())
        self.add_output()


class _Features(nn.Module):
    """Computes the fixed features, as groups of shape [batch, feature]."""

    covariance_channels: torch.Tensor
    mirror_channels: torch.Tensor
    mirror_pairs: torch.Tensor

    def __init__(self, inputs: Inputs) -> None:
        super().__init__()
        n_channels, n_times = inputs.shape
        # The cost of a logarithm grows with the cube of the number of channels, so large caps are thinned out evenly.
        n_kept = min(n_channels, n_times, _MAX_COVARIANCE_CHANNELS)
        kept = torch.linspace(0, n_channels - 1, n_kept).round().long()
        self.register_buffer("covariance_channels", kept, persistent=False)
        # These are saved with the weights, which then mean the same in a network that was built without positions.
        positions = torch.tensor([each or (0.0, 0.0, 0.0) for each in inputs.positions or [None] * n_channels])
        self.register_buffer("mirror_channels", _mirror_channels(positions))
        self.register_buffer("mirror_pairs", permuted_pairs(_mirror_channels(positions[kept])))
        bands = list(pairwise(_BAND_EDGES_HZ))
        self.covariances = LogCovariances(bands, n_kept, n_times, inputs.sfreq, _SHRINKAGE) if n_kept > 1 else None
        self.power = LogPower(n_times, _triangular_bands(inputs), floor=1e-4)
        steps = min(math.ceil(n_times / inputs.sfreq * _WAVEFORM_SFREQ), n_times)
        self.waveform = None if inputs.tmin is None else nn.AdaptiveAvgPool1d(steps)

    def forward(self, x: torch.Tensor) -> dict[str, torch.Tensor]:
        spectra = _add_mirror_image(self.power(x), 1, self.mirror_channels).flatten(1)
        level = spectra.mean(1, keepdim=True)
        groups = {"spectra": spectra - level, "level": level}
        if self.covariances is not None:
            covariances = self.covariances(x.index_select(1, self.covariance_channels))
            groups["covariances"] = _add_mirror_image(covariances, 2, self.mirror_pairs).flatten(1)
        if self.waveform is not None:
            groups["waveform"] = self.waveform(x).flatten(1)
        return groups


def _mirror_channels(positions: torch.Tensor) -> torch.Tensor:
    """Return the index of each channel's counterpart on the other side of the head, or its own if it has none.

    `positions` is [channel, 3], with zeros for a channel that is not on the scalp.
    """
    directions = functional.normalize(positions, dim=1)
    cosines, nearest = (directions * torch.tensor([-1, 1, 1]) @ directions.T).max(1)
    own = torch.arange(len(positions))
    is_pair = (nearest[nearest] == own) & (cosines > math.cos(math.radians(_MAX_MIRROR_DEGREES)))
    return torch.where(is_pair, nearest, own)


def _add_mirror_image(features: torch.Tensor, axis: int, counterparts: torch.Tensor) -> torch.Tensor:
    return features + _MIRROR_WEIGHT * features.index_select(axis, counterparts)


def _triangular_bands(inputs: Inputs) -> torch.Tensor:
    """Return the weights, [frequency, band], of bands up to the Nyquist frequency. They are 1 Hz or 8 % apart."""
    centres = [1.0]
    while (following := max(centres[-1] + 1, centres[-1] * 1.08)) <= inputs.sfreq / 2:
        centres.append(following)
    centres_hz = torch.tensor(centres)
    distances = (fft_frequencies(inputs.n_times, inputs.sfreq)[:, None] - centres_hz).abs()
    return (1 - distances / (1.5 + 0.06 * centres_hz)).clamp(min=0)


class _SumOfGroups(nn.ModuleDict):
    """Applies each module to the group of features of the same name, and adds up the results."""

    def forward(self, groups: dict[str, torch.Tensor]) -> torch.Tensor:
        return torch.stack([module(groups[name]) for name, module in self.items()]).sum(0)


class _Projection(nn.Module):
    """Centres and scales one group of features, limits its outliers, and maps it linearly to the hidden units.

    The features are fixed, so their statistics are those of all training epochs so far, and not those of one batch.
    The group shares one scale, which keeps features that hardly vary small.
    """

    count: torch.Tensor
    mean: torch.Tensor
    variance: torch.Tensor

    def __init__(self, n_features: int, gain: float) -> None:
        super().__init__()
        # Adam moves all weights at about the same speed. Dividing by their number makes a group's effect on the hidden
        # units grow at a speed that depends only on its gain, whatever the number of channels.
        self.factor = gain / n_features
        self.linear = nn.Linear(n_features, _HIDDEN_UNITS, bias=False)
        nn.init.normal_(self.linear.weight, std=_INITIAL_DEVIATION * math.sqrt(n_features) / gain)
        self.register_buffer("count", torch.tensor(0))
        self.register_buffer("mean", torch.zeros(n_features))
        self.register_buffer("variance", torch.ones(n_features))

    @torch.no_grad()
    def _update_statistics(self, features: torch.Tensor) -> None:
        self.count += len(features)
        share = len(features) / self.count
        batch_mean = features.mean(0)
        batch_variance = (features - batch_mean).square().mean(0)
        self.variance.lerp_(batch_variance + (1 - share) * (batch_mean - self.mean).square(), share)
        self.mean.lerp_(batch_mean, share)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        if self.training:
            self._update_statistics(features)
        group_variance = self.variance.mean() + _MIN_VARIANCE
        limit = _MAX_DEVIATIONS * torch.maximum(self.variance, group_variance).sqrt()
        centred = (features - self.mean).clamp(-limit, limit)
        return self.linear(centred) * (self.factor / group_variance.sqrt())

"""The default model: a small network on what carries over from one person to the next."""

import math

import torch
from torch import nn

from bidsdl.models.base import Example, Inputs, Network
from bidsdl.models.layers.common import Joined
from bidsdl.models.layers.spectra import LogPower, frequencies
from bidsdl.models.recipe import Recipe

_HIGHEST_HZ = 40
_WAVEFORM_RATE = 25
_FILTER_SECONDS = 0.2


class SpectrumNet(Network):
    """One hidden layer on relative spectra, the power of learnt filters and, if locked to events, the waveform."""

    source = "bidsdl"
    recipe = Recipe(
        optimizer="AdamW",
        learning_rate=0.002,
        anneal=True,
        weight_decay=0.05,
        label_smoothing=0.1,
        batch_size=32,
        passes=30,
    )
    example = Example(channels=24, n_times=256, sfreq=128, n_outputs=2)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = _Features(inputs)
        shapes, levels, _, *waveform = (part.shape[1] for part in self.front(torch.ones(1, *inputs.shape)))
        branches: list[nn.Module] = [_Branch(0, shapes, 64, dropout=0.3), _Branch(1, levels, 8, dropout=0)]
        branches += [_Filters(2, inputs, 64), *(_Branch(3, size, 32, dropout=0.3) for size in waveform)]
        self.body = nn.Sequential(Joined(branches), nn.GELU(), nn.Dropout(0.3))
        self.add_output()


class _Features(nn.Module):
    def __init__(self, inputs: Inputs) -> None:
        super().__init__()
        centres = torch.arange(1, max(min(_HIGHEST_HZ, int(inputs.sfreq / 2)), 1) + 1)
        distances = (frequencies(inputs.n_times, inputs.sfreq)[:, None] - centres).abs()
        self.power = LogPower(inputs.n_times, (1 - distances / (1.5 + 0.06 * centres)).clamp(min=0), floor=1e-3)
        steps = min(math.ceil(inputs.n_times / inputs.sfreq * _WAVEFORM_RATE), inputs.n_times)
        self.waveform = None if inputs.tmin is None else nn.AdaptiveAvgPool1d(steps)

    def forward(self, x: torch.Tensor) -> list[torch.Tensor]:
        """Return the shapes of the spectra, the levels, the standardised epoch and any waveform."""
        # A channel's amplitude says more about the skull under it than about the brain.
        centred = x - x.mean(2, keepdim=True)
        sizes = centred.square().mean(2, keepdim=True).clamp(min=1e-12).sqrt()
        standard = centred / sizes
        # The average reference shows local rhythms that the recorded one buries under what all channels share.
        spectra = self.power(torch.stack([standard, standard - standard.mean(1, keepdim=True)], 1))
        levels = spectra.mean((2, 3), keepdim=True)
        parts = [(spectra - levels).flatten(1), torch.cat([levels.flatten(1), sizes.log().mean(1)], 1), standard]
        return parts + ([] if self.waveform is None else [self.waveform(x).flatten(1)])


class _Branch(nn.Sequential):
    def __init__(self, part: int, features: int, width: int, dropout: float) -> None:
        super().__init__(nn.BatchNorm1d(features, affine=False), nn.Dropout(dropout), nn.Linear(features, width))
        self.part = part

    def forward(self, parts: list[torch.Tensor]) -> torch.Tensor:
        return super().forward(parts[self.part])


class _Filters(nn.Module):
    """The log power that passes each of some filters in space and time."""

    def __init__(self, part: int, inputs: Inputs, count: int) -> None:
        super().__init__()
        self.part, length = part, max(min(int(_FILTER_SECONDS * inputs.sfreq), inputs.n_times // 2), 1)
        self.space = nn.Conv1d(len(inputs.channels), count, 1, bias=False)
        self.time = nn.Conv1d(count, count, length, groups=count, bias=False)
        self.norm = nn.BatchNorm1d(count)

    def forward(self, parts: list[torch.Tensor]) -> torch.Tensor:
        return self.norm((self.time(self.space(parts[self.part])).square().mean(2) + 1e-6).log())

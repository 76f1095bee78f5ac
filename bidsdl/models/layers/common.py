"""Layers that PyTorch lacks, and that several models share."""

from collections.abc import Callable

import torch
from torch import nn
from torch.nn import functional


class Apply(nn.Module):
    """A function as a layer."""

    def __init__(self, function: Callable[[torch.Tensor], torch.Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.function(x)

    def extra_repr(self) -> str:
        return getattr(self.function, "__name__", "")


class Joined(nn.ModuleList):
    """Gives its input to several branches, and joins their flattened outputs."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.cat([branch(x).flatten(1) for branch in self], 1)


class LastState(nn.LSTM):
    """An LSTM from [batch, step, feature] to its last state."""

    def __init__(self, features: int, width: int) -> None:
        super().__init__(features, width, batch_first=True)

    def forward(self, x: torch.Tensor) -> torch.Tensor:  # type: ignore[override]
        return super().forward(x)[0][:, -1]


class TimeThenSpace(nn.Module):
    """A convolution along time, then one over all channels. Both are linear, so they run as one, many times faster."""

    def __init__(self, channels: int, filters: int, length: int, spatial_bias: bool = True) -> None:
        super().__init__()
        self.time = nn.Conv2d(1, filters, (1, length))
        self.space = nn.Conv2d(filters, filters, (channels, 1), bias=spatial_bias)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        space = self.space.weight[..., 0]
        kernel = torch.einsum("ofc,ft->oct", space, self.time.weight[:, 0, 0])
        bias = space.sum(2) @ self.time.get_parameter("bias")
        return functional.conv1d(x, kernel, bias if self.space.bias is None else bias + self.space.bias)


def as_image(x: torch.Tensor) -> torch.Tensor:
    """Return [batch, colour, height, width], in the memory layout in which convolutions and pools run fastest."""
    return (x.unsqueeze(1) if x.ndim == 3 else x).to(memory_format=torch.channels_last)


def convolutions(colours: int, *stages: tuple[int, ...]) -> nn.Sequential:
    """Return stages of 3×3 convolutions of these widths, with ReLU. Each stage ends in a 2×2 max-pool."""
    layers = nn.Sequential(Apply(as_image))
    for widths in stages:
        for width in widths:
            convolution = nn.Conv2d(colours, width, 3, padding=1)
            # PyTorch's default weights shrink the signal at every layer, and after seven too little is left.
            nn.init.kaiming_normal_(convolution.weight, mode="fan_out", nonlinearity="relu")
            nn.init.zeros_(convolution.get_parameter("bias"))
            layers.extend([convolution, nn.ReLU(inplace=True)])
            colours = width
        layers.append(nn.MaxPool2d(2))
    return layers.append(nn.Flatten())

"""General-purpose layers that PyTorch does not provide."""

from collections.abc import Callable

import torch
from torch import nn
from torch.nn import functional


class Lambda(nn.Module):
    """Wraps a function so that it can be used in `nn.Sequential`."""

    def __init__(self, function: Callable[[torch.Tensor], torch.Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.function(x)

    def extra_repr(self) -> str:
        return getattr(self.function, "__name__", "")


class ConcatBranches(nn.ModuleList):
    """Applies several branches to the same input, and concatenates their flattened outputs."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.cat([branch(x).flatten(1) for branch in self], 1)


class LastStateLstm(nn.LSTM):
    """An LSTM that maps [batch, step, feature] to its last hidden state, [batch, hidden_size]."""

    def __init__(self, input_size: int, hidden_size: int) -> None:
        super().__init__(input_size, hidden_size, batch_first=True)

    def forward(self, x: torch.Tensor) -> torch.Tensor:  # type: ignore[override]
        hidden_states, _ = super().forward(x)
        return hidden_states[:, -1]


class TemporalSpatialConv(nn.Module):
    """A temporal convolution followed by a spatial convolution over all channels.

    There is no activation between them, so their kernels are merged into one convolution, which is many times faster.
    """

    def __init__(self, n_channels: int, n_filters: int, kernel_size: int, spatial_bias: bool = True) -> None:
        super().__init__()
        self.time = nn.Conv2d(1, n_filters, (1, kernel_size))
        self.space = nn.Conv2d(n_filters, n_filters, (n_channels, 1), bias=spatial_bias)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        space = self.space.weight[..., 0]
        kernel = torch.einsum("ofc,ft->oct", space, self.time.weight[:, 0, 0])
        bias = space.sum(2) @ self.time.get_parameter("bias")
        return functional.conv1d(x, kernel, bias if self.space.bias is None else bias + self.space.bias)


def as_image(x: torch.Tensor) -> torch.Tensor:
    """Return [batch, plane, height, width] in the channels-last layout, which is the fastest for convolutions."""
    return (x.unsqueeze(1) if x.ndim == 3 else x).to(memory_format=torch.channels_last)


def vgg_stages(in_planes: int, *stages: tuple[int, ...]) -> nn.Sequential:
    """Return VGG-style stages of 3×3 convolutions with ReLU, each ending in 2×2 max-pooling, and flatten the result.

    Each stage is given as the number of output planes of each of its convolutions.
    """
    layers = nn.Sequential(Lambda(as_image))
    for stage in stages:
        for out_planes in stage:
            convolution = nn.Conv2d(in_planes, out_planes, 3, padding=1)
            # PyTorch's default initialisation shrinks the activations at every layer, too much to train seven.
            nn.init.kaiming_normal_(convolution.weight, mode="fan_out", nonlinearity="relu")
            nn.init.zeros_(convolution.get_parameter("bias"))
            layers.extend([convolution, nn.ReLU(inplace=True)])
            in_planes = out_planes
        layers.append(nn.MaxPool2d(2))
    return layers.append(nn.Flatten())

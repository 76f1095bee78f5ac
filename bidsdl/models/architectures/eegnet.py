"""EEGNet, the compact network of Lawhern et al. (2018)."""

import torch
from torch import nn

from bidsdl.models.base import Inputs, Network, ReferenceSize
from bidsdl.models.layers.common import Lambda, as_image
from bidsdl.models.recipe import Recipe


class EegNet(Network):
    """EEGNet-8,2: temporal, depthwise spatial and separable convolutions."""

    source = "Lawhern, Solon, Waytowich, Gordon, Hung and Lance (2018)"
    recipe = Recipe(passes=500, patience=50)
    reference_size = ReferenceSize(channels=64, n_times=128, sfreq=128, n_outputs=2)
    min_shape = (1, 32)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        half_second = max(round(inputs.sfreq / 2), 1)
        self.body = nn.Sequential(
            Lambda(as_image),
            *_temporal_convolution(1, 8, half_second),
            nn.BatchNorm2d(8),
            nn.Conv2d(8, 16, (len(inputs.channels), 1), groups=8, bias=False),
            nn.BatchNorm2d(16),
            nn.ELU(),
            nn.AvgPool2d((1, 4)),
            nn.Dropout(0.25),
            *_temporal_convolution(16, 16, 16),
            nn.Conv2d(16, 16, 1, bias=False),
            nn.BatchNorm2d(16),
            nn.ELU(),
            nn.AvgPool2d((1, 8)),
            nn.Dropout(0.25),
            nn.Flatten(),
        )
        self.add_output()

    @torch.no_grad()
    def constrain(self) -> None:
        """Limit the norm of each spatial filter to 1, and of each output's weights to 0.25."""
        spatial = [layer for layer in self.body if isinstance(layer, nn.Conv2d)][1]
        spatial.weight.renorm_(2, 0, 1)
        self.out.weight.renorm_(2, 0, 0.25)


def _temporal_convolution(in_planes: int, out_planes: int, kernel_size: int) -> list[nn.Module]:
    """Return a depthwise convolution along time, padded so that the length stays the same."""
    padding = nn.ZeroPad2d(((kernel_size - 1) // 2, kernel_size // 2, 0, 0))
    return [padding, nn.Conv2d(in_planes, out_planes, (1, kernel_size), groups=in_planes, bias=False)]

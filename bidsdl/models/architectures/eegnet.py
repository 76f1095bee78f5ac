"""EEGNet, the compact network of Lawhern et al. (2018)."""

import torch
from torch import nn

from bidsdl.models.base import Example, Inputs, Network
from bidsdl.models.layers.common import Apply, as_image
from bidsdl.models.recipe import Recipe


class EegNet(Network):
    """EEGNet-8,2: temporal, depthwise spatial and separable convolutions."""

    source = "Lawhern, Solon, Waytowich, Gordon, Hung and Lance (2018)"
    recipe = Recipe(passes=500, patience=50)
    example = Example(channels=64, n_times=128, sfreq=128, n_outputs=2)
    smallest = (1, 32)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.body = nn.Sequential(
            Apply(as_image),
            *(*_along_time(1, 8, max(round(inputs.sfreq / 2), 1)), nn.BatchNorm2d(8)),
            nn.Conv2d(8, 16, (len(inputs.channels), 1), groups=8, bias=False),
            *(nn.BatchNorm2d(16), nn.ELU(), nn.AvgPool2d((1, 4)), nn.Dropout(0.25)),
            *(*_along_time(16, 16, 16), nn.Conv2d(16, 16, 1, bias=False)),
            *(nn.BatchNorm2d(16), nn.ELU(), nn.AvgPool2d((1, 8)), nn.Dropout(0.25), nn.Flatten()),
        )
        self.add_output()

    @torch.no_grad()
    def constrain(self) -> None:
        spatial = [layer for layer in self.body if isinstance(layer, nn.Conv2d)][1]
        spatial.weight.renorm_(2, 0, 1)
        self.out.weight.renorm_(2, 0, 0.25)


def _along_time(depth: int, width: int, length: int) -> list[nn.Module]:
    """Return a convolution that keeps the length, and keeps its input's maps apart."""
    padding = nn.ZeroPad2d(((length - 1) // 2, length // 2, 0, 0))
    return [padding, nn.Conv2d(depth, width, (1, length), groups=depth, bias=False)]

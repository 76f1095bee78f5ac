"""Liu, Cheng and Zhang's networks for motor imagery, which convolve along time."""

from itertools import cycle
from typing import ClassVar

from torch import nn

from bidsdl.models.base import Inputs, Network, ReferenceSize
from bidsdl.models.layers.common import ConcatBranches
from bidsdl.models.recipe import Recipe


class _ImageryNetwork(Network):
    source = "Liu, Cheng and Zhang"
    recipe = Recipe(optimizer="SGD", learning_rate=0.01, batch_size=5, normalize="train")
    reference_size = ReferenceSize(channels=19, n_times=50, sfreq=128, n_outputs=4)
    stages: ClassVar[tuple[tuple[int, int], ...]] = ((20, 2), (40, 2), (60, 3))
    """The number of filters and the pooling size of each stage."""
    second_scale: ClassVar[bool] = False
    """Whether to add one more convolution, whose output is concatenated with its input."""

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        activations = cycle((nn.ReLU, nn.Tanh))
        in_channels = len(inputs.channels)
        for n_filters, pool_size in self.stages:
            self.body.extend([nn.Conv1d(in_channels, n_filters, 3), next(activations)(), nn.MaxPool1d(pool_size)])
            in_channels = n_filters
        if self.second_scale:
            coarser_scale = nn.Sequential(nn.Conv1d(in_channels, 80, 3), next(activations)())
            self.body.append(ConcatBranches([nn.Identity(), coarser_scale]))
        self.body.extend([nn.Flatten(), nn.Linear(self.count_features(), 100), next(activations)()])
        self.add_output()
        # PyTorch already initialises the weights as published, uniformly within ±1/√fan_in. Only the biases differ.
        for name, parameter in self.named_parameters():
            if name.endswith("bias"):
                nn.init.zeros_(parameter)


class ShallowCnn(_ImageryNetwork):
    """Two convolutions along time."""

    stages = ((20, 2), (40, 2))
    min_shape = (1, 10)


class SingleScaleCnn(_ImageryNetwork):
    """Three convolutions along time."""

    min_shape = (1, 26)


class MultiScaleCnn(_ImageryNetwork):
    """Four convolutions along time, of which the last two are read out."""

    second_scale = True
    min_shape = (1, 50)

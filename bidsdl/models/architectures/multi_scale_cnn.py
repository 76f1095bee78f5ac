"""Liu, Cheng and Zhang's networks for motor imagery, which convolve along time."""

from itertools import cycle
from typing import ClassVar

from torch import nn

from bidsdl.models.base import Example, Inputs, Network
from bidsdl.models.layers.common import Joined
from bidsdl.models.recipe import Recipe


class _ImageryNetwork(Network):
    source = "Liu, Cheng and Zhang"
    recipe = Recipe(optimizer="SGD", learning_rate=0.01, batch_size=5, normalize="train")
    example = Example(channels=19, n_times=50, sfreq=128, n_outputs=4)
    stages: ClassVar[tuple[tuple[int, int], ...]] = ((20, 2), (40, 2), (60, 3))
    """Each convolution's width, and its pool's."""
    second_scale: ClassVar[bool] = False

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        activations, depth = cycle((nn.ReLU, nn.Tanh)), len(inputs.channels)
        for width, pool in self.stages:
            self.body.extend([nn.Conv1d(depth, width, 3), next(activations)(), nn.MaxPool1d(pool)])
            depth = width
        if self.second_scale:
            self.body.append(Joined([nn.Identity(), nn.Sequential(nn.Conv1d(depth, 80, 3), next(activations)())]))
        self.body.extend([nn.Flatten(), nn.Linear(self.width(), 100), next(activations)()])
        self.add_output()
        # PyTorch's own weights are the published ones: uniform within one over the root of the fan-in.
        for name, parameter in self.named_parameters():
            if name.endswith("bias"):
                nn.init.zeros_(parameter)


class ShallowCnn(_ImageryNetwork):
    """Two convolutions along time."""

    stages = ((20, 2), (40, 2))
    smallest = (1, 10)


class SingleScaleCnn(_ImageryNetwork):
    """Three convolutions along time."""

    smallest = (1, 26)


class MultiScaleCnn(_ImageryNetwork):
    """Four convolutions along time, of which the last two are read out."""

    second_scale = True
    smallest = (1, 50)

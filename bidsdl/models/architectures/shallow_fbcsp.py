"""The shallow ConvNet of Schirrmeister et al. (2017), which learns what filter-bank CSP computes."""

import torch
from torch import nn

from bidsdl.models.base import Example, Inputs, Network
from bidsdl.models.layers.common import Apply, TimeThenSpace
from bidsdl.models.recipe import Recipe


class ShallowFbcsp(Network):
    """Learnt temporal and spatial filters, and the log of their power."""

    source = "Schirrmeister et al. (2017)"
    recipe = Recipe(optimizer="AdamW", learning_rate=0.000625, anneal=True)
    example = Example(channels=22, n_times=1000, sfreq=250, n_outputs=4)
    smallest = (1, 99)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.body = nn.Sequential(
            *(TimeThenSpace(len(inputs.channels), 40, 25, spatial_bias=False), nn.BatchNorm1d(40)),
            *(Apply(_square), nn.AvgPool1d(75, 15), Apply(_log), nn.Dropout(0.5), nn.Flatten()),
        )
        self.add_output()


def _square(x: torch.Tensor) -> torch.Tensor:
    return x * x


def _log(x: torch.Tensor) -> torch.Tensor:
    return x.clamp(min=1e-6).log()

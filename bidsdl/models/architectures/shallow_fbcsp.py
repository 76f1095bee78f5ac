"""The shallow ConvNet of Schirrmeister et al. (2017), a trainable counterpart of filter-bank CSP."""

import torch
from torch import nn

from bidsdl.models.base import Inputs, Network, ReferenceSize
from bidsdl.models.layers.common import Lambda, TemporalSpatialConv
from bidsdl.models.recipe import Recipe


class ShallowFbcsp(Network):
    """Learnt temporal and spatial filters, and the log of their power."""

    source = "Schirrmeister et al. (2017)"
    recipe = Recipe(optimizer="AdamW", learning_rate=0.000625, anneal=True)
    reference_size = ReferenceSize(channels=22, n_times=1000, sfreq=250, n_outputs=4)
    min_shape = (1, 99)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.body = nn.Sequential(
            TemporalSpatialConv(len(inputs.channels), 40, 25, spatial_bias=False),
            nn.BatchNorm1d(40),
            Lambda(_square),
            nn.AvgPool1d(75, 15),
            Lambda(_log),
            nn.Dropout(0.5),
            nn.Flatten(),
        )
        self.add_output()


def _square(x: torch.Tensor) -> torch.Tensor:
    return x * x


def _log(x: torch.Tensor) -> torch.Tensor:
    return x.clamp(min=1e-6).log()

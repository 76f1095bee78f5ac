"""Standardizes the input of a head while it learns on a frozen encoder.

An encoder's features may have a large common mean and small variances, and a frozen one cannot correct that. A head on
such features learns very slowly. The saved head has the standardization multiplied into it, and is a plain layer again.
"""

import numpy as np
import torch
from torch import nn

from bidsdl.models.base import Network
from bidsdl.runs.any_cap import BatchInputs
from bidsdl.runs.predictor import Predictor, iter_batches
from bidsdl.stream.sources.opening import StoredEpochs
from bidsdl.training.checkpoint import Tensors

_MAX_EPOCHS = 1000
_MIN_RELATIVE_DEVIATION = 0.1
"""Keeps a feature that is nearly constant in the sample from being magnified in other epochs."""
_INPUT_LENGTH = 4
"""The typical length of a standardized embedding. With unit variances, a head on many features would overfit."""


class _StandardizedLinear(nn.Linear):
    mean: torch.Tensor
    deviation: torch.Tensor

    def __init__(self, features: torch.Tensor, n_outputs: int) -> None:
        super().__init__(features.shape[1], n_outputs)
        nn.init.zeros_(self.weight)
        nn.init.zeros_(self.bias)
        deviation = features.std(0, correction=0)
        deviation = deviation.clamp(min=_MIN_RELATIVE_DEVIATION * float(deviation.mean()) or 1)
        self.register_buffer("mean", features.mean(0))
        self.register_buffer("deviation", deviation * features.shape[1] ** 0.5 / _INPUT_LENGTH)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return super().forward((x - self.mean) / self.deviation)


@torch.no_grad()
def standardize_head(predictor: Predictor, store: StoredEpochs, train_rows: np.ndarray, device: torch.device) -> None:
    """Give a bundled model a head that standardizes the embeddings of the training rows. Others keep their own."""
    network, inputs_of = predictor.network, BatchInputs(store)
    if not isinstance(network, Network):
        return
    sample = train_rows[np.unique(np.linspace(0, len(train_rows) - 1, _MAX_EPOCHS).astype(int))]
    n_outputs = network.out.out_features
    network.set_submodule("out", nn.Identity())
    predictor.to(device).eval()
    features = [predictor(x, inputs_of(rows)).cpu() for x, rows in iter_batches(store, sample)]
    network.out = _StandardizedLinear(torch.cat(features), n_outputs)


def with_plain_head(weights: Tensors) -> Tensors:
    """Return the weights of a network with a plain head that computes the same as the standardizing one."""
    if "out.deviation" not in weights:
        return weights
    plain = dict(weights)
    weight = plain["out.weight"].double() / plain.pop("out.deviation")
    bias = plain["out.bias"] - weight @ plain.pop("out.mean").double()
    return plain | {"out.weight": weight.float(), "out.bias": bias.float()}

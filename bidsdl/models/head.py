"""Finds the head of any network: the layers that are replaced when it is fine-tuned for another target."""

from typing import Any

import torch
from torch import nn

from bidsdl.errors import BidsdlError
from bidsdl.models.base import Inputs, Network
from bidsdl.models.registry import build_for


def head_tensors(network: nn.Module, name: str, inputs: Inputs, n_outputs: int, options: dict[str, Any]) -> set[str]:
    """Return the keys of the head in the `state_dict` of a network that `build_for` built from the other arguments.

    The head of a bundled model is `out`. That of another model is whatever changes its shape with the number of
    outputs, or its last layer with parameters if it has a fixed number of outputs.
    """
    tensors = network.state_dict()
    if isinstance(network, Network):
        return {key for key in tensors if key.startswith("out.")}
    try:
        with torch.random.fork_rng([]):
            wider = build_for(name, inputs, n_outputs + 1, options).state_dict()
    except BidsdlError:
        last_layer = list(dict(network.named_parameters()))[-1].rpartition(".")[0]
        return {key for key in tensors if key.rpartition(".")[0] == last_layer}
    return {key for key, tensor in tensors.items() if key not in wider or wider[key].shape != tensor.shape}


def build_encoder(name: str, inputs: Inputs, options: dict[str, Any]) -> nn.Module:
    """Build an untrained bundled model without its head, so that it returns its embeddings."""
    network = build_for(name, inputs, 1, options)
    network.out = nn.Identity()
    return network

"""The interface between the training loop and an objective."""

from typing import NamedTuple, Protocol

import torch

from bidsdl.models.base import Inputs


class Batch(NamedTuple):
    """A batch of epochs for training or validation."""

    x: torch.Tensor
    """The epochs in µV on the model's device, with shape [batch, channel, time]. Training epochs are augmented."""
    rows: torch.Tensor
    """The store row of each epoch."""
    y: torch.Tensor | None = None
    """The target of each epoch, or None without labels. It is on the model's device, unless that lacks float64."""
    inputs: Inputs | None = None
    """The channels, positions and rate of the epochs, or None if they are those that the model was built for."""

    def apply(self, model: torch.nn.Module) -> torch.Tensor:
        """Return the model's output for the epochs. Only a model that accepts other caps is ever given `inputs`."""
        return model(self.x) if self.inputs is None else model(self.x, self.inputs)


class BatchLoss(NamedTuple):
    """The loss and the score of a batch. Both are sums over its epochs, and the loop averages them."""

    loss: torch.Tensor
    score: float = 0


class TrainingObjective(Protocol):
    """What the training loop needs from an objective, with or without labels."""

    @property
    def metric(self) -> str | None:
        """The name of the score in the run's metrics, or None if the objective has only a loss."""

    def loss(self, model: torch.nn.Module, batch: Batch) -> BatchLoss:
        """Run the model on a batch, and return the loss.

        `model` may be wrapped in DistributedDataParallel, so use it only by calling it. Draw any random numbers from
        PyTorch's default generator, which the loop seeds.
        """

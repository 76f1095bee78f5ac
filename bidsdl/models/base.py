"""What every model is told, and what it tells."""

from typing import ClassVar, NamedTuple

import torch
from pydantic import BaseModel, ConfigDict, Field
from torch import nn

from bidsdl.core.formatting import pluralize
from bidsdl.errors import BidsdlError
from bidsdl.models.recipe import Recipe


class Inputs(BaseModel):
    """The epochs that a network takes."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    channels: tuple[str, ...] = Field(min_length=1)
    sfreq: float = Field(gt=0)
    n_times: int = Field(gt=0)
    positions: tuple[tuple[float, float, float] | None, ...] | None = None
    """Right, front and up from the head's centre; None for a channel that is not on the scalp."""
    tmin: float | None = None
    """The time of the first sample after the epoch's event. None for epochs that are locked to no event."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.channels), self.n_times


class Example(NamedTuple):
    """The input and output for which a model's size is quoted."""

    channels: int
    n_times: int
    sfreq: float
    n_outputs: int


class Network(nn.Module):
    """A fixed, differentiable `front`, a `body` that ends in the last hidden layer, and a linear `out`."""

    source: ClassVar[str]
    recipe: ClassVar[Recipe]
    example: ClassVar[Example]
    smallest: ClassVar[tuple[int, int]] = (1, 2)
    """The fewest channels and samples that its kernels fit."""

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__()
        self._shape, self._n_outputs = inputs.shape, n_outputs
        if any(given < least for given, least in zip(self._shape, self.smallest, strict=True)):
            raise BidsdlError(
                f"This model needs at least {pluralize(self.smallest[0], 'channel')} and "
                f"{pluralize(self.smallest[1], 'sample')}, and the epochs are {self._shape[0]} × {self._shape[1]}. "
                "Use more channels, longer epochs or another model."
            )
        self.front: nn.Module = nn.Identity()
        self.body = nn.Sequential()

    def width(self) -> int:
        """Return how many values the layers so far make of one epoch."""
        self.eval()
        with torch.no_grad():
            width = self.body(self.front(torch.ones(1, *self._shape))).numel()
        self.train()
        return width

    def add_output(self) -> None:
        self.out = nn.Linear(self.width(), self._n_outputs)

    def embed(self, x: torch.Tensor) -> torch.Tensor:
        """Return the last hidden layer, [batch, width]."""
        if x.ndim != 3 or tuple(x.shape[1:]) != self._shape:
            raise BidsdlError(
                f"The model was built for [batch, {self._shape[0]}, {self._shape[1]}], and got {list(x.shape)}. "
                "Build it with the channels and n_times of these epochs."
            )
        # Spectra and outputs need more than the three digits of bfloat16.
        with torch.autocast(x.device.type, enabled=False):
            features = self.front(x)
        return self.body(features).to(x.dtype)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        hidden = self.embed(x)
        with torch.autocast(x.device.type, enabled=False):
            return self.out(hidden)

    def penalty(self) -> torch.Tensor | float:
        """Return what the model adds to the loss."""
        return 0.0

    def constrain(self) -> None:
        """Bring the weights back within their limits, after a step."""

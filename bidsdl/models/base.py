"""The base class of the bundled models, and the description of the epochs that a model is built for."""

from typing import ClassVar, NamedTuple

import torch
from pydantic import BaseModel, ConfigDict, Field
from torch import nn

from bidsdl.core.formatting import pluralize
from bidsdl.errors import BidsdlError
from bidsdl.models.recipe import Recipe


class Inputs(BaseModel):
    """The channels, sampling rate and length of the epochs that a network is built for. Stored in `run.json`."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    channels: tuple[str, ...] = Field(min_length=1)
    sfreq: float = Field(gt=0)
    n_times: int = Field(gt=0)
    positions: tuple[tuple[float, float, float] | None, ...] | None = None
    """Each channel's (right, front, up) from the centre of the head, or None for a channel that is not on the scalp."""
    tmin: float | None = None
    """Time of the first sample relative to the event, in seconds. None if the epochs are not locked to events."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.channels), self.n_times

    def differences(self, other: "Inputs") -> list[tuple[str, str]]:
        """Compare the channel names, sampling rate and length. Describe each difference as (this, other)."""
        return [
            (ours, theirs) for ours, theirs in zip(self._describe(), other._describe(), strict=True) if ours != theirs
        ]

    def _describe(self) -> tuple[str, str, str]:
        return (
            f"the channels {', '.join(self.channels)}",
            f"a rate of {self.sfreq:.10g} Hz",
            f"a length of {self.n_times} samples",
        )


class Accepts(NamedTuple):
    """The ways in which epochs may differ from those that a model was trained on. By default there are none.

    To apply a run to other epochs, bidsdl builds the model for their `Inputs` and loads the trained weights into it.
    The `state_dict` must therefore not depend on anything that may differ.

    In training on stores that differ, one network sees them all, and is called as `model(x, inputs)` with the `Inputs`
    of each batch. Cache what depends on them, such as an encoding of the electrode positions, by `Inputs`. Do not keep
    it in a buffer, which DistributedDataParallel would copy from one rank to the others.
    """

    any_channels: bool = False
    """The number, names, order and positions of the channels may differ."""
    any_sfreq: bool = False
    """The sampling rate may differ."""
    any_length: bool = False
    """The number of samples, and the time of the first sample, may differ."""

    def adapt(self, trained: Inputs, given: Inputs) -> Inputs:
        """Return the inputs that a model was trained on, with all that may differ replaced by the `given` values."""
        may_differ = {
            "channels": self.any_channels,
            "positions": self.any_channels,
            "sfreq": self.any_sfreq,
            "n_times": self.any_length,
            "tmin": self.any_length,
        }
        return trained.model_copy(update={name: getattr(given, name) for name in may_differ if may_differ[name]})


class ReferenceSize(NamedTuple):
    """The input and output sizes at which the catalogue counts a model's parameters."""

    channels: int
    n_times: int
    sfreq: float
    n_outputs: int


class Network(nn.Module):
    """Base class of the bundled models.

    A network has three parts, whose names appear in stored weights:

    - `front` is a fixed, differentiable transform of the epoch, such as a spectrum.
    - `body` holds the trainable layers, up to the last hidden one.
    - `out` is the linear output layer.

    A subclass sets the class attributes below, builds `front` and `body` in its constructor, and then calls
    `add_output`. The first line of its docstring is its description in the catalogue and in reports. Any constructor
    arguments after `inputs` and `n_outputs` are its model options.
    """

    source: ClassVar[str]
    """Who published the architecture."""
    note: ClassVar[str] = ""
    """What a reader of a run's report should know about this model when interpreting its results."""
    recipe: ClassVar[Recipe] = Recipe()
    """The default training settings."""
    reference_size: ClassVar[ReferenceSize]
    min_shape: ClassVar[tuple[int, int]] = (1, 2)
    """The minimum numbers of channels and samples that its kernels need."""
    accepts: ClassVar[Accepts] = Accepts()
    augmented_share: ClassVar[float] = 1
    """The share of each training batch that is augmented.

    Added noise or interpolation shifts the log power of weak bands far. A model that reads those must also see
    epochs as they are, or it fails on them.
    """

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__()
        self.inputs = inputs
        self._input_shape = inputs.shape
        self._n_outputs = n_outputs
        self._check_min_shape(*inputs.shape)
        self.front: nn.Module = nn.Identity()
        self.body = nn.Sequential()

    @classmethod
    def description(cls) -> str:
        """Return the first line of the class's docstring."""
        return (cls.__doc__ or "").partition("\n")[0]

    def _check_min_shape(self, n_channels: int, n_times: int) -> None:
        min_channels, min_times = self.min_shape
        if n_channels < min_channels or n_times < min_times:
            raise BidsdlError(
                f"This model needs at least {pluralize(min_channels, 'channel')} and "
                f"{pluralize(min_times, 'sample')}, but the epochs are {n_channels} × {n_times}. "
                "Use more channels, longer epochs or another model."
            )

    def count_features(self) -> int:
        """Return the number of values that the layers added so far produce for one epoch."""
        self.eval()
        with torch.no_grad():
            n_features = self.body(self.front(torch.ones(1, *self._input_shape))).numel()
        self.train()
        return n_features

    def add_output(self) -> None:
        """Add the linear output layer. Call this once `body` is complete."""
        self.out = nn.Linear(self.count_features(), self._n_outputs)

    def check_batch(self, x: torch.Tensor, inputs: Inputs | None = None) -> None:
        """Raise an error unless the model accepts a batch of this shape, with these `inputs` if they are given.

        A model that must be rebuilt for other channels or lengths, and cannot just be called on them, overrides this.
        """
        if inputs is not None:
            for ours, theirs in self.accepts.adapt(self.inputs, inputs).differences(inputs):
                raise BidsdlError(
                    f"The model takes only {ours}, but the batch has {theirs}. Build it for these epochs."
                )
            if x.shape[1:] != inputs.shape:
                raise BidsdlError(
                    f"The batch has the shape {list(x.shape)}, but its inputs describe epochs of {list(inputs.shape)}."
                )
        n_channels, n_times = self._input_shape
        fits = (
            x.ndim == 3
            and (self.accepts.any_channels or x.shape[1] == n_channels)
            and (self.accepts.any_length or x.shape[2] == n_times)
        )
        if not fits:
            raise BidsdlError(
                f"The model was built for [batch, {n_channels}, {n_times}], but got {list(x.shape)}. "
                "Build it with the channels and n_times of these epochs."
            )
        self._check_min_shape(x.shape[1], x.shape[2])

    def embed(self, x: torch.Tensor, inputs: Inputs | None = None) -> torch.Tensor:
        """Return the activations of the last hidden layer, [batch, feature], for epochs [batch, channel, time].

        `inputs` describes the batch, and defaults to `self.inputs`. A model that accepts other inputs, and needs to
        know their positions or sampling rate, overrides this.
        """
        self.check_batch(x, inputs)
        # Autocast is off for `front` and `out`, which need more than the three significant digits of bfloat16.
        with torch.autocast(x.device.type, enabled=False):
            features = self.front(x)
        return self.body(features).to(x.dtype)

    def forward(self, x: torch.Tensor, inputs: Inputs | None = None) -> torch.Tensor:
        hidden = self.embed(x) if inputs is None else self.embed(x, inputs)
        with torch.autocast(x.device.type, enabled=False):
            return self.out(hidden)

    def penalty(self) -> torch.Tensor | float:
        """Return the regularisation term that is added to the training loss."""
        return 0.0

    def constrain(self) -> None:
        """Apply weight constraints, such as a maximum norm. This is called after each optimizer step."""

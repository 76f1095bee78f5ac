"""The objective with which `montage-net`'s encoder learns without labels: contrast between two views of an epoch."""

import torch
from torch import nn
from torch.nn import functional

from bidsdl.errors import BidsdlError
from bidsdl.models.architectures.montage_net import MontageNet
from bidsdl.models.base import Inputs
from bidsdl.models.recipe import Recipe

_PROJECTION_SIZE = 128
_TEMPERATURE = 0.1


class PretrainingModel(nn.Module):
    """Wraps an encoder, and maps epochs in µV, [batch, channel, time], to the loss of each, [batch].

    One half of each epoch is seen through the whole cap, and the other half through a random part of it. Each half has
    to find its partner among those of the batch (the InfoNCE loss). The halves share no samples, so the encoder learns
    what lasts for seconds and does not depend on the cap. Guessing has a loss of the logarithm of the batch size.

    Only the weights of `encoder` are worth keeping. Random numbers come from PyTorch's default generator, also in
    evaluation mode.
    """

    recipe = Recipe(
        optimizer="AdamW",
        learning_rate=0.003,
        anneal=True,
        weight_decay=0.05,
        batch_size=32,
        passes=20,
        patience=0,
        normalize="none",
    )

    def __init__(self, encoder: MontageNet) -> None:
        super().__init__()
        self.encoder = encoder
        # The loss acts on a projection, which leaves the embedding free to keep what the halves do not share.
        self.projection = nn.Linear(encoder.n_features, _PROJECTION_SIZE)

    def forward(self, x: torch.Tensor, inputs: Inputs | None = None) -> torch.Tensor:
        self.encoder.check_batch(x, inputs)
        min_times = 2 * self.encoder.min_shape[1]
        if x.shape[2] < min_times:
            raise BidsdlError(
                f"Pre-training compares the halves of an epoch, so it needs at least {min_times} samples, but the "
                f"epochs have {x.shape[2]}. Use longer epochs."
            )
        # The halves of a response to an event have different waveforms, so they are treated as ongoing activity.
        inputs = (inputs or self.encoder.inputs).model_copy(update={"tmin": None})
        first, second = x.chunk(2, 2)
        if torch.rand(()) < 0.5:
            first, second = second, first
        whole = self._project(first, inputs, random_caps=False)
        partial = self._project(second, inputs, random_caps=True)
        with torch.autocast(x.device.type, enabled=False):
            similarity = whole @ partial.T / _TEMPERATURE
            return -(similarity.log_softmax(0) + similarity.log_softmax(1)).diagonal() / 2

    def _project(self, x: torch.Tensor, inputs: Inputs, *, random_caps: bool) -> torch.Tensor:
        projected = self.projection(self.encoder.encode(x, inputs, random_caps=random_caps))
        return functional.normalize(projected.to(x.dtype))

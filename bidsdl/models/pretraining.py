"""The objective with which `montage-net`'s encoder learns without labels."""

import torch
from torch import nn

from bidsdl.models.architectures.montage_net import MontageNet
from bidsdl.models.base import Inputs
from bidsdl.models.recipe import Recipe


class PretrainingModel(nn.Module):
    """Wraps an encoder, and maps epochs in µV, [batch, channel, time], to the loss of each, [batch].

    Only the weights of `encoder` are worth keeping. Its output layer is not used, and is frozen here so that
    DistributedDataParallel does not wait for its gradients. Random numbers come from PyTorch's default generator, also
    in evaluation mode.
    """

    recipe = Recipe(
        optimizer="AdamW",
        learning_rate=0.002,
        anneal=True,
        weight_decay=0.05,
        batch_size=64,
        passes=30,
        patience=0,
        normalize="none",
    )

    def __init__(self, encoder: MontageNet) -> None:
        super().__init__()
        self.encoder = encoder
        encoder.out.requires_grad_(False)
        self.decoder = nn.Linear(encoder.size.site_features, encoder.front.max_hz + 1)

    def forward(self, x: torch.Tensor, inputs: Inputs | None = None) -> torch.Tensor:
        self.encoder.check_batch(x, inputs)
        target = self.encoder.front(x, inputs).spectrum
        encoded = self.encoder.body(self.encoder.front(x, inputs, random_caps=True))
        return (self.decoder(encoded.unflatten(2, (target.shape[2], -1))) - target).square().mean((1, 2, 3))

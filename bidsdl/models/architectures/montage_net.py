"""A transformer that takes any cap, sampling rate and length with one set of weights."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import nn
from torch.nn import functional

from bidsdl.core.formatting import suggest_choices
from bidsdl.errors import BidsdlError
from bidsdl.models.base import Accepts, Inputs, Network, ReferenceSize
from bidsdl.models.layers.patches import Patches, PatchFeatures
from bidsdl.models.recipe import Recipe

_MAX_HZ_RANGE = range(4, 501)
_HEAD_SIZE = 32


class Size(NamedTuple):
    """The dimensions of the encoder. An embedding has `sites` × `site_features` values."""

    sites: int
    width: int
    depth: int
    site_features: int


SIZES = {
    "small": Size(sites=20, width=64, depth=1, site_features=32),
    "medium": Size(sites=32, width=192, depth=6, site_features=32),
    "large": Size(sites=64, width=512, depth=12, site_features=32),
}


class MontageNet(Network):
    """A transformer on the spectra and coupling of fixed scalp sites, for any cap, sampling rate and length."""

    source = "bidsdl"
    note = (
        "It interpolates the channels to fixed sites and references these to their average, so it does not see "
        "activity that all channels share. It measures power from 1 Hz up to its option max_hz."
    )
    recipe = Recipe(
        optimizer="AdamW",
        learning_rate=0.002,
        anneal=True,
        weight_decay=0.05,
        label_smoothing=0.1,
        batch_size=32,
        passes=30,
        patience=0,
        normalize="none",
    )
    augmented_share = 0.5
    reference_size = ReferenceSize(channels=24, n_times=256, sfreq=128, n_outputs=2)
    min_shape = (2, 2)
    accepts = Accepts(any_channels=True, any_sfreq=True, any_length=True)

    def __init__(self, inputs: Inputs, n_outputs: int, size: str = "small", max_hz: int = 30) -> None:
        super().__init__(inputs, n_outputs)
        if not isinstance(size, str) or size not in SIZES:
            raise BidsdlError(f'montage-net has no size "{size}". {suggest_choices(str(size), list(SIZES))}')
        if max_hz not in _MAX_HZ_RANGE:
            raise BidsdlError(
                f"max_hz of montage-net must be a whole number from {_MAX_HZ_RANGE[0]} to {_MAX_HZ_RANGE[-1]}, "
                f"not {max_hz!r}."
            )
        self.size = SIZES[size]
        self.n_features = self.size.sites * self.size.site_features
        self.front = PatchFeatures(inputs, self.size.sites, int(max_hz))
        self.body = nn.Sequential(_Encoder(self.front(torch.zeros(1, *inputs.shape)), self.size))
        self.dropout = nn.Dropout(0.3)
        self.out = nn.Linear(self.n_features, n_outputs)

    def check_batch(self, x: torch.Tensor, inputs: Inputs | None = None) -> None:
        super().check_batch(x, inputs)
        if inputs is None and x.shape[1] != len(self.inputs.channels):
            raise BidsdlError(
                f"The model was built for {len(self.inputs.channels)} channels, but got {x.shape[1]}, and needs "
                "their positions. Build it for these channels, and load the same weights."
            )

    def embed(self, x: torch.Tensor, inputs: Inputs | None = None) -> torch.Tensor:
        """Return the features of all sites, averaged over time. Training drops channels at random."""
        self.check_batch(x, inputs)
        return self.dropout(self.encode(x, inputs, random_caps=self.training))

    def encode(self, x: torch.Tensor, inputs: Inputs | None, *, random_caps: bool) -> torch.Tensor:
        """Return the embeddings without dropout, from all channels or from a random subset for each epoch."""
        return self.body(self.front(x, inputs, random_caps=random_caps)).mean(1).to(x.dtype)


def ignores_waveform(weights: Mapping[str, torch.Tensor]) -> bool:
    """Return whether weights are of a `MontageNet` that no event-locked epoch has trained, as after pre-training."""
    waveform = weights.get("body.0.waveform.weight")
    return waveform is not None and not waveform.any()


class _Encoder(nn.Module):
    """Maps `Patches` to [batch, patch, site × feature], with one token for each site in each patch."""

    def __init__(self, example: Patches, size: Size) -> None:
        super().__init__()
        self.spectrum = nn.Linear(example.spectrum.shape[3], size.width)
        self.topography = nn.Linear(example.topography.shape[3], size.width, bias=False)
        self.coupling = nn.Linear(example.coupling.shape[3], size.width, bias=False)
        self.waveform = nn.Linear(example.waveform.shape[3], size.width, bias=False)
        # Only event-locked epochs train these weights. Other runs must ignore the waveform if they ever meet one.
        nn.init.zeros_(self.waveform.weight)
        self.coverage = nn.Linear(1, size.width, bias=False)
        self.sites = nn.Parameter(0.3 * torch.randn(size.sites, size.width))
        self.blocks = nn.ModuleList(_Block(size.width) for _ in range(size.depth))
        self.norm = nn.LayerNorm(size.width)
        self.project = nn.Linear(size.width, size.site_features)
        self.n_heads = size.width // _HEAD_SIZE

    def forward(self, patches: Patches) -> torch.Tensor:
        tokens = (
            self.spectrum(patches.spectrum)
            + self.topography(patches.topography)
            + self.coupling(patches.coupling)
            + self.waveform(patches.waveform)
            + self.coverage(patches.coverage)
            + self.sites
        )
        n_patches, n_sites = tokens.shape[1:3]
        bias = self._attention_bias(patches.seconds, n_sites) if n_patches > 1 else None
        tokens = tokens.flatten(1, 2)
        for block in self.blocks:
            tokens = block(tokens, bias)
        return self.project(self.norm(tokens)).unflatten(1, (n_patches, n_sites)).flatten(2)

    def _attention_bias(self, seconds: torch.Tensor, n_sites: int) -> torch.Tensor:
        """Return a penalty on attention that grows with the seconds between tokens, at another rate in each head."""
        times = seconds[:, None].expand(-1, n_sites).flatten()
        slopes = 2 ** -torch.linspace(0, 5, self.n_heads, device=seconds.device)
        return -(slopes[:, None, None] * (times[:, None] - times).abs())[None]


class _Block(nn.Module):
    """A pre-norm transformer block. It starts as the identity, so that little data gives a nearly linear model."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.attention_norm = nn.LayerNorm(width)
        self.attention_in = nn.Linear(width, 3 * width)
        self.attention_out = nn.Linear(width, width)
        self.hidden = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GELU())
        self.hidden_out = nn.Linear(2 * width, width)
        for layer in (self.attention_out, self.hidden_out):
            nn.init.zeros_(layer.weight)
            nn.init.zeros_(layer.bias)

    def forward(self, tokens: torch.Tensor, bias: torch.Tensor | None) -> torch.Tensor:
        projected = self.attention_in(self.attention_norm(tokens)).unflatten(2, (3, -1, _HEAD_SIZE))
        query, key, value = projected.permute(2, 0, 3, 1, 4).unbind()
        attended = functional.scaled_dot_product_attention(query, key, value, None if bias is None else bias.to(query))
        tokens = tokens + self.attention_out(attended.transpose(1, 2).flatten(2))
        return tokens + self.hidden_out(self.hidden(tokens))

"""Networks that name the positions of dipoles: three outputs for each source."""

from functools import partial

import torch
from torch import nn
from torch.nn import functional

from bidsdl.models.base import Example, Inputs, Network
from bidsdl.models.layers.common import Apply, LastState, as_image
from bidsdl.models.recipe import Recipe

_PRINCIPAL_MAPS = 4


class _Localizer(Network):
    source = "a published design for source localisation"
    recipe = Recipe(anneal=True, batch_size=256, passes=6, normalize="none", precision="bfloat16")
    example = Example(channels=97, n_times=16, sfreq=128, n_outputs=6)
    smallest = (2, 1)

    def add_head(self) -> None:
        self.body.append(nn.Flatten())
        for width in (3000, 2500, 1200):
            self.body.extend([nn.Linear(self.width(), width), nn.ReLU(inplace=True)])
        self.add_output()


class SourceMlp(_Localizer):
    """Three linear layers on the map of the epoch's strongest sample."""

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = nn.Sequential(Apply(normalized), Apply(strongest_sample), Apply(normalized))
        self.add_head()


class _SummedSensorConvolutions(nn.Conv1d):
    """Each sensor's own convolution and bias, summed over the sensors."""

    def __init__(self, sensors: int, filters: int, length: int) -> None:
        super().__init__(sensors, filters, length, bias=False)
        self.biases = nn.Parameter(torch.zeros(sensors, filters))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return functional.conv1d(x, self.weight, self.biases.sum(0))


class SourceCnn1d(_Localizer):
    """A convolution along time for each sensor, summed, before the layers of source-mlp."""

    smallest = (2, 5)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = Apply(normalized)
        self.body.append(_SummedSensorConvolutions(len(inputs.channels), 32, 5))
        self.add_head()


class SourceCnn2d(_Localizer):
    """Three convolutions over sensors and samples, and their mean, before the layers of source-mlp."""

    example = Example(channels=97, n_times=16, sfreq=128, n_outputs=3)
    smallest = (4, 4)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = Apply(normalized)
        self.body = nn.Sequential(
            Apply(as_image),
            *(nn.Conv2d(1, 3, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()),
            *(nn.Conv2d(3, 64, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()),
            *(nn.Conv2d(64, 256, 3, stride=2, padding=1), nn.ReLU(), nn.AdaptiveAvgPool2d(1)),
        )
        for layer in self.body:
            if isinstance(layer, nn.Conv2d):
                nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
        self.add_head()


class SourceRnn(_Localizer):
    """An LSTM over the epoch's principal maps, before the layers of source-mlp."""

    source = "bidsdl"

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = nn.Sequential(Apply(normalized), Apply(partial(principal_maps, count=_PRINCIPAL_MAPS)))
        self.body.append(LastState(len(inputs.channels), 256))
        self.add_head()


def strongest_sample(x: torch.Tensor) -> torch.Tensor:
    return x.take_along_dim(x.square().sum(1, keepdim=True).argmax(2, keepdim=True), 2)


def normalized(x: torch.Tensor) -> torch.Tensor:
    """Take away what tells nothing of a position: the reference, the scale and the sign."""
    x = x - x.mean(1, keepdim=True)
    x = x / x.square().mean((1, 2), keepdim=True).clamp(min=1e-30).sqrt()
    return x * _sign(strongest_sample(x))


def principal_maps(x: torch.Tensor, count: int) -> torch.Tensor:
    """Recombine the samples into the strongest uncorrelated maps, as [batch, map, channel], the strongest last.

    This drops the waveform, which tells nothing of a position either, and with it most of the noise.
    """
    # Equal eigenvalues have no gradient, so the gradient takes the waveforms as given.
    with torch.no_grad():
        if x.shape[2] <= x.shape[1]:
            waveforms = torch.linalg.eigh(x.mT @ x).eigenvectors[..., -count:]
        else:
            waveforms = functional.normalize(x.mT @ torch.linalg.eigh(x @ x.mT).eigenvectors[..., -count:], dim=1)
    maps = x @ waveforms / x.shape[2] ** 0.5
    return (maps * _sign(maps)).mT


def _sign(maps: torch.Tensor) -> torch.Tensor:
    """Return for each of [batch, channel, map] the sign of its sharper pole."""
    return torch.where(maps.pow(3).sum(1, keepdim=True) < 0, -1, 1)

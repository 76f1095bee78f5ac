"""Networks that predict the positions of dipoles. They have three outputs, x, y and z, for each source."""

from functools import partial

import torch
from torch import nn
from torch.nn import functional

from bidsdl.models.base import Inputs, Network, ReferenceSize
from bidsdl.models.layers.common import Lambda, LastStateLstm, as_image
from bidsdl.models.recipe import Recipe

_N_PRINCIPAL_MAPS = 4


class _Localizer(Network):
    source = "a published design for source localisation"
    recipe = Recipe(anneal=True, batch_size=256, passes=6, normalize="none", precision="bfloat16")
    reference_size = ReferenceSize(channels=97, n_times=16, sfreq=128, n_outputs=6)
    min_shape = (2, 1)

    def add_head(self) -> None:
        self.body.append(nn.Flatten())
        for width in (3000, 2500, 1200):
            self.body.extend([nn.Linear(self.count_features(), width), nn.ReLU(inplace=True)])
        self.add_output()


class SourceMlp(_Localizer):
    """Three linear layers on the map of the epoch's strongest sample."""

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = nn.Sequential(Lambda(normalize_epochs), Lambda(strongest_sample), Lambda(normalize_epochs))
        self.add_head()


class _SummedSensorConvolutions(nn.Conv1d):
    """Convolves each sensor with a separate kernel and bias, and sums the results over the sensors."""

    def __init__(self, n_sensors: int, n_filters: int, kernel_size: int) -> None:
        super().__init__(n_sensors, n_filters, kernel_size, bias=False)
        self.biases = nn.Parameter(torch.zeros(n_sensors, n_filters))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return functional.conv1d(x, self.weight, self.biases.sum(0))


class SourceCnn1d(_Localizer):
    """A convolution along time for each sensor, summed, before the layers of source-mlp."""

    min_shape = (2, 5)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = Lambda(normalize_epochs)
        self.body.append(_SummedSensorConvolutions(len(inputs.channels), 32, 5))
        self.add_head()


class SourceCnn2d(_Localizer):
    """Three convolutions over sensors and samples, and their mean, before the layers of source-mlp."""

    reference_size = ReferenceSize(channels=97, n_times=16, sfreq=128, n_outputs=3)
    min_shape = (4, 4)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = Lambda(normalize_epochs)
        self.body = nn.Sequential(
            Lambda(as_image),
            nn.Conv2d(1, 3, 3, padding=1),
            nn.MaxPool2d(2),
            nn.ReLU(),
            nn.Conv2d(3, 64, 3, padding=1),
            nn.MaxPool2d(2),
            nn.ReLU(),
            nn.Conv2d(64, 256, 3, stride=2, padding=1),
            nn.ReLU(),
            nn.AdaptiveAvgPool2d(1),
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
        self.front = nn.Sequential(Lambda(normalize_epochs), Lambda(partial(principal_maps, count=_N_PRINCIPAL_MAPS)))
        self.body.append(LastStateLstm(len(inputs.channels), 256))
        self.add_head()


def strongest_sample(x: torch.Tensor) -> torch.Tensor:
    """Return the scalp map at the sample with the most power, [batch, channel, 1]."""
    power = x.square().sum(1, keepdim=True)
    return x.gather(2, power.argmax(2, keepdim=True).expand(-1, x.shape[1], 1))


def normalize_epochs(x: torch.Tensor) -> torch.Tensor:
    """Remove the reference, the scale and the sign of each epoch, none of which depends on a source's position."""
    x = x - x.mean(1, keepdim=True)
    x = x / x.square().mean((1, 2), keepdim=True).clamp(min=1e-30).sqrt()
    return x * _polarity(strongest_sample(x))


def principal_maps(x: torch.Tensor, count: int) -> torch.Tensor:
    """Return the scalp maps of the `count` largest principal components, as [batch, map, channel], the largest last.

    This discards the time courses, which do not depend on the position either, and most of the noise with them.
    """
    # The gradient of eigh is undefined for equal eigenvalues, so the waveforms are treated as constants.
    with torch.no_grad():
        if x.shape[2] <= x.shape[1]:
            waveforms = torch.linalg.eigh(x.mT @ x).eigenvectors[..., -count:]
        else:
            waveforms = functional.normalize(x.mT @ torch.linalg.eigh(x @ x.mT).eigenvectors[..., -count:], dim=1)
    maps = x @ waveforms / x.shape[2] ** 0.5
    return (maps * _polarity(maps)).mT


def _polarity(maps: torch.Tensor) -> torch.Tensor:
    """Return the sign of the more focal pole of each map in [batch, channel, map], as [batch, 1, map]."""
    return torch.where(maps.pow(3).sum(1, keepdim=True) < 0, -1, 1)

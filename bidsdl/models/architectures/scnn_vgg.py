"""The networks of Truong, Milham, Makeig and Delorme (2021), which treat an epoch or its band maps as an image."""

import torch
from torch import nn

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError
from bidsdl.models.base import Inputs, Network, ReferenceSize
from bidsdl.models.layers.common import Lambda, as_image, vgg_stages
from bidsdl.models.layers.scalp import BandMaps
from bidsdl.models.layers.spectra import tapered_fft
from bidsdl.models.recipe import Recipe

_BANDS = ((4, 7), (7, 13), (14, 25))
_MAP_SIZE = 24


class _ImageNetwork(Network):
    source = "Truong, Milham, Makeig and Delorme (2021)"
    recipe = Recipe(optimizer="Adamax", learning_rate=0.002, batch_size=70, passes=70)
    reference_size = ReferenceSize(channels=24, n_times=256, sfreq=128, n_outputs=2)

    def add_scnn(self, padding: int) -> None:
        """Build the body and the output layer of the SCNN. `padding` applies to its last three convolutions."""

        def stage(convolution: nn.Conv2d, pool: nn.MaxPool2d) -> list[nn.Module]:
            # ReLU and max-pooling commute. Pooling first leaves only a quarter of the values for the ReLU.
            return [convolution, pool, nn.ReLU(), nn.Dropout(0.25)]

        self.body = nn.Sequential(
            Lambda(as_image),
            *stage(nn.Conv2d(1, 100, 3), nn.MaxPool2d(2)),
            *stage(nn.Conv2d(100, 100, 3), nn.MaxPool2d(2)),
            *stage(nn.Conv2d(100, 300, (2, 3)), nn.MaxPool2d(2)),
            *stage(nn.Conv2d(300, 300, (1, 7), padding=padding), nn.MaxPool2d((1, 2), stride=1)),
            nn.Conv2d(300, 100, (1, 3), padding=padding),
            nn.Conv2d(100, 100, (1, 3), padding=padding),
            nn.Flatten(),
        )
        self.body.append(nn.Linear(self.count_features(), 6144))
        self.add_output()

    def add_vgg(self, in_planes: int, divisor: int) -> None:
        """Build the body and the output layer from three stages of VGG16, with its widths divided by `divisor`."""
        if not isinstance(divisor, int) or not 1 <= divisor <= 64:
            raise BidsdlError(f"divisor must be a whole number from 1 to 64, not {divisor}.")
        self.body = vgg_stages(in_planes, (64 // divisor,) * 2, (128 // divisor,) * 2, (256 // divisor,) * 3)
        for _ in range(2):
            self.body.extend([nn.Linear(self.count_features(), 4096 // divisor), nn.ReLU(), nn.Dropout(0.5)])
        self.add_output()


class RawScnn(_ImageNetwork):
    """Six convolutions and one wide linear layer, on the raw epoch."""

    min_shape = (18, 110)

    def __init__(self, inputs: Inputs, n_outputs: int, input: str = "raw") -> None:
        super().__init__(inputs, n_outputs)
        self.front = _raw_front(input)
        self.add_scnn(padding=0)


class RawVgg(_ImageNetwork):
    """Three stages of a narrow VGG16, on the raw epoch."""

    min_shape = (8, 8)

    def __init__(self, inputs: Inputs, n_outputs: int, input: str = "raw", divisor: int = 4) -> None:
        super().__init__(inputs, n_outputs)
        self.front = _raw_front(input)
        self.add_vgg(1, divisor)


class SpectralScnn(_ImageNetwork):
    """The layers of r-scnn, on three band maps side by side."""

    min_shape = (3, 2)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = nn.Sequential(BandMaps(inputs, _BANDS, _MAP_SIZE, inputs.n_times), Lambda(_side_by_side))
        self.add_scnn(padding=1)


class SpectralVgg(_ImageNetwork):
    """The layers of r-vgg, on three band maps as colours."""

    min_shape = (3, 2)

    def __init__(self, inputs: Inputs, n_outputs: int, divisor: int = 4) -> None:
        super().__init__(inputs, n_outputs)
        self.front = BandMaps(inputs, _BANDS, _MAP_SIZE, inputs.n_times)
        self.add_vgg(len(_BANDS), divisor)


def _raw_front(kind: str) -> nn.Module:
    if kind not in ("raw", "tapered-fft"):
        raise BidsdlError(f'{option("input")} must be "raw" or "tapered-fft", not "{kind}".')
    return nn.Identity() if kind == "raw" else Lambda(tapered_fft)


def _side_by_side(maps: torch.Tensor) -> torch.Tensor:
    """Arrange [batch, band, height, width] as one wide image, [batch, height, band × width]."""
    return maps.transpose(1, 2).flatten(2)

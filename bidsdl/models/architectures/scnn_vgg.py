"""The networks of Truong, Milham, Makeig and Delorme (2021), which take an epoch or its band maps as an image."""

import torch
from torch import nn

from bidsdl.errors import BidsdlError
from bidsdl.models.base import Example, Inputs, Network
from bidsdl.models.layers.common import Apply, as_image, convolutions
from bidsdl.models.layers.scalp import BandMaps
from bidsdl.models.layers.spectra import tapered_fft
from bidsdl.models.recipe import Recipe

_BANDS = ((4, 7), (7, 13), (14, 25))
_MAP_SIZE = 24


class _ImageNetwork(Network):
    source = "Truong, Milham, Makeig and Delorme (2021)"
    recipe = Recipe(optimizer="Adamax", learning_rate=0.002, batch_size=70, passes=70)
    example = Example(channels=24, n_times=256, sfreq=128, n_outputs=2)

    def add_scnn(self, padding: int) -> None:
        def stage(convolution: nn.Conv2d, pool: nn.MaxPool2d) -> list[nn.Module]:
            # ReLU and max-pooling commute, and this order has a quarter of the values to rectify.
            return [convolution, pool, nn.ReLU(), nn.Dropout(0.25)]

        self.body = nn.Sequential(
            Apply(as_image),
            *stage(nn.Conv2d(1, 100, 3), nn.MaxPool2d(2)),
            *stage(nn.Conv2d(100, 100, 3), nn.MaxPool2d(2)),
            *stage(nn.Conv2d(100, 300, (2, 3)), nn.MaxPool2d(2)),
            *stage(nn.Conv2d(300, 300, (1, 7), padding=padding), nn.MaxPool2d((1, 2), stride=1)),
            nn.Conv2d(300, 100, (1, 3), padding=padding),
            nn.Conv2d(100, 100, (1, 3), padding=padding),
            nn.Flatten(),
        )
        self.body.append(nn.Linear(self.width(), 6144))
        self.add_output()

    def add_vgg(self, colours: int, divisor: int) -> None:
        if not isinstance(divisor, int) or not 1 <= divisor <= 64:
            raise BidsdlError(f"divisor must be a whole number from 1 to 64, not {divisor}.")
        self.body = convolutions(colours, (64 // divisor,) * 2, (128 // divisor,) * 2, (256 // divisor,) * 3)
        for _ in range(2):
            self.body.extend([nn.Linear(self.width(), 4096 // divisor), nn.ReLU(), nn.Dropout(0.5)])
        self.add_output()


class RawScnn(_ImageNetwork):
    """Six convolutions and one wide linear layer, on the raw epoch."""

    smallest = (18, 110)

    def __init__(self, inputs: Inputs, n_outputs: int, input: str = "raw") -> None:
        super().__init__(inputs, n_outputs)
        self.front = _raw_front(input)
        self.add_scnn(padding=0)


class RawVgg(_ImageNetwork):
    """Three stages of a narrow VGG16, on the raw epoch."""

    smallest = (8, 8)

    def __init__(self, inputs: Inputs, n_outputs: int, input: str = "raw", divisor: int = 4) -> None:
        super().__init__(inputs, n_outputs)
        self.front = _raw_front(input)
        self.add_vgg(1, divisor)


class SpectralScnn(_ImageNetwork):
    """The layers of r-scnn, on three band maps side by side."""

    smallest = (3, 2)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = nn.Sequential(BandMaps(inputs, _BANDS, _MAP_SIZE, inputs.n_times), Apply(_side_by_side))
        self.add_scnn(padding=1)


class SpectralVgg(_ImageNetwork):
    """The layers of r-vgg, on three band maps as colours."""

    smallest = (3, 2)

    def __init__(self, inputs: Inputs, n_outputs: int, divisor: int = 4) -> None:
        super().__init__(inputs, n_outputs)
        self.front = BandMaps(inputs, _BANDS, _MAP_SIZE, inputs.n_times)
        self.add_vgg(len(_BANDS), divisor)


def _raw_front(kind: str) -> nn.Module:
    if kind not in ("raw", "tapered-fft"):
        raise BidsdlError(f'--input must be "raw" or "tapered-fft", not "{kind}".')
    return nn.Identity() if kind == "raw" else Apply(tapered_fft)


def _side_by_side(maps: torch.Tensor) -> torch.Tensor:
    return maps.transpose(1, 2).flatten(2)

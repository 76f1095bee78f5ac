"""The networks of Bashivan, Rish, Yeasin and Codella (2016), on images of band power over the scalp."""

from typing import ClassVar

import torch
from torch import nn

from bidsdl.models.base import Example, Inputs, Network
from bidsdl.models.layers.common import Apply, Joined, LastState, convolutions
from bidsdl.models.layers.scalp import ScalpImages
from bidsdl.models.recipe import Recipe

_BANDS = ((4, 7), (8, 13), (13, 30))
_IMAGE_SIZE = 32
_FRAMES = 7
_FRAME_FEATURES = 128 * 4 * 4


class _ScalpNetwork(Network):
    source = "Bashivan, Rish, Yeasin and Codella (2016)"
    recipe = Recipe(batch_size=20, passes=50, patience=10, augment=("noise",))
    example = Example(channels=64, n_times=448, sfreq=128, n_outputs=4)
    smallest = (3, 2)
    stages: ClassVar[tuple[tuple[int, ...], ...]] = ((32, 32, 32, 32), (64, 64), (128,))
    hidden: ClassVar[int] = 512

    def add_head(self) -> None:
        self.body.extend([nn.Dropout(0.5), nn.Linear(self.width(), self.hidden), nn.ReLU(), nn.Dropout(0.5)])
        self.add_output()


class ConvnetD(_ScalpNetwork):
    """Seven convolutions on one scalp image."""

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = ScalpImages(inputs, _BANDS, _IMAGE_SIZE, inputs.n_times)
        self.body = convolutions(len(_BANDS), *self.stages)
        self.add_head()


class ConvnetA(ConvnetD):
    """Two convolutions on one scalp image."""

    stages = ((32, 32),)


class ConvnetB(ConvnetD):
    """Four convolutions on one scalp image."""

    stages = ((32, 32), (64, 64))


class ConvnetC(ConvnetD):
    """Five convolutions on one scalp image."""

    stages = ((32, 32), (64, 64), (128,))


class _EachFrame(nn.Sequential):
    def forward(self, frames: torch.Tensor) -> torch.Tensor:
        return super().forward(frames.flatten(0, 1)).unflatten(0, frames.shape[:2])


class _FramesNetwork(_ScalpNetwork):
    smallest = (3, 2 * _FRAMES)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = nn.Sequential(Apply(frames), ScalpImages(inputs, _BANDS, _IMAGE_SIZE, inputs.n_times // _FRAMES))
        self.body = nn.Sequential(_EachFrame(*convolutions(len(_BANDS), *self.stages)), Joined(self.across_frames()))
        self.add_head()

    def across_frames(self) -> list[nn.Module]:
        """Return the layers that each take [batch, frame, feature]."""
        raise NotImplementedError


class FramesMaxpool(_FramesNetwork):
    """The convolutions of convnet-d on 7 frames, and their maximum."""

    def across_frames(self) -> list[nn.Module]:
        return [nn.MaxPool2d((_FRAMES, 1))]


class FramesConv(_FramesNetwork):
    """The convolutions of convnet-d on 7 frames, and one across them."""

    def across_frames(self) -> list[nn.Module]:
        return [_frame_convolution()]


class FramesLstm(_FramesNetwork):
    """The convolutions of convnet-d on 7 frames, and an LSTM across them."""

    hidden = 256

    def across_frames(self) -> list[nn.Module]:
        return [LastState(_FRAME_FEATURES, 128)]


class FramesMix(_FramesNetwork):
    """The convolutions of convnet-d on 7 frames, and both a convolution and an LSTM across them."""

    def across_frames(self) -> list[nn.Module]:
        return [_frame_convolution(), LastState(_FRAME_FEATURES, 128)]


def frames(x: torch.Tensor) -> torch.Tensor:
    """Cut [batch, channel, time] into [batch, frame, channel, time]. Up to six samples at the end are left over."""
    length = x.shape[2] // _FRAMES
    return x[..., : _FRAMES * length].unflatten(2, (_FRAMES, length)).transpose(1, 2)


def _frame_convolution() -> nn.Module:
    return nn.Sequential(Apply(_frames_last), nn.Conv1d(_FRAME_FEATURES, 64, 3), nn.ReLU())


def _frames_last(x: torch.Tensor) -> torch.Tensor:
    return x.mT

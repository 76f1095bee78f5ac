"""The networks of Bashivan, Rish, Yeasin and Codella (2016), which classify scalp images of band power."""

from typing import ClassVar

import torch
from torch import nn

from bidsdl.models.base import Inputs, Network, ReferenceSize
from bidsdl.models.layers.common import ConcatBranches, Lambda, LastStateLstm, vgg_stages
from bidsdl.models.layers.scalp import ScalpImages
from bidsdl.models.recipe import Recipe

_BANDS = ((4, 7), (8, 13), (13, 30))
_IMAGE_SIZE = 32
_N_FRAMES = 7
_FRAME_FEATURES = 128 * 4 * 4


class _ScalpNetwork(Network):
    source = "Bashivan, Rish, Yeasin and Codella (2016)"
    recipe = Recipe(batch_size=20, passes=50, patience=10, augment=("noise",))
    reference_size = ReferenceSize(channels=64, n_times=448, sfreq=128, n_outputs=4)
    min_shape = (3, 2)
    stages: ClassVar[tuple[tuple[int, ...], ...]] = ((32, 32, 32, 32), (64, 64), (128,))
    """The number of output planes of each convolution, grouped by stage."""
    hidden_size: ClassVar[int] = 512

    def add_head(self) -> None:
        self.body.extend(
            [nn.Dropout(0.5), nn.Linear(self.count_features(), self.hidden_size), nn.ReLU(), nn.Dropout(0.5)]
        )
        self.add_output()


class ConvnetD(_ScalpNetwork):
    """Seven convolutions on one scalp image."""

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = ScalpImages(inputs, _BANDS, _IMAGE_SIZE, inputs.n_times)
        self.body = vgg_stages(len(_BANDS), *self.stages)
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
    """Applies the same layers to each frame of [batch, frame, ...]."""

    def forward(self, frames: torch.Tensor) -> torch.Tensor:
        return super().forward(frames.flatten(0, 1)).unflatten(0, frames.shape[:2])


class _FramesNetwork(_ScalpNetwork):
    """Splits an epoch into frames, convolves the scalp image of each, and combines the results over time."""

    min_shape = (3, 2 * _N_FRAMES)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        frame_length = inputs.n_times // _N_FRAMES
        self.front = nn.Sequential(Lambda(split_into_frames), ScalpImages(inputs, _BANDS, _IMAGE_SIZE, frame_length))
        self.body = nn.Sequential(
            _EachFrame(*vgg_stages(len(_BANDS), *self.stages)),
            ConcatBranches(self.temporal_branches()),
        )
        self.add_head()

    def temporal_branches(self) -> list[nn.Module]:
        """Return the parallel branches that combine the frames. Each takes [batch, frame, feature]."""
        raise NotImplementedError


class FramesMaxpool(_FramesNetwork):
    """The convolutions of convnet-d on 7 frames, and their maximum."""

    def temporal_branches(self) -> list[nn.Module]:
        return [nn.MaxPool2d((_N_FRAMES, 1))]


class FramesConv(_FramesNetwork):
    """The convolutions of convnet-d on 7 frames, and one across them."""

    def temporal_branches(self) -> list[nn.Module]:
        return [_frame_convolution()]


class FramesLstm(_FramesNetwork):
    """The convolutions of convnet-d on 7 frames, and an LSTM across them."""

    hidden_size = 256

    def temporal_branches(self) -> list[nn.Module]:
        return [LastStateLstm(_FRAME_FEATURES, 128)]


class FramesMix(_FramesNetwork):
    """The convolutions of convnet-d on 7 frames, and both a convolution and an LSTM across them."""

    def temporal_branches(self) -> list[nn.Module]:
        return [_frame_convolution(), LastStateLstm(_FRAME_FEATURES, 128)]


def split_into_frames(x: torch.Tensor) -> torch.Tensor:
    """Split [batch, channel, time] into [batch, frame, channel, time], dropping up to six samples at the end."""
    length = x.shape[2] // _N_FRAMES
    return x[..., : _N_FRAMES * length].unflatten(2, (_N_FRAMES, length)).transpose(1, 2)


def _frame_convolution() -> nn.Module:
    return nn.Sequential(Lambda(_frames_last), nn.Conv1d(_FRAME_FEATURES, 64, 3), nn.ReLU())


def _frames_last(x: torch.Tensor) -> torch.Tensor:
    return x.mT

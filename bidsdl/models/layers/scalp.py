"""Front ends that paint band power over the scalp."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from bidsdl.core.formatting import join_truncated
from bidsdl.errors import BidsdlError
from bidsdl.models.base import Inputs
from bidsdl.models.layers.spectra import Band, band_power


class ScalpImages(nn.Module):
    """From [..., channel, time] to log band power as [..., band, size, size], with 0 outside the electrodes."""

    painting: torch.Tensor
    inside: torch.Tensor

    def __init__(self, inputs: Inputs, bands: Sequence[Band], size: int, n_times: int) -> None:
        super().__init__()
        self.size = size
        self.power = band_power(bands, n_times, inputs.sfreq)
        painting = torch.from_numpy(interpolation_matrix(positions_of(inputs), size)).float()
        self.register_buffer("painting", painting, persistent=False)
        self.register_buffer("inside", painting.any(0).view(size, size), persistent=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return (self.power(x).mT @ self.painting).unflatten(-1, (self.size, self.size))


class BandMaps(ScalpImages):
    """Scalp images in which each band runs from 0 at its minimum to 1 at its maximum."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        images = super().forward(x)
        scalp = images[..., self.inside]
        low, high = scalp.amin(-1)[..., None, None], scalp.amax(-1)[..., None, None]
        return (images - low) / (high - low).clamp(min=1e-3) * self.inside


def positions_of(inputs: Inputs) -> np.ndarray:
    """Return [channel, 3], with NaN for a channel that is not on the scalp."""
    if inputs.positions is not None:
        return np.array([position or (np.nan,) * 3 for position in inputs.positions])
    from bidsdl.montage import standard

    sites = {name: standard.standard_site(name) for name in inputs.channels}
    if unknown := [name for name, site in sites.items() if site is None]:
        raise BidsdlError(
            f"This model draws the scalp, and no position is known for {join_truncated(unknown)}. Give the dataset an "
            "electrodes.tsv, pass positions= to build, or choose another model."
        )
    return np.array([standard.standard_positions()[sites[name] or name] for name in inputs.channels])


def flattened(positions: np.ndarray) -> np.ndarray:
    """Project [point, 3] onto a plane, keeping each one's direction and arc from the vertex."""
    right, front, up = positions.T
    arc, direction = np.arctan2(np.hypot(right, front), up), np.arctan2(front, right)
    return np.stack([arc * np.cos(direction), arc * np.sin(direction)], 1)


def interpolation_matrix(positions: np.ndarray, size: int) -> np.ndarray:
    """Return Clough-Tocher interpolation as [channel, pixel], onto a square that spans the electrodes, nose up."""
    from scipy.interpolate import CloughTocher2DInterpolator
    from scipy.spatial import QhullError

    placed = np.isfinite(positions).all(1)
    points = flattened(positions[placed])
    try:
        interpolate = CloughTocher2DInterpolator(points, np.eye(len(positions))[placed], fill_value=0, tol=1e-10)
        (left, back), (right, front) = points.min(0), points.max(0)
        matrix = interpolate(*np.meshgrid(np.linspace(left, right, size), np.linspace(front, back, size)))
    except (QhullError, ValueError):
        matrix = np.zeros(0)
    if not matrix.any():
        raise BidsdlError(
            f"This model draws the scalp, so it needs at least 3 electrodes that do not lie in a line; {placed.sum()} "
            "have a position. Use more channels or another model."
        )
    return matrix.reshape(size * size, -1).T

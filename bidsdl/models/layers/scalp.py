"""Front ends that interpolate band power into topographic images of the scalp."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from bidsdl.core.formatting import join_truncated
from bidsdl.errors import BidsdlError
from bidsdl.models.base import Inputs
from bidsdl.models.layers.spectra import Band, band_power
from bidsdl.montage.standard import project_to_plane


class ScalpImages(nn.Module):
    """Maps [..., channel, time] to images of log band power, [..., band, size, size].

    Pixels outside the convex hull of the electrodes are 0.
    """

    interpolation: torch.Tensor
    scalp_mask: torch.Tensor

    def __init__(self, inputs: Inputs, bands: Sequence[Band], size: int, n_times: int) -> None:
        super().__init__()
        self.size = size
        self.power = band_power(bands, n_times, inputs.sfreq)
        interpolation = torch.from_numpy(interpolation_matrix(electrode_positions(inputs), size)).float()
        self.register_buffer("interpolation", interpolation, persistent=False)
        self.register_buffer("scalp_mask", interpolation.any(0).view(size, size), persistent=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return (self.power(x).mT @ self.interpolation).unflatten(-1, (self.size, self.size))


class BandMaps(ScalpImages):
    """Scalp images that are min-max scaled to the range from 0 to 1, separately for each epoch and band."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        images = super().forward(x)
        scalp_pixels = images[..., self.scalp_mask]
        low = scalp_pixels.amin(-1)[..., None, None]
        high = scalp_pixels.amax(-1)[..., None, None]
        return (images - low) / (high - low).clamp(min=1e-3) * self.scalp_mask


def electrode_positions(inputs: Inputs) -> np.ndarray:
    """Return the given positions, or else the standard ones, as [channel, 3]. Non-scalp channels are NaN."""
    if inputs.positions is not None:
        return np.array([position or (np.nan,) * 3 for position in inputs.positions])
    from bidsdl.montage import standard

    sites = {name: standard.standard_site(name) for name in inputs.channels}
    if unknown := [name for name, site in sites.items() if site is None]:
        raise BidsdlError(
            f"This model uses scalp images, but no position is known for {join_truncated(unknown)}. Add an "
            "electrodes.tsv to the dataset, pass positions= to build(), or choose another model."
        )
    return np.array([standard.standard_positions()[sites[name] or name] for name in inputs.channels])


def interpolation_matrix(positions: np.ndarray, size: int) -> np.ndarray:
    """Return the [channel, pixel] matrix that performs Clough-Tocher interpolation.

    The image has `size` × `size` pixels, spans the projected electrodes, and has the nose at the top.
    """
    from scipy.interpolate import CloughTocher2DInterpolator
    from scipy.spatial import QhullError

    has_position = np.isfinite(positions).all(1)
    points = project_to_plane(positions[has_position])
    try:
        interpolate = CloughTocher2DInterpolator(points, np.eye(len(positions))[has_position], fill_value=0, tol=1e-10)
        (left, back), (right, front) = points.min(0), points.max(0)
        matrix = interpolate(*np.meshgrid(np.linspace(left, right, size), np.linspace(front, back, size)))
    except (QhullError, ValueError):
        matrix = np.zeros(0)
    if not matrix.any():
        raise BidsdlError(
            "This model uses scalp images, so it needs at least 3 electrodes that do not lie on one line. "
            f"Channels with a position: {has_position.sum()}. Use more channels or another model."
        )
    return matrix.reshape(size * size, -1).T

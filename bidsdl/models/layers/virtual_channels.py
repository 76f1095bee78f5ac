"""Estimates the potential at fixed sites of the scalp, the virtual channels, from the electrodes of any cap.

The method is kriging: the best linear estimate of a field whose correlation falls smoothly with distance. Like a
spherical spline, it has a free constant term, so the result does not depend on the reference of the recording.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from bidsdl.core.formatting import join_truncated
from bidsdl.errors import BidsdlError
from bidsdl.models.base import Inputs
from bidsdl.montage import standard

_MAX_POLAR_ANGLE = np.radians(105)
"""How far down from the top of the head the sites reach. Fp1, T7 and O1 lie at 85° to 97°."""
_CORRELATION_LENGTH = 1.0
"""In radii of the head."""
_SENSOR_NOISE = 0.02
"""The variance of an electrode's own noise, as a fraction of the field's."""
_MIN_COVERAGE = 0.05
_MIN_RANDOM_CHANNELS = 6
_REGION_ANGLES = np.radians([20, 60])


class Interpolation(NamedTuple):
    """How the virtual channels follow from a cap. The first axis of each array runs over subsets of that cap."""

    weights: np.ndarray
    """Shape [subset, site, channel]. Each row sums to zero."""
    correlation: np.ndarray
    """The correlation between virtual channels that distance and interpolation alone cause, [subset, site, site]."""
    coverage: np.ndarray
    """The fraction of each site's variance that the electrodes can explain, [subset, site]."""


class VirtualChannels:
    """The mapping from one cap to `n_sites` virtual channels, which are referenced to their own average."""

    def __init__(self, inputs: Inputs, n_sites: int) -> None:
        directions = channel_directions(inputs)
        self.order = np.lexsort((inputs.channels, *directions.T))
        """The channels sorted by position. The weights use this order, so not even rounding depends on the cap's."""
        self._directions = directions[self.order]
        sites = site_directions(n_sites)
        rereference = np.eye(n_sites) - 1 / n_sites
        self._among_channels = _covariance(self._directions, self._directions) + _SENSOR_NOISE * np.eye(len(directions))
        self._to_sites = rereference @ _covariance(sites, self._directions)
        self._site_variance = np.diag(rereference @ _covariance(sites, sites) @ rereference)
        self.whole_cap = self.interpolation([np.arange(len(directions))])

    def interpolation(self, subsets: list[np.ndarray]) -> Interpolation:
        """Return the interpolation from each subset of the sorted channels."""
        weights = np.zeros((len(subsets), *self._to_sites.shape))
        for subset_weights, kept in zip(weights, subsets, strict=True):
            system = np.ones((len(kept) + 1, len(kept) + 1))
            system[:-1, :-1], system[-1, -1] = self._among_channels[np.ix_(kept, kept)], 0
            right_side = np.r_[self._to_sites[:, kept].T, np.zeros((1, len(self._to_sites)))]
            subset_weights[:, kept] = np.linalg.solve(system, right_side)[:-1].T
        covariance = weights @ self._among_channels @ weights.swapaxes(1, 2)
        coverage = (np.diagonal(covariance, axis1=1, axis2=2) / self._site_variance).clip(_MIN_COVERAGE)
        # An estimate far from every electrode shrinks towards zero, which would look like a loss of power.
        deviation = np.sqrt(coverage * self._site_variance)
        correlation = covariance / deviation[:, :, None] / deviation[:, None]
        return Interpolation(weights / np.sqrt(coverage)[..., None], correlation, coverage)

    def random_subset(self) -> np.ndarray:
        """Draw a smaller cap with PyTorch's generator. Half of the draws also lose a whole region of the scalp."""
        n_channels = len(self._directions)
        fewest = min(_MIN_RANDOM_CHANNELS, n_channels)
        size_draw, region_draw, angle_draw, *priority = torch.rand(3 + n_channels).tolist()
        shuffled = np.argsort(priority)
        if region_draw < 0.5:
            cosines = self._directions[shuffled] @ self._directions[shuffled[0]]
            outside = cosines < np.cos(np.interp(angle_draw, (0, 1), _REGION_ANGLES))
            shuffled = shuffled[outside] if outside.sum() >= fewest else shuffled
        return shuffled[: round(fewest * (n_channels / fewest) ** size_draw)]


@lru_cache(256)
def virtual_channels(inputs: Inputs, n_sites: int) -> VirtualChannels:
    """Return the mapping for a cap, computing it only once."""
    return VirtualChannels(inputs, n_sites)


def site_directions(n_sites: int) -> np.ndarray:
    """Return evenly spread sites on the scalp, as unit vectors [site, 3]. They lie on a Fibonacci spiral."""
    steps = np.arange(n_sites)
    up = 1 - (1 - np.cos(_MAX_POLAR_ANGLE)) * (steps + 0.5) / n_sites
    azimuth = steps * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - up**2)
    return np.stack([radius * np.sin(azimuth), radius * np.cos(azimuth), up], 1)


def channel_directions(inputs: Inputs) -> np.ndarray:
    """Return each channel's direction from the centre of the head, [channel, 3]. Units and head size cancel."""
    positions = inputs.positions
    if positions is None:
        sites = map(standard.standard_site, inputs.channels)
        positions = tuple(standard.standard_positions()[site] if site else None for site in sites)
    if unplaced := [name for name, point in zip(inputs.channels, positions, strict=True) if not any(point or ())]:
        raise BidsdlError(
            f"This model knows channels only by their position on the scalp, and there is none for "
            f"{join_truncated(unplaced)}. Give EEG channels standard names or positions (in electrodes.tsv, or as "
            "positions= of build), and leave other channels, such as EOG or bipolar derivations, out of the store."
        )
    return standard.unit_vectors(np.array(positions))


def _covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the Matérn 3/2 covariance between two sets of unit vectors, as [first, second]."""
    distance = np.sqrt(3) * np.linalg.norm(first[:, None] - second, axis=2) / _CORRELATION_LENGTH
    return (1 + distance) * np.exp(-distance)

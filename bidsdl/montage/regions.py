"""Divides the channels of any cap into a few named regions of the scalp."""

from collections.abc import Sequence

import numpy as np

from bidsdl.montage import standard

_SITES = {
    "frontal pole": ("Fp1", "Fpz", "Fp2"),
    "left frontal": ("F7", "F3"),
    "mid frontal": ("Fz",),
    "right frontal": ("F4", "F8"),
    "left temporal": ("T7",),
    "left central": ("C3",),
    "mid central": ("Cz",),
    "right central": ("C4",),
    "right temporal": ("T8",),
    "left parietal": ("P7", "P3"),
    "mid parietal": ("Pz",),
    "right parietal": ("P4", "P8"),
    "left occipital": ("O1",),
    "mid occipital": ("Oz",),
    "right occipital": ("O2",),
}


def scalp_regions(channels: Sequence[str], positions: np.ndarray) -> np.ndarray:
    """Return the name of each channel's region, which is that of the nearest 10-20 site.

    Channels whose row of `positions` [channel, 3] is NaN form regions of their own, named after them. If there are
    more of them than the scalp has regions, those that are next to each other in `channels` are grouped.
    """
    names = np.empty(len(channels), object)
    is_placed = np.isfinite(positions).all(1)
    if is_placed.any():
        regions, sites = zip(*((region, site) for region, sites in _SITES.items() for site in sites), strict=True)
        centres = standard.unit_vectors(np.array([standard.standard_positions()[site] for site in sites]))
        names[is_placed] = np.array(regions)[(positions[is_placed] @ centres.T).argmax(1)]
    for group in np.array_split(np.flatnonzero(~is_placed), len(_SITES)):
        if len(group):
            names[group] = channels[group[0]] if len(group) == 1 else f"{channels[group[0]]} to {channels[group[-1]]}"
    return names.astype(str)

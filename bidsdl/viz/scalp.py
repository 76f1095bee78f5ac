"""Places electrodes on a flat map of the scalp."""

import numpy as np

from bidsdl.montage.standard import project_to_plane

_HEAD_RADIUS = 0.095
"""The radius in metres at which MNE draws the outline of the head."""


def map_points(positions: np.ndarray) -> tuple[list[int], np.ndarray] | None:
    """Return the channels that a topomap can show, and their points [channel, 2], or None if they span no area.

    A row of NaN in `positions` [channel, 3] is a channel without a position.
    """
    # Keep one channel per position, because two values at one position cannot be interpolated.
    picks = list({tuple(row): i for i, row in enumerate(positions.tolist()) if np.isfinite(row).all()}.values())
    if len(picks) < 4:
        return None
    points = project_to_plane(positions[picks]) / (np.pi / 2)  # The equator lies at radius 1.
    is_collinear = np.linalg.matrix_rank(np.c_[points, np.ones(len(points))], tol=0.05) < 3
    return None if is_collinear else (picks, _HEAD_RADIUS * points)

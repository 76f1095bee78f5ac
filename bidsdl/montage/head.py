"""Fits measured electrode positions to the standard head, and checks their axes against what a head is like.

Axes are named by the directions in which x, y and z point. In RAS, x points right, y anterior and z superior.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from bidsdl.montage import standard
from bidsdl.montage.standard import Position

_DIRECTIONS = ("RL", "AP", "SI")
_MAX_MEDIAN_ERROR = 30
"""The maximum median angle, in degrees, between measured positions and a layout that they count as having."""
_MIN_ELECTRODES_FOR_SHAPE = 16
_MAX_COORDINATE = 1e100
"""Larger values are not positions in any unit, and fitting a sphere to them would overflow."""


def to_ras(points: np.ndarray, axes: str) -> np.ndarray:
    """Convert points, [point, 3], from these axes to RAS."""
    order = [next(i for i, letter in enumerate(axes) if letter in pair) for pair in _DIRECTIONS]
    return points[:, order] * [1 if axes[i] in "RAS" else -1 for i in order]


def axes_name(rotation: np.ndarray) -> str | None:
    """Name the axes that `points @ rotation` converts to RAS. Return None if they are oblique to the head."""
    columns = np.abs(rotation).argmax(1)
    if np.abs(rotation).max(1).min() < np.cos(np.radians(35)):
        return None
    return "".join(_DIRECTIONS[column][int(row[column] < 0)] for row, column in zip(rotation, columns, strict=True))


def is_right_handed(axes: str) -> bool:
    """Return whether three letters name three different axes, in right-handed order."""
    distinct = all(any(letter in pair for letter in axes) for pair in _DIRECTIONS)
    return distinct and np.linalg.det(to_ras(np.eye(3), axes)) > 0


def axes_from_landmarks(nasion: np.ndarray, left: np.ndarray, right: np.ndarray) -> str | None:
    """Return the axes in which the nasion and the points in front of the ears are given."""
    up = np.cross(right - left, nasion - left)
    if not np.linalg.norm(up):
        return None
    frame = np.array([right - left, np.cross(up, right - left), up])
    return axes_name(standard.unit_vectors(frame).T)


def fit_to_sphere(coordinates: Mapping[str, Position]) -> dict[str, np.ndarray]:
    """Centre positions of any unit and origin, and scale them to the standard head.

    Points far from all others are left out. The result is empty if the rest do not lie on anything like a sphere.
    """
    points = np.array(list(coordinates.values()), float).reshape(-1, 3)
    if len(points) < 4 or np.abs(points).max() > _MAX_COORDINATE:
        return {}
    distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    near = distances <= 5 * np.quantile(distances, 0.75)
    names, points = [name for name, keep in zip(coordinates, near, strict=True) if keep], points[near]
    if np.linalg.matrix_rank(points - points.mean(0)) < 3:
        return {}
    centre, radius = standard.fit_sphere(points)
    points = (points - centre) * standard.HEAD_RADIUS / radius
    if np.median(np.abs(np.linalg.norm(points, axis=1) / standard.HEAD_RADIUS - 1)) > 0.2:
        return {}
    return dict(zip(names, points, strict=True))


def best_rotation(measured: Mapping[str, ArrayLike], layout: Mapping[str, Position]) -> tuple[np.ndarray, bool] | None:
    """Return the rotation or reflection that brings measured positions closest to a layout, and whether they then fit.

    Returns None if the two share too few electrodes to determine it.
    """
    from scipy.linalg import orthogonal_procrustes

    shared = [name for name in measured if name in layout]
    source = np.array([measured[name] for name in shared]).reshape(-1, 3)
    if len(shared) < 4 or np.linalg.matrix_rank(source, tol=0.01) < 3:
        return None
    target = np.array([layout[name] for name in shared])
    rotation, _ = orthogonal_procrustes(source, target)
    cosines = (standard.unit_vectors(source @ rotation) * standard.unit_vectors(target)).sum(1)
    return rotation, bool(np.median(cosines) > np.cos(np.radians(_MAX_MEDIAN_ERROR)))


def is_ideal_sphere(points: np.ndarray) -> bool:
    """Return whether positions are a manufacturer's layout: a perfect sphere with an electrode exactly at the top."""
    radii = np.linalg.norm(points, axis=1)
    is_sphere = np.ptp(radii) < 0.02 * radii.mean()
    return bool(is_sphere and (points[:, 2] / radii).max() > np.cos(np.radians(0.5)))


def axes_from_shape(points: np.ndarray, stated: list[str]) -> str | None:
    """Return the axes of points, [point, 3], or None if they are not known.

    The stated axes hold unless they clearly make a head that lies on its side, faces sideways or has electrodes on its
    face. Shape alone never gives axes, because it cannot tell left from right.
    """
    if len(points) >= _MIN_ELECTRODES_FOR_SHAPE:
        upright = [axes for axes in stated if not _is_tipped_over(to_ras(points, axes))]
        stated = list(dict.fromkeys(_facing_forward(points, axes) for axes in upright))
    return stated[0] if len(stated) == 1 else None


def _facing_forward(points: np.ndarray, axes: str) -> str:
    """Return these axes, or those that result from turning the head about the vertical until it faces forward."""
    turns = [axes]
    for _ in range(3):
        turns.append(turns[-1].translate(str.maketrans("RALP", "ALPR")))
    front, back = turns[::2]
    if _faces_sideways(to_ras(points, axes)):
        # Either quarter turn makes the head symmetric. Nearly all such tables have ALS for RAS, or the reverse.
        front, back = sorted(turns[1::2], key=lambda each: each not in ("RAS", "ALS"))
    return back if _faces_backwards(to_ras(points, front)) else front


def _angles(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's azimuth to the right of the nose and its elevation, in degrees."""
    x, y, z = points.T
    return np.degrees(np.arctan2(x, y)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def _is_tipped_over(points: np.ndarray) -> bool:
    """Return whether the middle of the cap is far from the top of the head, and some electrodes are under the chin."""
    middle = standard.unit_vectors(points).mean(0, keepdims=True)
    return bool(np.linalg.norm(middle) > 0.15 and _angles(middle)[1][0] < 30 and _angles(points)[1].min() < -60)


def _faces_sideways(points: np.ndarray) -> bool:
    """Return whether a cap that goes all round the head is symmetric from front to back, and not from left to right."""
    azimuth, elevation = _angles(points)
    quadrants = np.round(azimuth[elevation < 45] / 90) % 4
    if len(set(quadrants)) < 4:
        return False
    # The coefficient of each square in the equation of an ellipsoid is one over the square of that axis.
    across, along = np.linalg.lstsq(np.c_[points**2, points], np.ones(len(points)), rcond=None)[0][:2]
    if across > 1.2 * along:
        return False
    as_stated, turned = _mirror_errors(points), _mirror_errors(points[:, [1, 0, 2]])
    if along > 1.2 * across:  # A head is about a fifth longer than it is wide.
        return bool(np.linalg.norm(turned) < np.linalg.norm(as_stated))
    # A layout on a sphere has only its symmetry to go by, which one or two removed electrodes must not decide.
    return bool(np.linalg.norm(turned) < np.linalg.norm(as_stated) / 2 and (as_stated > 3).sum() > 2)


def _mirror_errors(points: np.ndarray) -> np.ndarray:
    """Return the angle in degrees from the mirror image of each point to the nearest point.

    The mirror is the best of those within 12° of the plane x = 0, since a cap is never put on quite straight.
    """
    directions = standard.unit_vectors(points)
    slopes = np.tan(np.radians(np.arange(-12, 13, 3)))
    errors = []
    for normal in standard.unit_vectors(np.array([(1, y, z) for y in slopes for z in slopes])):
        images = directions - 2 * np.outer(directions @ normal, normal)
        errors.append(np.degrees(np.arccos((images @ directions.T).max(1).clip(-1, 1))))
    return min(errors, key=lambda each: float(np.linalg.norm(each)))


def _faces_backwards(points: np.ndarray) -> bool:
    """Return whether there are electrodes on the nose, and none as low at the back of the head."""
    azimuth, elevation = _angles(points)
    # The axes of a measured head can be tilted so far that its forehead is 25° below the equator.
    limit = -15 if is_ideal_sphere(points) else -30
    on_nose = (np.abs(azimuth) < 15) & (elevation < limit)
    return bool(on_nose.any() and not ((np.abs(azimuth) > 135) & (elevation < limit + 10)).any())

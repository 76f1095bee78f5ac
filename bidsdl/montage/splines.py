"""Spherical-spline interpolation over the scalp (Perrin, Pernier, Bertrand and Echallier, 1989)."""

from collections.abc import Sequence

import numpy as np

from bidsdl.montage.channel import Channel

_DEGREES = np.arange(1, 51)
# The coefficients of the Legendre series of the spline kernel, with a stiffness of m = 4.
_COEFFICIENTS = np.r_[0, (2 * _DEGREES + 1) / (_DEGREES * (_DEGREES + 1.0)) ** 4 / (4 * np.pi)]
_REGULARIZATION = 1e-5


def directions(channels: Sequence[Channel]) -> np.ndarray:
    """Return the positions of the channels as unit vectors, [channel, 3]."""
    points = np.array([channel.position for channel in channels], float)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the spline kernel between two sets of unit vectors, as [first, second]."""
    return np.polynomial.legendre.legval(first @ second.T, _COEFFICIENTS)


def _linear_system(among_sources: np.ndarray) -> np.ndarray:
    """Regularize the kernel, and add a row and a column for the constant term of the spline."""
    n = among_sources.shape[-1]
    system = np.ones((*among_sources.shape[:-2], n + 1, n + 1))
    system[..., :n, :n] = among_sources + _REGULARIZATION * np.eye(n)
    system[..., n, n] = 0
    return system


def weights(among_sources: np.ndarray, to_targets: np.ndarray) -> np.ndarray:
    """Return the interpolation matrix, [target, source]. Each row sums to one. Leading axes are a batch.

    Args:
        among_sources: The kernel between the source electrodes, [source, source].
        to_targets: The kernel between the targets and the sources, [target, source].
    """
    right_side = np.concatenate([to_targets, np.ones((*to_targets.shape[:-1], 1))], axis=-1).swapaxes(-1, -2)
    return np.linalg.solve(_linear_system(among_sources), right_side)[..., :-1, :].swapaxes(-1, -2)


def weights_from_others(kernel: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return an interpolation matrix, [target, source], in which no electrode is used to predict itself.

    Args:
        kernel: The kernel between all electrodes, [electrode, electrode].
        sources: The indices of the electrodes to interpolate from.
        targets: The indices of the electrodes to predict. They may also be sources.
    """
    inverse = np.linalg.inv(_linear_system(kernel[np.ix_(sources, sources)]))[:, :-1]
    matrix = kernel[np.ix_(targets, sources)] @ inverse[:-1] + inverse[-1]
    # For a target that is also a source, the leave-one-out weights follow from the inverse without another solve.
    rows, columns = np.nonzero(targets[:, None] == sources)
    matrix[rows] = -inverse[columns] / inverse[columns, columns][:, None]
    matrix[rows, columns] = 0
    return matrix

"""Spherical-spline interpolation over the scalp (Perrin, Pernier, Bertrand and Echallier, 1989)."""

from collections.abc import Sequence

import numpy as np

from bidsdl.montage.channel import Channel

_DEGREES = np.arange(1, 51)
_SERIES = np.r_[0, (2 * _DEGREES + 1) / (_DEGREES * (_DEGREES + 1.0)) ** 4 / (4 * np.pi)]
_SMOOTHING = 1e-5


def directions(channels: Sequence[Channel]) -> np.ndarray:
    points = np.array([channel.position for channel in channels], float)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.polynomial.legendre.legval(first @ second.T, _SERIES)


def _system(among_sources: np.ndarray) -> np.ndarray:
    n = len(among_sources)
    system = np.ones((n + 1, n + 1))
    system[:n, :n] = among_sources + _SMOOTHING * np.eye(n)
    system[n, n] = 0
    return system


def weights(among_sources: np.ndarray, to_targets: np.ndarray) -> np.ndarray:
    """Return the [target, source] matrix that interpolates, from the kernels. Each row sums to one."""
    return np.linalg.solve(_system(among_sources), np.c_[to_targets, np.ones(len(to_targets))].T)[:-1].T


def weights_from_others(kernel: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Like `weights`, for rows of one kernel. A target that is among the sources is estimated from the rest."""
    inverse = np.linalg.inv(_system(kernel[np.ix_(sources, sources)]))[:, :-1]
    matrix = kernel[np.ix_(targets, sources)] @ inverse[:-1] + inverse[-1]
    rows, own = np.nonzero(targets[:, None] == sources)
    matrix[rows] = -inverse[own] / inverse[own, own][:, None]
    matrix[rows, own] = 0
    return matrix

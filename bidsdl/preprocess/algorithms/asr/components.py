"""Finds the principal components of one window of ASR whose variance exceeds their threshold.

A full eigendecomposition for each window would take most of ASR's time. But if `threshold - covariance` is positive
definite, no direction can exceed its threshold, and a Cholesky factor proves that at little cost. Where it is not, the
same proof usually succeeds for all directions but the few largest components, so only those are computed.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from bidsdl.preprocess.algorithms.asr.amplitudes import nearest_int

_MAX_RECONSTRUCTED_FRACTION = 0.66
_COMPONENT_COUNTS = (2, 8)
_MIN_CHANNELS_FOR_PARTIAL = 80
"""With fewer channels, the full eigendecomposition costs no more than a partial one."""
_EXEMPTION = 1e3
"""A component is left out of the proof by raising its threshold by this multiple of its variance."""


def find_artifact_patterns(covariance: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """Return the eigenvectors `v` of `covariance` whose eigenvalues reach `v @ threshold @ v`, [channel, artifact].

    Only the lower triangle of `covariance` is used. The smallest third of the components is never returned.
    """
    n_channels = len(covariance)
    headroom = threshold.T - covariance  # The transpose is the same matrix, in LAPACK's memory order.
    if _is_positive_definite(headroom):
        return np.empty((n_channels, 0))
    for variances, components in _largest_components(covariance):
        if _is_positive_definite(headroom + (components @ (_EXEMPTION * variances * components).T).T):
            break
    else:
        variances, components = np.linalg.eigh(covariance)
        always_kept = max(n_channels - int(nearest_int(_MAX_RECONSTRUCTED_FRACTION * n_channels)) - 1, 0)
        variances, components = variances[always_kept:], components[:, always_kept:]
    return components[:, variances >= ((threshold @ components) * components).sum(0)]


def _is_positive_definite(lower: np.ndarray) -> bool:
    return bool(lapack.dpotrf(lower, lower=True, clean=False)[1] == 0)


def _largest_components(lower: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield more and more of the largest eigenvalues of a symmetric matrix, with their eigenvectors as columns."""
    n = len(lower)
    if n < _MIN_CHANNELS_FOR_PARTIAL:
        return
    # These are the steps of `scipy.linalg.eigh` for a subset, except that the dear first one is done only once.
    reflectors, diagonal, off_diagonal, scales, _ = lapack.dsytrd(lower, lower=True)
    for count in _COMPONENT_COUNTS:
        _, values, vectors, failed = lapack.dstemr(diagonal, np.append(off_diagonal, 0), 2, 0, 0, n - count + 1, n)
        if not failed:
            vectors = vectors[:, :count]
            vectors[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], scales, vectors[1:], count)[0]
            yield values[:count], vectors

"""Damps the steady noise of single channels, such as that of a poor contact or of muscle tone.

On a dense cap, the other channels predict nearly all of a channel's brain activity. What they do not predict is damped
by a Wiener filter if it is far larger than in the typical channel. The filter sets in gradually, so a channel that is
almost bad enough to be interpolated comes out much as if it had been.
"""

import numpy as np

from bidsdl.preprocess.algorithms.cleaning.components import Limits

MIN_CHANNELS = 32
"""On a sparser cap, much of a channel's brain activity is its own."""
_MIN_RELATIVE = 1.5
"""The limit of a channel's own amplitude is at least this multiple of `threshold` times the typical channel's."""
_MIN_ABSOLUTE = 0.08
"""It is also at least this fraction of `min_amplitude`, as an RMS value in the band."""


def find_noise_filter(whitening: np.ndarray, band_fraction: float, limits: Limits) -> np.ndarray:
    """Return the matrix that extracts the noise from the channels in one band. Only noisy channels' rows are not zero.

    Args:
        whitening: The matrix that whitens the band's coefficients.
        band_fraction: The band's share of a window's coefficients.
        limits: The options of the step.
    """
    precision = whitening.T.astype(float) @ whitening
    # A signal common to all channels must predict nothing, since after an average reference they add up to zero.
    common = precision.sum(1)
    precision -= np.outer(common, common) / common.sum()
    own_variances = 1 / np.diag(precision)
    limit = max(
        (_MIN_RELATIVE * limits.threshold) ** 2 * np.median(own_variances),
        (_MIN_ABSOLUTE * limits.min_amplitude) ** 2 / band_fraction,
    )
    noisy = np.flatnonzero(own_variances > limit)
    rows = (own_variances * (own_variances / limit - 1))[noisy, None] * precision[noisy]
    noise_filter = np.zeros_like(whitening)
    noise_filter[noisy] = np.linalg.solve(np.eye(len(noisy)) + rows[:, noisy], rows)
    return noise_filter

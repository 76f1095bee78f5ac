"""Finds channels that disagree with their neighbours, by random sample consensus (RANSAC).

The method is that of the PREP pipeline (Bigdely-Shamlo, Mullen, Kothe, Su and Robbins, 2015).
"""

from collections.abc import Callable

import numpy as np

from bidsdl.montage import splines
from bidsdl.preprocess.algorithms.median import median_of_few

MIN_CHANNELS = 12
_N_SUBSETS = 301
"""With the usual 50 subsets, the result for good channels at the edge of the cap depends on chance."""
_N_SCREENING_SUBSETS = 21
_SUBSET_FRACTION = 0.25
_MIN_SUBSET_SIZE = 8


def find_bad_channels(
    windows: list[np.ndarray],
    directions: np.ndarray,
    tested: np.ndarray,
    known_bad: np.ndarray,
    min_correlation: float,
    max_poor: float,
    seed: int,
) -> np.ndarray:
    """Return the indices of the channels that correlate poorly with their estimate in too many windows.

    A channel's estimate is the median of its interpolations from random subsets of the channels. As published, a
    subset may contain the channel itself. That protects good channels at the edge of the cap, but it also lets a
    high-amplitude channel dominate its own estimate. So a channel is also bad if it fails at half the correlation when
    it is estimated from the other channels only. A few subsets clear most channels, and the rest are tested with many.

    Args:
        windows: Windows of the signal, each [channel, time].
        directions: The electrode positions as unit vectors, [channel, 3].
        tested: The indices of the channels to test. The others only contribute to estimates.
        known_bad: The indices of the channels that are neither tested nor used in any estimate.
        min_correlation: A window is poor if the channel's correlation with its estimate is below this.
        max_poor: The maximum fraction of poor windows in a good channel.
        seed: The seed for the random subsets.
    """
    kernel = splines.kernel(directions, directions)
    n_channels = len(kernel)
    subset_size = max(round(_SUBSET_FRACTION * n_channels), _MIN_SUBSET_SIZE)
    permutations = np.random.default_rng(seed).permuted(np.tile(np.arange(n_channels), (_N_SUBSETS, 1)), axis=1)

    def failing(
        targets: np.ndarray, threshold: float, n_subsets: int, excluded: np.ndarray, leave_out_target: bool
    ) -> np.ndarray:
        excluded = np.union1d(excluded, known_bad)
        if not len(targets) or n_channels - len(excluded) < _MIN_SUBSET_SIZE:
            return targets
        subsets = permutations[~np.isin(permutations, excluded)].reshape(_N_SUBSETS, -1)[:n_subsets, :subset_size]
        weights = _interpolation_weights(kernel, subsets, targets, leave_out_target)
        return _poorly_correlated(windows, subsets, weights, targets, threshold, max_poor)

    no_channels = np.empty(0, int)
    tested = np.setdiff1d(tested, known_bad)
    suspects = failing(tested, min_correlation, _N_SCREENING_SUBSETS, no_channels, leave_out_target=True)
    broken = failing(suspects, min_correlation / 2, _N_SCREENING_SUBSETS, no_channels, leave_out_target=True)
    # Broken channels corrupt the estimates of their neighbours, so the remaining tests exclude them from the subsets.
    broken = failing(broken, min_correlation / 2, _N_SCREENING_SUBSETS, broken, leave_out_target=True)
    poor = failing(np.setdiff1d(suspects, broken), min_correlation, _N_SUBSETS, broken, leave_out_target=False)
    return np.union1d(broken, poor)


def _interpolation_weights(
    kernel: np.ndarray, subsets: np.ndarray, targets: np.ndarray, leave_out_target: bool
) -> np.ndarray:
    """Return the [subset, target, member of the subset] weights that interpolate each target from each subset."""
    if leave_out_target:
        return np.array([splines.weights_from_others(kernel, subset, targets) for subset in subsets], np.float32)
    members = subsets[:, None]
    weights = splines.weights(kernel[subsets[:, :, None], members], kernel[targets[:, None], members])
    return np.ascontiguousarray(weights, np.float32)


def _median_estimator(subsets: np.ndarray, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that takes a window to the median of each target's interpolations, [target, time]."""
    if len(subsets) <= _N_SCREENING_SUBSETS:
        return lambda window: median_of_few(weights @ window[subsets])

    # Many subsets serve only a few targets. Then one product, with zeros for the channels outside a subset, is cheaper.
    dense = np.zeros((subsets.max() + 1, weights.shape[1], len(subsets)), np.float32)
    dense[subsets, :, np.arange(len(subsets))[:, None]] = weights.swapaxes(1, 2)

    def estimate(window: np.ndarray) -> np.ndarray:
        estimates = np.tensordot(window[: len(dense)], dense, (0, 0))
        estimates.sort()
        return estimates[:, :, len(subsets) // 2].T

    return estimate


def _poorly_correlated(
    windows: list[np.ndarray],
    subsets: np.ndarray,
    weights: np.ndarray,
    targets: np.ndarray,
    min_correlation: float,
    max_poor: float,
) -> np.ndarray:
    """Return the targets whose correlation with their median estimate is too low in too many windows."""
    max_poor_windows = max_poor * len(windows)
    poor_counts = np.zeros(len(targets), int)
    undecided, estimator = np.arange(len(targets)), _median_estimator(subsets, weights)
    for n_seen, window in enumerate(windows, 1):
        estimate = estimator(window).astype(float)
        actual = window[targets[undecided]].astype(float)
        estimate -= estimate.mean(1, keepdims=True)
        actual -= actual.mean(1, keepdims=True)
        norms = np.linalg.norm(estimate, axis=1) * np.linalg.norm(actual, axis=1)
        poor_counts[undecided] += (estimate * actual).sum(1) < min_correlation * norms

        # Stop testing a channel as soon as the remaining windows cannot change its result.
        counts, n_remaining = poor_counts[undecided], len(windows) - n_seen
        still_undecided = (counts <= max_poor_windows) & (counts + n_remaining > max_poor_windows)
        if not still_undecided.any():
            break
        if not still_undecided.all():
            undecided = undecided[still_undecided]
            estimator = _median_estimator(subsets, weights[:, undecided])
    return targets[poor_counts > max_poor_windows]

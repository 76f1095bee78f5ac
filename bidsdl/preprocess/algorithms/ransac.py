"""Finds channels that disagree with their neighbours, by random sample consensus.

The method is that of the PREP pipeline (Bigdely-Shamlo, Mullen, Kothe, Su and Robbins, 2015).
"""

import numpy as np

from bidsdl.montage import splines

MIN_CHANNELS = 12
_DRAWS = 301
"""With the usual 50, chance decides for the sound channels at the rim of a cap."""
_SCREENING_DRAWS = 21
_SHARE_DRAWN = 0.25
_MIN_DRAWN = 8


def disagreeing(
    windows: list[np.ndarray], directions: np.ndarray, judged: np.ndarray, correlation: float, share: float, seed: int
) -> np.ndarray:
    """Return those of the `judged` rows that correlate poorly with their estimate in over `share` of the windows.

    Each window is [channel, time]. A channel's estimate is the median of interpolations from random subsets.
    As published, a subset may hold the channel itself. That spares sound channels at the rim of the cap, but also
    lets a very loud one pull its own estimate along. So one that fails at half the correlation, when estimated from
    the others alone, is bad too. A few subsets clear most channels, and many judge the rest.
    """
    kernel = splines.kernel(directions, directions)
    size = max(round(_SHARE_DRAWN * len(kernel)), _MIN_DRAWN)
    orders = np.random.default_rng(seed).permuted(np.tile(np.arange(len(kernel)), (_DRAWS, 1)), axis=1)

    def failing(targets: np.ndarray, bound: float, draws: int, without: np.ndarray, from_others: bool) -> np.ndarray:
        if not len(targets) or len(kernel) - len(without) < _MIN_DRAWN:
            return targets
        subsets = orders[~np.isin(orders, without)].reshape(_DRAWS, -1)[:draws, :size]
        return _vote(windows, _estimators(kernel, subsets, targets, from_others), targets, bound, share)

    nobody = np.empty(0, int)
    suspects = failing(judged, correlation, _SCREENING_DRAWS, nobody, from_others=True)
    # Broken channels drag down the estimates of their neighbours, so each is tried again without them.
    broken = failing(suspects, correlation / 2, _SCREENING_DRAWS, nobody, from_others=True)
    broken = failing(broken, correlation / 2, _SCREENING_DRAWS, broken, from_others=True)
    return np.union1d(broken, failing(np.setdiff1d(suspects, broken), correlation, _DRAWS, broken, from_others=False))


def _estimators(kernel: np.ndarray, subsets: np.ndarray, targets: np.ndarray, from_others: bool) -> np.ndarray:
    """Return [source, target, draw] weights."""
    estimators = np.zeros((len(kernel), len(targets), len(subsets)), np.float32)
    for draw, drawn in enumerate(subsets):
        if from_others:
            weights = splines.weights_from_others(kernel, drawn, targets)
        else:
            weights = splines.weights(kernel[np.ix_(drawn, drawn)], kernel[np.ix_(targets, drawn)])
        estimators[drawn, :, draw] = weights.T
    return estimators


def _vote(
    windows: list[np.ndarray], estimators: np.ndarray, targets: np.ndarray, correlation: float, share: float
) -> np.ndarray:
    allowed, (sources, _, draws) = share * len(windows), estimators.shape
    poor = np.zeros(len(targets), int)
    undecided, matrix = np.arange(len(targets)), estimators.reshape(sources, -1)
    for seen, window in enumerate(windows, 1):
        estimates = (window.T @ matrix).reshape(window.shape[1], len(undecided), draws)
        estimates.sort()
        estimate, actual = estimates[:, :, draws // 2].T.astype(float), window[targets[undecided]].astype(float)
        estimate -= estimate.mean(1, keepdims=True)
        actual -= actual.mean(1, keepdims=True)
        scale = np.linalg.norm(estimate, axis=1) * np.linalg.norm(actual, axis=1)
        poor[undecided] += (estimate * actual).sum(1) < correlation * scale
        # The remaining windows cannot change most verdicts, so they are not computed.
        still_open = (poor[undecided] <= allowed) & (poor[undecided] + len(windows) - seen > allowed)
        if not still_open.any():
            break
        if not still_open.all():
            undecided = undecided[still_open]
            matrix = estimators[:, undecided].reshape(sources, -1)
    return targets[poor > allowed]

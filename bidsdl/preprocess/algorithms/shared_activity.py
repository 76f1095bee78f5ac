"""A second opinion on bad channels that needs no positions, for caps too sparse to trust RANSAC alone.

A spline through a few distant electrodes predicts a channel at the edge of the cap poorly, even if it is intact. Such
a channel still shares its activity with some of the others, and has their amplitude. A broken one does not.
"""

import numpy as np

_MAX_AMPLITUDE = 2.5
"""A multiple of the median channel's amplitude in the same window."""
_RIDGE = 1e-6


def looks_intact(windows: np.ndarray, target: int, others: np.ndarray, min_correlation: float, max_poor: float) -> bool:
    """Return whether a channel has an ordinary amplitude and can be predicted from the others, in enough windows.

    The prediction is a regression over the whole recording. Its weights are not negative, because after an average
    reference the others add up to minus any channel, even a broken one. It is fitted to the differences between
    samples, since slow drifts correlate by chance.

    Args:
        windows: The signal, as [window, channel, time].
        target: The index of the channel to judge.
        others: The indices of the channels to compare it with.
        min_correlation: A window is poor if the channel's correlation with its prediction is below this.
        max_poor: The maximum fraction of poor windows in an intact channel.
    """
    from scipy.optimize import nnls

    if not len(others):
        return False
    x = windows[:, [target, *others]].astype(float)
    amplitudes = x.std(2)
    is_ordinary = amplitudes[:, 0] <= _MAX_AMPLITUDE * np.median(amplitudes[:, 1:], axis=1)

    # Every window counts the same, so that a few large artifacts do not decide the weights.
    x = np.diff(x)
    x /= np.linalg.norm(x, axis=2, keepdims=True) + 1e-300
    correlations = (x @ x.swapaxes(1, 2)).mean(0)
    factor = np.linalg.cholesky(correlations[1:, 1:] + _RIDGE * np.eye(len(others)))
    predicted = nnls(factor.T, np.linalg.solve(factor, correlations[1:, 0]))[0] @ x[:, 1:]
    is_predicted = (predicted * x[:, 0]).sum(1) > min_correlation * np.linalg.norm(predicted, axis=1)
    return bool(np.mean(~(is_ordinary & is_predicted)) <= max_poor)

"""Estimates the amplitude distribution of clean EEG from data that contain artifacts.

Artifacts have a higher amplitude than EEG, and dropouts a lower one. So a truncated generalised Gaussian is fitted to
a range of the lower quantiles, by a grid search over the start and width of that range and the distribution's shape.
"""

import numpy as np
from scipy import special

_QUANTILES = np.array([0.022, 0.6])
_MAX_DROPOUT_FRACTION = 0.1
_MIN_CLEAN_FRACTION = 0.25
_SEARCH_STEP = 0.01
_SHAPES = np.arange(1.7, 3.6, 0.15)
_WINDOW_OVERLAP = 0.66
_CELLS_PER_VALUE = 4

_TAILS = 2 * _QUANTILES - 1
_BOUNDS = np.sign(_TAILS) * special.gammaincinv(1 / _SHAPES[:, None], np.abs(_TAILS)) ** (1 / _SHAPES[:, None])
"""[shape, 2]: the values at `_QUANTILES` of the standard generalised Gaussian of each shape."""


def nearest_int(value: np.ndarray | float) -> np.ndarray:
    """Round halves up, as the original MATLAB code does. NumPy rounds them to the nearest even number."""
    return np.floor(np.asarray(value) + 0.5).astype(int)


def window_starts(n_times: int, size: int) -> np.ndarray:
    """Return the first sample of each overlapping window of `size` samples."""
    return nearest_int(np.arange(0, n_times - size, size * (1 - _WINDOW_OVERLAP)))


def windowed_rms(x: np.ndarray, starts: np.ndarray, size: int) -> np.ndarray:
    """Return the RMS amplitude of [channel, time] in each window, as [channel, window]."""
    edges = np.union1d(starts, starts + size)
    energy = np.zeros((len(x), len(edges)))  # The energy up to each edge.
    for row, channel in enumerate(x):
        energy[row, 1:] = np.add.reduceat(np.square(channel[: edges[-1]], dtype=float), edges[:-1]).cumsum()
    return np.sqrt((energy[:, edges.searchsorted(starts + size)] - energy[:, edges.searchsorted(starts)]) / size)


def fit_clean_distribution(amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation of the clean part of each row of [channel, window]."""
    ordered = np.sort(amplitudes)
    n, span = ordered.shape[1], _QUANTILES[1] - _QUANTILES[0]
    starts = nearest_int(
        n * (_QUANTILES[0] + _SEARCH_STEP * np.arange(round(_MAX_DROPOUT_FRACTION / _SEARCH_STEP) + 1))
    )
    widths = nearest_int(n * np.arange(span, _MIN_CLEAN_FRACTION * span, -_SEARCH_STEP))
    n_bins = nearest_int(3 * np.log2(1 + widths / 2))

    # The expected histograms, [width, shape, bin]. They are padded to the same length with bins of zero weight.
    bins = np.arange(n_bins.max())
    is_used = (bins < n_bins[:, None])[:, None]
    centres = _BOUNDS[:, :1] + np.diff(_BOUNDS) * ((bins + 0.5) / n_bins[:, None])[:, None]
    model = np.exp(-(np.abs(centres) ** _SHAPES[:, None])) * is_used
    model /= model.sum(2, keepdims=True)
    constant = (special.xlogy(model, model).sum(2) + np.log(widths)[:, None])[:, :, None]

    # For each channel, find the width, shape and start whose histogram has the smallest KL divergence from the model.
    upper_edges = np.minimum((bins[:, None, None] + 1) / n_bins, 1)  # The histograms are [bin, start, width].
    range_starts = starts[:, None]
    range_stops = range_starts + widths
    min_counts = np.where(upper_edges >= 1, range_stops, range_starts)
    cumulative_counts = np.broadcast_to(range_starts, (len(bins) + 1, *range_stops.shape)).copy()
    log_counts = np.log(np.arange(n + 1) + 0.01)
    best = np.empty((len(ordered), 3), int)
    for row, values in enumerate(ordered[:, : range_stops.max()]):
        low = values[range_starts]
        edges = low + (values[range_stops - 1] - low) * upper_edges
        np.minimum(np.maximum(_count_below(values, edges), min_counts), range_stops, out=cumulative_counts[1:])
        divergence = constant - model @ log_counts.take(np.diff(cumulative_counts, axis=0).transpose(2, 0, 1))
        best[row] = np.unravel_index(divergence.argmin(), divergence.shape)

    rows, shape, start = np.arange(len(ordered)), _SHAPES[best[:, 1]], starts[best[:, 2]]
    low, high = ordered[rows, start], ordered[rows, start + widths[best[:, 0]] - 1]
    bounds = _BOUNDS[best[:, 1]]
    scale = (high - low) / (bounds[:, 1] - bounds[:, 0])
    return low - bounds[:, 0] * scale, scale * np.sqrt(special.gamma(3 / shape) / special.gamma(1 / shape))


def _count_below(ordered: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return `ordered.searchsorted(limits)`, for limits within the range of `ordered`.

    A table of the counts below the cells of a fine grid settles nearly all limits, several times as fast.
    """
    if not 0 < (span := ordered[-1] - ordered[0]) < np.inf:
        return ordered.searchsorted(limits)
    cells_per_unit = _CELLS_PER_VALUE * len(ordered) / span
    per_cell = np.bincount(((ordered - ordered[0]) * cells_per_unit).astype(int))
    cells = ((limits - ordered[0]) * cells_per_unit).astype(int)
    counts = (per_cell.cumsum() - per_cell).take(cells, mode="clip")
    counts += ordered.take(counts) < limits
    unsettled = np.flatnonzero(ordered.take(counts, mode="clip") < limits)
    counts.put(unsettled, ordered.searchsorted(limits.take(unsettled)))
    return counts

"""Scores of predictions, with confidence intervals from resampling subjects."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special

from bidsdl.runs.objective import Classify, Objective, Regress

Metric = Callable[[np.ndarray], float]
"""From how many times each epoch counts, to a score. NaN where it is undefined."""

_RESAMPLES = 1000
_MAX_AUC_CLASSES = 20


def epoch_scores(objective: Objective, prediction: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return what the objective's main score is the mean of."""
    return objective.scores(torch.tensor(prediction), torch.tensor(truth)).numpy()


def metrics_of(objective: Objective, prediction: np.ndarray, truth: np.ndarray) -> dict[str, Metric]:
    each = epoch_scores(objective, prediction, truth)
    main = {objective.metric: lambda counts: _ratio(counts @ each, counts.sum())}
    if isinstance(objective, Classify):
        return main | {"balanced_accuracy": _mean_recall(each, truth.astype(int)), "auc": _auc(prediction, truth)}
    if isinstance(objective, Regress):
        return main | {"r2": _r2(each, truth)}
    return main | {"median_error_mm": _quantile(each, 0.5), "p90_error_mm": _quantile(each, 0.9)}


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else np.nan


def _mean_recall(hits: np.ndarray, truth: np.ndarray) -> Metric:
    def score(counts: np.ndarray) -> float:
        right, total = np.bincount(truth, counts * hits), np.bincount(truth, counts)
        return float(np.mean(right[total > 0] / total[total > 0]))

    return score


def _auc(probabilities: np.ndarray, truth: np.ndarray) -> Metric:
    """For several classes, the mean of each against the rest. Ranking once makes a resample cheap."""
    classes = np.unique(truth).astype(int) if probabilities.shape[1] > 2 else [1]
    if len(classes) > _MAX_AUC_CLASSES:
        return lambda _: np.nan
    ranked = [(np.unique(probabilities[:, c], return_inverse=True)[1], truth == c) for c in classes]

    def score(counts: np.ndarray) -> float:
        areas = []
        for rank, is_class in ranked:
            own, rest = np.bincount(rank, counts * is_class), np.bincount(rank, counts * ~is_class)
            areas.append(_ratio(own @ (rest.cumsum() - rest / 2), own.sum() * rest.sum()))
        return float(np.nanmean(areas)) if np.isfinite(areas).any() else np.nan

    return score


def _r2(errors: np.ndarray, truth: np.ndarray) -> Metric:
    def score(counts: np.ndarray) -> float:
        varies = np.ptp(truth[counts > 0]) > 0
        return 1 - _ratio(counts @ errors**2, varies * counts @ (truth - np.average(truth, weights=counts)) ** 2)

    return score


def _quantile(values: np.ndarray, share: float) -> Metric:
    order = np.argsort(values)
    return lambda counts: float(values[order[np.searchsorted(counts[order].cumsum(), share * counts.sum())]])


class Resampling:
    """The same draws of subjects, with replacement, for every score, so that differences are paired."""

    def __init__(self, subjects: np.ndarray, intervals: bool = True) -> None:
        names, self._subject = np.unique(subjects, return_inverse=True)
        count = len(names)
        resamples = _RESAMPLES if intervals and count > 1 else 0
        self._draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), resamples).astype(float)
        # With few subjects the plain percentiles are too narrow. Hesterberg (2015) widens them as Student's t does.
        spread = np.sqrt(count / (count - 1)) * special.stdtrit(count - 1, 0.975) if count > 1 else 0
        self._tail = float(special.ndtr(-spread))

    def measure(self, metric: Metric) -> np.ndarray:
        """Return the score, and then that of each resample."""
        return np.array([metric(np.ones(len(self._subject))), *(metric(draw[self._subject]) for draw in self._draws)])

    def summary(self, measured: dict[str, np.ndarray]) -> dict[str, Any]:
        """Return the scores and their 95 % `intervals`, with None for what is undefined."""
        scores = {name: float(values[0]) if np.isfinite(values[0]) else None for name, values in measured.items()}
        return scores | {"intervals": {name: self._interval(values[1:]) for name, values in measured.items()}}

    def _interval(self, values: np.ndarray) -> list[float] | None:
        known = values[np.isfinite(values)]
        return np.quantile(known, [self._tail, 1 - self._tail]).tolist() if len(known) else None

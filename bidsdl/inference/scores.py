"""Metrics, and their confidence intervals from a bootstrap over subjects."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special

from bidsdl.runs.objective import Classify, Objective, Regress

Metric = Callable[[np.ndarray], float]
"""Maps the number of times that each epoch occurs in a resample to a score, or to NaN if the score is undefined.

Weighting the epochs in this way is much faster than copying them for each resample.
"""

_N_RESAMPLES = 1000
_MAX_AUC_CLASSES = 20


def epoch_scores(objective: Objective, prediction: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return the score of each epoch, such as 1 for a correct class. Their mean is the objective's main metric."""
    return objective.scores(torch.tensor(prediction), torch.tensor(truth)).numpy()


def make_metrics(objective: Objective, prediction: np.ndarray, truth: np.ndarray) -> dict[str, Metric]:
    """Return the metrics that apply to an objective, by name, with the main metric first."""
    scores = epoch_scores(objective, prediction, truth)
    metrics: dict[str, Metric] = {objective.metric: lambda counts: _ratio(counts @ scores, counts.sum())}
    if isinstance(objective, Classify):
        metrics["balanced_accuracy"] = _balanced_accuracy(scores, truth.astype(int))
        metrics["auc"] = _auc(prediction, truth)
    elif isinstance(objective, Regress):
        metrics["r2"] = _r2(scores, truth)
    else:
        metrics["median_error_mm"] = _quantile(scores, 0.5)
        metrics["p90_error_mm"] = _quantile(scores, 0.9)
    return metrics


def _ratio(numerator: float, denominator: float) -> float:
    return float(numerator / denominator) if denominator > 0 else np.nan


def _balanced_accuracy(is_correct: np.ndarray, truth: np.ndarray) -> Metric:
    """Return the mean recall of the classes that occur."""

    def score(counts: np.ndarray) -> float:
        correct = np.bincount(truth, counts * is_correct)
        total = np.bincount(truth, counts)
        return float(np.mean(correct[total > 0] / total[total > 0]))

    return score


def _auc(probabilities: np.ndarray, truth: np.ndarray) -> Metric:
    """Return the area under the ROC curve. With more than two classes, it is the mean of the one-vs-rest areas."""
    classes = np.unique(truth).astype(int) if probabilities.shape[1] > 2 else [1]
    if len(classes) > _MAX_AUC_CLASSES:
        return lambda _: np.nan
    # The probabilities are ranked only once, for all resamples. Equal probabilities get the same rank.
    rankings = [(np.unique(probabilities[:, c], return_inverse=True)[1], truth == c) for c in classes]

    def score(counts: np.ndarray) -> float:
        areas = []
        for ranks, is_positive in rankings:
            positives = np.bincount(ranks, counts * is_positive)
            negatives = np.bincount(ranks, counts * ~is_positive)
            negatives_below = negatives.cumsum() - negatives / 2  # A tie counts as half.
            areas.append(_ratio(positives @ negatives_below, positives.sum() * negatives.sum()))
        return float(np.nanmean(areas)) if np.isfinite(areas).any() else np.nan

    return score


def _r2(errors: np.ndarray, truth: np.ndarray) -> Metric:
    """Return the coefficient of determination, which is undefined if the true values are all equal."""

    def score(counts: np.ndarray) -> float:
        if np.ptp(truth[counts > 0]) == 0:
            return np.nan
        deviations = truth - np.average(truth, weights=counts)
        return 1 - _ratio(counts @ errors**2, counts @ deviations**2)

    return score


def _quantile(values: np.ndarray, q: float) -> Metric:
    """Return the smallest value that at least a fraction `q` of the epochs do not exceed."""
    order = np.argsort(values)

    def score(counts: np.ndarray) -> float:
        position = np.searchsorted(counts[order].cumsum(), q * counts.sum())
        return float(values[order[position]])

    return score


class SubjectBootstrap:
    """Resamples whole subjects with replacement.

    All metrics are computed on the same resamples, so the differences between two methods are paired.

    Args:
        subjects: The subject of each epoch.
    """

    def __init__(self, subjects: np.ndarray) -> None:
        names, self._subject_of_epoch = np.unique(subjects, return_inverse=True)
        n_subjects = len(names)
        n_resamples = _N_RESAMPLES if n_subjects > 1 else 0
        probabilities = np.full(n_subjects, 1 / n_subjects)
        self._subject_counts = (
            np.random.default_rng(0).multinomial(n_subjects, probabilities, n_resamples).astype(float)
        )
        self._tail = _expanded_tail_probability(n_subjects)

    def sample(self, metric: Metric) -> np.ndarray:
        """Return the metric's value on the observed data, followed by its value on each resample."""
        observed = metric(np.ones(len(self._subject_of_epoch)))
        resampled = [metric(counts[self._subject_of_epoch]) for counts in self._subject_counts]
        return np.array([observed, *resampled])

    def summarize(self, samples: dict[str, np.ndarray]) -> dict[str, Any]:
        """Turn results of `sample` into scores and their 95 % `intervals`. Undefined ones are None."""
        scores = {name: float(values[0]) if np.isfinite(values[0]) else None for name, values in samples.items()}
        intervals = {name: self._interval(values[1:]) for name, values in samples.items()}
        return scores | {"intervals": intervals}

    def _interval(self, values: np.ndarray) -> list[float] | None:
        finite = values[np.isfinite(values)]
        return np.quantile(finite, [self._tail, 1 - self._tail]).tolist() if len(finite) else None


def _expanded_tail_probability(n_subjects: int) -> float:
    """Return the probability to cut from each tail of the bootstrap distribution for a 95 % interval.

    With few subjects, cutting 2.5 % gives intervals that are too narrow. The expanded percentile interval of
    Hesterberg (2015) widens them as Student's t does.
    """
    if n_subjects < 2:
        return 0.5
    z = np.sqrt(n_subjects / (n_subjects - 1)) * special.stdtrit(n_subjects - 1, 0.975)
    return float(special.ndtr(-z))

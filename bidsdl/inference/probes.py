"""Linear probes: how well a logistic regression reads labels, or who the subject is, from fixed features.

Every set of features gets the same regression as the band-power baseline, on the same folds.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bidsdl.inference.scores import SubjectBootstrap, make_metrics
from bidsdl.runs.baselines.band_power import BandPowerBaseline
from bidsdl.runs.objective import Classify
from bidsdl.stream.rng import StableRNG

Features = Mapping[str, np.ndarray]
"""Arrays [epoch, feature] of the same epochs, by the name of the method that made them."""

BAND_POWER = "band_power"
_N_FOLDS = 5
_METRICS = ("accuracy", "balanced_accuracy")


def probe_labels(
    features: Features, labels: np.ndarray, subjects: np.ndarray, *, n_folds: int = _N_FOLDS, seed: int = 0
) -> dict[str, Any] | None:
    """Predict the labels of held-out subjects, by cross-validation over subjects.

    Returns:
        None if no fold has two classes to train on. Otherwise, the numbers of scored `epochs`, `subjects` and
        `classes`, the balanced accuracy of `chance`, and `methods`. Each method has its `accuracy`,
        `balanced_accuracy` and their 95 % `intervals` over subjects. If there is a method "band_power", each other one
        also has its paired `difference` from that.
    """
    names, numbers = np.unique(subjects, return_inverse=True)
    order = StableRNG(seed, len(names)).permutation(len(names))
    # Dealing the subjects out in the order of their labels stratifies the folds, if a label is a subject's trait.
    label_sets = pd.Series(labels).astype(str).groupby(numbers).agg(lambda own: " ".join(sorted(set(own))))
    order = order[np.argsort(label_sets.to_numpy(str)[order], kind="stable")]
    folds = np.argsort(order)[numbers] % n_folds
    return _cross_validate(features, np.asarray(labels), np.asarray(subjects), folds, np.asarray(subjects))


def probe_identity(features: Features, subjects: np.ndarray, parts: np.ndarray) -> dict[str, Any] | None:
    """Tell who the subject is in a held-out part of their data, such as another task or session.

    Subjects with a single part are left out. The result is like that of `probe_labels`.
    """
    subjects = np.asarray(subjects)
    by_subject = pd.Series(np.unique(parts, return_inverse=True)[1]).groupby(subjects)
    is_usable = by_subject.transform("nunique").to_numpy() > 1
    folds = (by_subject.rank(method="dense").to_numpy(int) % _N_FOLDS)[is_usable]
    usable = {method: values[is_usable] for method, values in features.items()}
    # No subject can be held out to choose the penalty, so all count as one, which gives the weakest.
    return _cross_validate(usable, subjects[is_usable], subjects[is_usable], folds, np.zeros(len(folds)))


def _cross_validate(
    features: Features, labels: np.ndarray, subjects: np.ndarray, folds: np.ndarray, penalty_groups: np.ndarray
) -> dict[str, Any] | None:
    classes, y = np.unique(labels, return_inverse=True)
    usable_folds = [fold for fold in np.unique(folds) if len(np.unique(y[folds != fold])) > 1]
    if not usable_folds:
        return None
    predictions = {method: np.zeros((len(y), len(classes))) for method in features}
    for fold in usable_folds:
        test, train = folds == fold, folds != fold
        counts = np.bincount(y[train], minlength=len(classes))
        weights = (counts > 0) * counts.sum() / np.count_nonzero(counts) / counts.clip(1)
        objective = Classify(classes=tuple(map(str, classes)), weights=weights.tolist())
        for method, values in features.items():
            probe = BandPowerBaseline.fit(values[train], y[train], penalty_groups[train], objective)
            predictions[method][test] = probe.prediction(values[test])

    scored = np.isin(folds, usable_folds)
    bootstrap, samples = SubjectBootstrap(subjects[scored]), {}
    for method, prediction in predictions.items():
        metrics = make_metrics(objective, prediction[scored], y[scored])
        samples[method] = {name: bootstrap.sample(metrics[name]) for name in _METRICS}
    methods = {method: bootstrap.summarize(own) for method, own in samples.items()}
    for method in samples.keys() - {BAND_POWER} if BAND_POWER in samples else ():
        differences = {name: samples[method][name] - samples[BAND_POWER][name] for name in _METRICS}
        methods[method]["difference"] = bootstrap.summarize(differences)
    return {
        "epochs": int(scored.sum()),
        "subjects": len(np.unique(subjects[scored])),
        "classes": len(classes),
        "chance": 1 / len(classes),
        "methods": methods,
    }

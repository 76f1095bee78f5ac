"""The logistic or ridge regression of the baselines, and the search for its penalty on held-out subjects."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bidsdl.runs.objective import Classify, Objective

_SEARCH_FOLDS = 5
_ABSENT_CLASS_LOGIT = -1e4


class Linear(NamedTuple):
    """A fitted linear model."""

    weights: np.ndarray
    """Shape [output, feature]."""
    offsets: np.ndarray

    def output(self, features: np.ndarray) -> np.ndarray:
        """Return logits or regression values, with shape [row, output]."""
        return features @ self.weights.T + self.offsets

    def prediction(self, features: np.ndarray) -> np.ndarray:
        """Return class probabilities or regression values, with shape [row, output]."""
        output = self.output(features)
        return special.softmax(output, 1) if len(self.offsets) > 1 else output

    def after_scaling(self, mean: np.ndarray, scale: np.ndarray | float) -> "Linear":
        """Return the model of `x` that equals this model of `(x - mean) / scale`."""
        weights = self.weights / scale
        return Linear(weights, self.offsets - weights @ mean)


def fit_linear(features: np.ndarray, y: np.ndarray, objective: Objective, penalty: float) -> Linear:
    """Fit a model with an L2 penalty, to features that are already centred and scaled."""
    from sklearn import config_context
    from sklearn.linear_model import LogisticRegression, Ridge

    # On a small store, scikit-learn's checks take as long as the fit.
    with config_context(assume_finite=True, skip_parameter_validation=True):
        if not isinstance(objective, Classify):
            model = Ridge(penalty).fit(features, y)
            return Linear(model.coef_[None].astype(float), np.array([model.intercept_], float))
        sample_weight = np.array(objective.weights)[y.astype(int)]
        model = LogisticRegression(C=1 / penalty, max_iter=2000).fit(features, y, sample_weight=sample_weight)
    weights = np.zeros((objective.n_outputs, features.shape[1]))
    offsets = np.full(objective.n_outputs, _ABSENT_CLASS_LOGIT)
    seen_classes = model.classes_.astype(int)
    offsets[seen_classes] = 0
    # With two classes, scikit-learn has only one row of coefficients, for the second class.
    fitted_classes = seen_classes[-len(model.coef_) :]
    weights[fitted_classes], offsets[fitted_classes] = model.coef_, model.intercept_
    return Linear(weights, offsets)


def held_out_loss(
    fit: Callable[[np.ndarray, np.ndarray], Linear],
    features: np.ndarray,
    y: np.ndarray,
    subjects: np.ndarray,
    objective: Objective,
) -> float:
    """Return the summed loss of `fit(features, y)` on held-out subjects. It is 0 if no subject can be held out.

    Epochs of one subject are correlated, so cross-validation over epochs would choose too weak a penalty.
    """
    return sum(
        _summed_loss(fit(features[training], y[training]).output(features[held_out]), y[held_out], objective)
        for training, held_out in _subject_folds(y, subjects, objective)
    )


def _subject_folds(
    y: np.ndarray, subjects: np.ndarray, objective: Objective
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the masks of the training rows and of the held-out rows of each fold that has something to learn."""
    _, subject_numbers = np.unique(subjects, return_inverse=True)
    folds = subject_numbers % _SEARCH_FOLDS
    for fold in np.unique(folds):
        held_out, training = folds == fold, folds != fold
        if isinstance(objective, Classify):
            held_out &= np.isin(y, y[training])
        if len(np.unique(y[training])) > 1:
            yield training, held_out


def _summed_loss(output: np.ndarray, y: np.ndarray, objective: Objective) -> float:
    if not isinstance(objective, Classify):
        return np.square(output[:, 0] - y).sum()
    labels = y.astype(int)
    log_likelihoods = special.log_softmax(output, 1)[np.arange(len(labels)), labels]
    return -(log_likelihoods @ np.array(objective.weights)[labels])

"""A linear model on log band power: what a network has to beat."""

import numpy as np
from scipy import special

from bidsdl.runs.objective import Classify, Objective
from bidsdl.runs.predictor import iter_batches
from bidsdl.runs.settings import Record
from bidsdl.store.reader import StoreReader

_BANDS = ((1, 4), (4, 8), (8, 13), (13, 25))
_MAX_EPOCHS, _MAX_FOR_PENALTY = 200_000, 20_000
_PENALTIES = (1, 10, 100, 1e3, 1e4, 1e5)
_FOLDS = 5
_NEVER = -1e4
"""The logit of a class that no training epoch has."""


def log_band_power(store: StoreReader, rows: np.ndarray) -> np.ndarray:
    """Return [row, channel × band]. Epochs that are too short for every band give their whole power."""
    from scipy import signal

    size = min(store.n_times, max(round(store.sfreq), 2))
    hertz = np.fft.rfftfreq(size, 1 / store.sfreq)
    bands = [inside for low, high in _BANDS if (inside := (low <= hertz) & (hertz < high)).any()] or [hertz >= 0]
    means = np.stack([inside / inside.sum() for inside in bands], 1)
    powers = (signal.welch(x.numpy(), store.sfreq, nperseg=size)[1] @ means for x, _ in iter_batches(store, rows))
    return np.concatenate([np.log(power + 1e-12).reshape(len(power), -1).astype(np.float32) for power in powers])


class BandPowerBaseline(Record):
    """Logistic or ridge regression on standardised features, with the standardising worked into the weights."""

    weights: tuple[tuple[float, ...], ...]
    """[output, feature]."""
    offsets: tuple[float, ...]

    @classmethod
    def fitted(
        cls, features: np.ndarray, y: np.ndarray, subjects: np.ndarray, objective: Objective
    ) -> "BandPowerBaseline":
        """Fit it with the penalty that does best on training subjects who are left out.

        A subject's epochs are alike, so a penalty that suits left-out epochs is too weak for new people.
        """
        some = _evenly(len(y), _MAX_FOR_PENALTY)
        penalty_an_epoch = _best_penalty(features[some], y[some], subjects[some], objective) / len(some)
        some = _evenly(len(y), _MAX_EPOCHS)
        return _fit(features[some], y[some], objective, penalty_an_epoch * len(some))

    def output(self, features: np.ndarray) -> np.ndarray:
        return features @ np.array(self.weights).T + self.offsets

    def prediction(self, features: np.ndarray) -> np.ndarray:
        output = self.output(features)
        return special.softmax(output, 1) if len(self.offsets) > 1 else output


def _evenly(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _best_penalty(features: np.ndarray, y: np.ndarray, subjects: np.ndarray, objective: Objective) -> float:
    folds = np.unique(subjects, return_inverse=True)[1] % _FOLDS
    losses = np.zeros(len(_PENALTIES))
    for fold in np.unique(folds):
        out, kept = folds == fold, folds != fold
        if len(np.unique(y[kept])) < 2:
            continue
        if isinstance(objective, Classify):
            out &= np.isin(y, y[kept])
        for number, penalty in enumerate(_PENALTIES):
            output = _fit(features[kept], y[kept], objective, penalty).output(features[out])
            if isinstance(objective, Classify):
                truth = y[out].astype(int)
                chosen = special.log_softmax(output, 1)[np.arange(len(truth)), truth]
                losses[number] -= chosen @ np.array(objective.weights)[truth]
            else:
                losses[number] += np.square(output[:, 0] - y[out]).sum()
    # Where nobody can be left out, all are equal, and the first is scikit-learn's default.
    return _PENALTIES[losses.argmin()]


def _fit(features: np.ndarray, y: np.ndarray, objective: Objective, penalty: float) -> BandPowerBaseline:
    from sklearn.linear_model import LogisticRegression, Ridge

    features = features.astype(float)
    mean, deviation = features.mean(0), features.std(0).clip(1e-6)
    standard = (features - mean) / deviation
    if isinstance(objective, Classify):
        counts = np.array(objective.weights)[y.astype(int)]
        model = LogisticRegression(C=1 / penalty, max_iter=2000).fit(standard, y, sample_weight=counts)
        weights = np.zeros((objective.n_outputs, len(mean)))
        offsets = np.full(objective.n_outputs, _NEVER)
        # With two classes there is one row of weights, for the second.
        known, named = model.classes_.astype(int), model.classes_.astype(int)[-len(model.coef_) :]
        offsets[known] = 0
        weights[named], offsets[named] = model.coef_, model.intercept_
    else:
        model = Ridge(penalty).fit(standard, y)
        weights, offsets = model.coef_[None], np.array([model.intercept_])
    weights = weights / deviation
    return BandPowerBaseline(weights=weights.tolist(), offsets=(offsets - weights @ mean).tolist())

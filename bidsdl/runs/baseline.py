"""The band-power baseline: a linear model that a network should outperform."""

from typing import Self

import numpy as np
from scipy import special

from bidsdl.runs.objective import Classify, Objective
from bidsdl.runs.predictor import iter_batches
from bidsdl.runs.settings import Record
from bidsdl.stream.opening import StoredEpochs

_BANDS_HZ = ((1, 4), (4, 8), (8, 13), (13, 25))
_MAX_FIT_EPOCHS = 200_000
_MAX_SEARCH_EPOCHS = 20_000
_PENALTIES = (1, 10, 100, 1e3, 1e4, 1e5)
_SEARCH_FOLDS = 5
_ABSENT_CLASS_LOGIT = -1e4


def log_band_power(store: StoredEpochs, rows: np.ndarray) -> np.ndarray:
    """Return the log power of each channel in each band, with shape [row, channel × band].

    Bands that contain no frequency bin are skipped. If that applies to all of them, the broadband power is used.
    """
    from scipy import signal

    window_size = min(store.n_times, max(round(store.sfreq), 2))
    freqs = np.fft.rfftfreq(window_size, 1 / store.sfreq)
    band_masks = [(low <= freqs) & (freqs < high) for low, high in _BANDS_HZ]
    band_masks = [mask for mask in band_masks if mask.any()] or [freqs >= 0]
    band_averaging = np.stack([mask / mask.sum() for mask in band_masks], 1)
    features = []
    for x, _ in iter_batches(store, rows):
        _, psd = signal.welch(x.numpy(), store.sfreq, nperseg=window_size)
        log_power = np.log(psd @ band_averaging + 1e-12)
        features.append(log_power.reshape(len(x), -1).astype(np.float32))
    return np.concatenate(features)


class BandPowerBaseline(Record):
    """A fitted logistic or ridge regression. Its weights include the standardization of the features."""

    weights: tuple[tuple[float, ...], ...]
    """Shape [output, feature]."""
    offsets: tuple[float, ...]

    @classmethod
    def fit(cls, features: np.ndarray, y: np.ndarray, subjects: np.ndarray, objective: Objective) -> Self:
        """Fit the baseline, choosing the L2 penalty by cross-validation over subjects.

        Epochs of one subject are correlated, so cross-validation over epochs would choose too weak a penalty.
        """
        sample = _evenly_spaced(len(y), _MAX_SEARCH_EPOCHS)
        penalty_per_epoch = _best_penalty(features[sample], y[sample], subjects[sample], objective) / len(sample)
        sample = _evenly_spaced(len(y), _MAX_FIT_EPOCHS)
        return cls.fit_with_penalty(features[sample], y[sample], objective, penalty_per_epoch * len(sample))

    @classmethod
    def fit_with_penalty(cls, features: np.ndarray, y: np.ndarray, objective: Objective, penalty: float) -> Self:
        from sklearn.linear_model import LogisticRegression, Ridge

        features = features.astype(float)
        mean, std = features.mean(0), features.std(0).clip(1e-6)
        standardized = (features - mean) / std
        if isinstance(objective, Classify):
            sample_weight = np.array(objective.weights)[y.astype(int)]
            model = LogisticRegression(C=1 / penalty, max_iter=2000).fit(standardized, y, sample_weight=sample_weight)
            weights = np.zeros((objective.n_outputs, len(mean)))
            offsets = np.full(objective.n_outputs, _ABSENT_CLASS_LOGIT)
            seen_classes = model.classes_.astype(int)
            offsets[seen_classes] = 0
            # With two classes, scikit-learn has only one row of coefficients, for the second class.
            fitted_classes = seen_classes[-len(model.coef_) :]
            weights[fitted_classes], offsets[fitted_classes] = model.coef_, model.intercept_
        else:
            model = Ridge(penalty).fit(standardized, y)
            weights, offsets = model.coef_[None], np.array([model.intercept_])
        weights = weights / std
        return cls(weights=weights.tolist(), offsets=(offsets - weights @ mean).tolist())

    def output(self, features: np.ndarray) -> np.ndarray:
        """Return logits or regression values, with shape [row, output]."""
        return features @ np.array(self.weights).T + self.offsets

    def prediction(self, features: np.ndarray) -> np.ndarray:
        """Return class probabilities or regression values, with shape [row, output]."""
        output = self.output(features)
        return special.softmax(output, 1) if len(self.offsets) > 1 else output


def _evenly_spaced(count: int, limit: int) -> np.ndarray:
    """Return at most `limit` evenly spaced indices into `count` items."""
    return np.unique(np.linspace(0, count - 1, min(count, limit)).round().astype(int))


def _best_penalty(features: np.ndarray, y: np.ndarray, subjects: np.ndarray, objective: Objective) -> float:
    """Return the penalty with the lowest loss on held-out subjects."""
    _, subject_numbers = np.unique(subjects, return_inverse=True)
    folds = subject_numbers % _SEARCH_FOLDS
    losses = np.zeros(len(_PENALTIES))
    for fold in np.unique(folds):
        held_out, training = folds == fold, folds != fold
        if len(np.unique(y[training])) < 2:
            continue
        if isinstance(objective, Classify):
            held_out &= np.isin(y, y[training])
        for i, penalty in enumerate(_PENALTIES):
            baseline = BandPowerBaseline.fit_with_penalty(features[training], y[training], objective, penalty)
            losses[i] += _summed_loss(baseline.output(features[held_out]), y[held_out], objective)
    # If no subject can be held out, all losses are zero. The first penalty then wins, which is scikit-learn's default.
    return _PENALTIES[losses.argmin()]


def _summed_loss(output: np.ndarray, y: np.ndarray, objective: Objective) -> float:
    if not isinstance(objective, Classify):
        return np.square(output[:, 0] - y).sum()
    labels = y.astype(int)
    log_likelihoods = special.log_softmax(output, 1)[np.arange(len(labels)), labels]
    return -(log_likelihoods @ np.array(objective.weights)[labels])

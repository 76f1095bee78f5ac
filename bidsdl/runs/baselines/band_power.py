"""The band-power baseline: a linear model that a network should outperform."""

from functools import partial
from typing import Self

import numpy as np

from bidsdl.runs.baselines.linear import Linear, fit_linear, held_out_loss
from bidsdl.runs.objective import Objective
from bidsdl.runs.predictor import iter_batches
from bidsdl.runs.settings import Record
from bidsdl.stream.sources.opening import StoredEpochs

BANDS_HZ = ((1, 4), (4, 8), (8, 13), (13, 25))
_MAX_FIT_EPOCHS = 200_000
_MAX_SEARCH_EPOCHS = 20_000
_PENALTIES = (1, 10, 100, 1e3, 1e4, 1e5)


def log_band_power(store: StoredEpochs, rows: np.ndarray) -> np.ndarray:
    """Return the log power of each channel in each band, with shape [row, channel × band].

    Bands that contain no frequency bin are skipped. If that applies to all of them, the broadband power is used.
    """
    from scipy import signal

    window_size = min(store.n_times, max(round(store.sfreq), 2))
    freqs = np.fft.rfftfreq(window_size, 1 / store.sfreq)
    band_masks = [(low <= freqs) & (freqs < high) for low, high in BANDS_HZ]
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
        """Fit the baseline, choosing the L2 penalty by cross-validation over subjects."""
        sample = _evenly_spaced(len(y), _MAX_SEARCH_EPOCHS)
        penalty_per_epoch = _best_penalty(features[sample], y[sample], subjects[sample], objective) / len(sample)
        sample = _evenly_spaced(len(y), _MAX_FIT_EPOCHS)
        model = _fit_standardized(features[sample], y[sample], objective, penalty_per_epoch * len(sample))
        return cls(weights=model.weights.tolist(), offsets=model.offsets.tolist())

    def prediction(self, features: np.ndarray) -> np.ndarray:
        """Return class probabilities or regression values, with shape [row, output]."""
        return Linear(np.array(self.weights), np.array(self.offsets)).prediction(features)


def _evenly_spaced(count: int, limit: int) -> np.ndarray:
    """Return at most `limit` evenly spaced indices into `count` items."""
    return np.unique(np.linspace(0, count - 1, min(count, limit)).round().astype(int))


def _fit_standardized(features: np.ndarray, y: np.ndarray, objective: Objective, penalty: float) -> Linear:
    features = features.astype(float)
    mean, std = features.mean(0), features.std(0).clip(1e-6)
    return fit_linear((features - mean) / std, y, objective, penalty).after_scaling(mean, std)


def _best_penalty(features: np.ndarray, y: np.ndarray, subjects: np.ndarray, objective: Objective) -> float:
    """Return the penalty with the lowest loss on held-out subjects."""

    def loss(penalty: float) -> float:
        fit = partial(_fit_standardized, objective=objective, penalty=penalty)
        return held_out_loss(fit, features, y, subjects, objective)

    # If no subject can be held out, all losses are zero. The first penalty then wins, which is scikit-learn's default.
    return min(_PENALTIES, key=loss)

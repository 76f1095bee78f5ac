"""The tangent-space baseline: a linear model of the logarithms of each epoch's spatial covariances in four bands.

After Barachant et al. (2012), and the filter-bank version of Sabbagh et al. (2020). Saved runs depend on the bands and
on the constants that shape the features.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import safetensors.numpy

from bidsdl.runs.baselines.band_power import BANDS_HZ
from bidsdl.runs.baselines.linear import Linear, fit_linear, held_out_loss
from bidsdl.runs.objective import Classify, Objective
from bidsdl.runs.predictor import iter_batches
from bidsdl.stream.normalization import FLAT
from bidsdl.stream.rng import StableRNG
from bidsdl.stream.sources.opening import StoredEpochs
from bidsdl.stream.sources.whitening import MeanCovariance, band_slices, cosine_transform

SHRINKAGE = 0.1
"""The weight of the training mean, scaled to an epoch's power, in that epoch's covariance. A short epoch has fewer
independent samples in a band than it has channels, so its own covariance is singular."""
_MEAN_SHRINKAGE = 0.01
_MIN_POWER = 1e-6
"""The power of a flat epoch, relative to that of the training mean."""
_RANK_TOLERANCE = 1e-6

_MAX_COMPONENTS = 64
_MAX_WEIGHTS = 2**18
_MAX_FIT_VALUES = 2**26
_MAX_FIT_EPOCHS = 50_000
_MAX_MEAN_EPOCHS = 4_000
_MAX_SEARCH_EPOCHS = 4_000
_PENALTIES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
"""Per epoch, for features whose variances add up to 1."""
_UNSEARCHED_PENALTY = 1e-3


@dataclass(frozen=True)
class TangentSpaceBaseline:
    """A fitted baseline."""

    filters: np.ndarray
    """[band, component, channel]. They map each band's mean covariance over the training epochs to the identity."""
    model: Linear

    @classmethod
    def fit(
        cls, store: StoredEpochs, rows: np.ndarray, y: np.ndarray, subjects: np.ndarray, objective: Objective
    ) -> Self:
        """Fit the baseline to ascending rows, or to a sample of them, whose targets and subjects are given."""
        bands = _bands(store.n_times, store.sfreq)
        mean = MeanCovariance(bands, len(store.channels))
        sample = np.sort(StableRNG(len(rows)).sample(len(rows), min(len(rows), _MAX_MEAN_EPOCHS)))
        for x, _ in iter_batches(store, rows[sample]):
            mean.add(x.numpy())
        max_components = min(_MAX_COMPONENTS, math.isqrt(2 * _MAX_WEIGHTS // (len(bands) * objective.n_outputs)))
        filters = whitening_filters(mean.result(), max(max_components, 1))

        n_features = len(bands) * math.comb(filters.shape[1] + 1, 2)
        sample, objective = _sample(y, objective, min(_MAX_FIT_EPOCHS, _MAX_FIT_VALUES // n_features))
        features, n_done = np.empty((len(sample), n_features), np.float32), 0
        for x, _ in iter_batches(store, rows[sample]):
            features[n_done : n_done + len(x)] = tangent_vectors(x.numpy(), store.sfreq, filters)
            n_done += len(x)
        return cls(filters, _fit_model(features, y[sample], subjects[sample], objective))

    def prediction(self, store: StoredEpochs, rows: np.ndarray) -> np.ndarray:
        """Return the class probabilities or regression values of ascending rows, with shape [row, output]."""
        batches = (tangent_vectors(x.numpy(), store.sfreq, self.filters) for x, _ in iter_batches(store, rows))
        return np.concatenate([self.model.prediction(features) for features in batches])

    def to_bytes(self) -> bytes:
        arrays = {"filters": self.filters, **self.model._asdict()}
        return safetensors.numpy.save({name: np.ascontiguousarray(array) for name, array in arrays.items()})

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        arrays = safetensors.numpy.load(content)
        return cls(arrays["filters"], Linear(arrays["weights"], arrays["offsets"]))


def _bands(n_times: int, sfreq: float) -> list[slice]:
    """Return the bands that the epochs resolve. If they resolve none, the whole spectrum is one band."""
    return band_slices(BANDS_HZ, n_times, sfreq) or [slice(0, n_times)]


def whitening_filters(means: np.ndarray, max_components: int) -> np.ndarray:
    """Return filters for the largest principal components of each band's mean covariance that have any signal."""
    values, vectors = np.linalg.eigh(means)
    rank = (values > _RANK_TOLERANCE * values[:, -1:]).sum(1).max()
    n_components = min(max(rank, 1), max_components)
    values, vectors = values[:, -n_components:].clip(0), vectors[..., -n_components:]
    variances = values + _MEAN_SHRINKAGE * values.mean(1, keepdims=True) + FLAT**2
    return vectors.swapaxes(1, 2) / np.sqrt(variances)[..., None]


def tangent_vectors(epochs: np.ndarray, sfreq: float, filters: np.ndarray) -> np.ndarray:
    """Map epochs to [epoch, feature]: for each band, the upper triangle of the filtered covariance's logarithm."""
    coefficients = cosine_transform(epochs)
    i, j = np.triu_indices(filters.shape[1])
    # An entry off the diagonal stands for two, so this keeps the Riemannian distance from the mean.
    weights = np.where(i == j, 1, math.sqrt(2))
    bands = zip(_bands(epochs.shape[2], sfreq), filters, strict=True)
    return np.hstack(
        [_log_covariance(own @ coefficients[..., band].astype(float))[:, i, j] * weights for band, own in bands]
    )


def _log_covariance(z: np.ndarray) -> np.ndarray:
    """Return the matrix logarithm of `z @ z.T` after shrinkage, for `z` of shape [epoch, component, coefficient]."""
    n_components, n_coefficients = z.shape[1:]
    ridge = SHRINKAGE * (np.square(z).sum((1, 2)) / n_components).clip(_MIN_POWER)[:, None]
    if n_coefficients < n_components:
        # The smaller product has the same eigenvalues, apart from zeros, and is several times faster to decompose.
        values, vectors = np.linalg.eigh(z.swapaxes(1, 2) @ z)
        vectors = z @ vectors / np.sqrt(np.maximum(values, 1e-12 * ridge))[:, None]
    else:
        values, vectors = np.linalg.eigh(z @ z.swapaxes(1, 2))
    logs = np.log1p((1 - SHRINKAGE) * values.clip(0) / ridge)
    return vectors * logs[:, None] @ vectors.swapaxes(1, 2) + np.log(ridge)[..., None] * np.eye(n_components)


def _sample(y: np.ndarray, objective: Objective, limit: int) -> tuple[np.ndarray, Objective]:
    """Return the ascending positions of at most `limit` random rows, and the objective to fit them with.

    Rare classes keep all their rows. The class weights make up for that, so each class counts as much as before.
    """
    if len(y) <= limit:
        return np.arange(len(y)), objective
    order = StableRNG(len(y), limit).permutation(len(y))
    if not isinstance(objective, Classify):
        ends = [y.argmin(), y.argmax()]  # The target must still vary.
        return np.union1d(order[: limit - 2], ends), objective
    labels = y.astype(int)
    counts = np.bincount(labels, minlength=objective.n_outputs)
    order = order[np.argsort(labels[order], kind="stable")]
    places_in_class = np.arange(len(y)) - np.repeat(counts.cumsum() - counts, counts)
    sample = np.sort(order[np.argsort(places_in_class, kind="stable")[:limit]])
    kept = np.bincount(labels[sample], minlength=objective.n_outputs).clip(1)
    weights = np.array(objective.weights) * (counts / len(y)) / (kept / limit)
    return sample, objective.model_copy(update={"weights": tuple(weights)})


def _fit_model(features: np.ndarray, y: np.ndarray, subjects: np.ndarray, objective: Objective) -> Linear:
    """Fit the linear model, overwriting `features`. All get one scale, since the geometry has already weighted them."""
    mean = features.mean(0, dtype=float)
    features -= mean.astype(np.float32)
    scale = max(math.sqrt(np.einsum("ef,ef->e", features, features).mean()), FLAT)
    features /= scale
    sample, sample_objective = _sample(y, objective, _MAX_SEARCH_EPOCHS)
    penalty = _best_penalty(_compressed(features[sample]), y[sample], subjects[sample], sample_objective)
    return _fit_per_epoch(features, y, objective, penalty).after_scaling(mean, scale)


def _fit_per_epoch(features: np.ndarray, y: np.ndarray, objective: Objective, penalty: float) -> Linear:
    return fit_linear(features, y, objective, penalty * len(y))


def _compressed(features: np.ndarray) -> np.ndarray:
    """Return at most as many features as there are rows, with the same inner products, and so with the same fits."""
    if features.shape[1] <= len(features):
        return features
    products = (features @ features.T).astype(float)
    # The margin covers the rounding errors of float32, where epochs repeat.
    products[np.diag_indices(len(products))] += 1e-6 * np.trace(products) + FLAT
    return np.linalg.cholesky(products).astype(np.float32)


def _best_penalty(features: np.ndarray, y: np.ndarray, subjects: np.ndarray, objective: Objective) -> float:
    """Weaken the penalty for as long as that lowers the loss on held-out subjects. Weak ones are the slowest to fit."""
    best, lowest = _UNSEARCHED_PENALTY, math.inf
    for penalty in _PENALTIES:
        fit = partial(_fit_per_epoch, objective=objective, penalty=penalty)
        loss = held_out_loss(fit, features, y, subjects, objective)
        if not 0 < loss < lowest:
            break
        best, lowest = penalty, loss
    return best

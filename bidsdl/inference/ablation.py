"""Ablation: how far a network's score falls without what one band at one region of the scalp says about the target.

Setting a band to zero would only measure the network's surprise at a signal that no head produces. So the band is
replaced with that of another epoch. Even that is unnatural, because the new signal is unrelated to the channels around
it, and a network that reads covariances notices. Each part is therefore swapped twice: with an epoch that has the same
target, and with one that has another. Both are equally unnatural, so their difference is due to the target alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft

from bidsdl.montage.regions import scalp_regions
from bidsdl.runs.objective import Classify, Objective
from bidsdl.runs.predictor import get_model_inputs
from bidsdl.stream.sources.base import epoch_bytes, plain_column
from bidsdl.stream.sources.opening import StoredEpochs

_BANDS_HZ = {
    "delta": (0, 4),
    "theta": (4, 8),
    "alpha": (8, 13),
    "beta": (13, 30),
    "gamma": (30, np.inf),
    "all": (0, np.inf),
}
_MAX_EPOCHS = 128
_MIN_EPOCHS = 32
_SAMPLE_BYTES = 2**22
"""Large epochs are sampled more sparingly, down to `_MIN_EPOCHS`."""
_BATCH_BYTES = 2**21
_MIN_EPOCHS_FOR_OWN_DONORS = 8


class Donors(NamedTuple):
    """For each epoch of a sample, the two epochs of that sample whose parts it receives."""

    alike: np.ndarray
    """An epoch with the same class, or with the nearest value."""
    unlike: np.ndarray
    """A random epoch with another class or value."""
    share_unlike: np.ndarray
    """The probability that a donor chosen blindly has another target. Only such a swap removes anything."""


@dataclass(frozen=True)
class Ablation:
    """A network that takes µV, and the epochs to test it on."""

    model: torch.nn.Module
    objective: Objective
    store: StoredEpochs

    @torch.no_grad()
    def predict(self, epochs: np.ndarray) -> np.ndarray:
        """Return class probabilities, or values in the unit of the target, as [epoch, output]."""
        batches = torch.from_numpy(epochs).split(max(_BATCH_BYTES // epoch_bytes(self.store), 1))
        return self.objective.prediction(torch.cat([self.model(x).cpu() for x in batches]).double()).numpy()

    def _scores(self, epochs: np.ndarray, truth: np.ndarray) -> np.ndarray:
        """Return each epoch's probability of the true class, which is smoother than accuracy, or minus its error."""
        prediction = self.predict(epochs)
        if isinstance(self.objective, Classify):
            return prediction[np.arange(len(truth)), truth.astype(int)]
        return -np.abs(prediction[:, 0] - truth)

    def measure(
        self, rows: np.ndarray, truth: np.ndarray, seed: int, advance: Callable[[], object]
    ) -> dict[str, np.ndarray]:
        """Return the arrays that `explain` documents, from a sample of rows with the targets `truth`.

        `advance` is called after each band.
        """
        rng, is_class = np.random.default_rng(seed), isinstance(self.objective, Classify)
        size = int(np.clip(_SAMPLE_BYTES // epoch_bytes(self.store), _MIN_EPOCHS, _MAX_EPOCHS))
        chosen = _sample(truth if is_class else np.zeros(len(truth)), size, rng)
        rows, truth = rows[chosen], truth[chosen]
        epochs = self.store.read(rows)
        donors = choose_donors(truth, plain_column(self.store, "subject", rows).to_numpy(str), is_class, rng)

        inputs = get_model_inputs(self.store)
        placed = inputs.positions or (None,) * len(inputs.channels)
        positions = np.array([position or (np.nan,) * 3 for position in placed])
        regions = scalp_regions(inputs.channels, positions)
        bands = bands_in(inputs.n_times, inputs.sfreq)
        drop, band_drop = np.zeros((len(bands), len(regions))), np.zeros(len(bands))
        for number, edges in enumerate(bands.values()):
            band = in_band(epochs, edges, inputs.sfreq)
            band_drop[number] = self._drop(epochs, truth, band, np.ones(len(regions), bool), donors)
            for region in np.unique(regions):
                drop[number, regions == region] = self._drop(epochs, truth, band, regions == region, donors)
            advance()
        return {
            "drop": drop,
            "band_drop": band_drop,
            "bands": np.array(list(bands)),
            "band_edges": np.minimum(np.array(list(bands.values())), inputs.sfreq / 2),
            "regions": regions,
            "positions": positions,
            "measure": np.array("probability" if is_class else "mae"),
            "score": np.array(np.abs(self._scores(epochs, truth).mean())),
            "scored_rows": rows,
        }

    def _drop(
        self, epochs: np.ndarray, truth: np.ndarray, band: np.ndarray, where: np.ndarray, donors: Donors
    ) -> float:
        alike, unlike = (self._scores(swap(epochs, band, where, each), truth) for each in (donors.alike, donors.unlike))
        return float(np.mean(donors.share_unlike * (alike - unlike)))


def bands_in(n_times: int, sfreq: float) -> dict[str, tuple[float, float]]:
    """Return the bands that epochs of this length and rate have frequencies in. The last one, `all`, has them all."""
    return {name: edges for name, edges in _BANDS_HZ.items() if _band_mask(n_times, edges, sfreq).any()}


def in_band(epochs: np.ndarray, edges: tuple[float, float], sfreq: float) -> np.ndarray:
    """Return the part of the epochs that lies in a band. The bands of an epoch add up to it."""
    # A Fourier transform would join the two ends of an epoch, and spread that jump over all bands.
    return fft.idct(fft.dct(epochs) * _band_mask(epochs.shape[-1], edges, sfreq))


def _band_mask(n_times: int, edges: tuple[float, float], sfreq: float) -> np.ndarray:
    frequencies = np.arange(n_times) * sfreq / (2 * n_times)
    return (edges[0] <= frequencies) & (frequencies < edges[1])


def swap(epochs: np.ndarray, band: np.ndarray, where: np.ndarray, donors: np.ndarray) -> np.ndarray:
    """Return a copy of the epochs in which the channels of the mask `where` have their donor's part of `band`."""
    swapped, part = epochs.copy(), band[:, where]
    swapped[:, where] += part[donors] - part
    return swapped


def _sample(classes: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return at most `size` ascending positions, as evenly divided among the classes as their sizes allow."""
    order = rng.permutation(len(classes))
    order = order[np.argsort(classes[order], kind="stable")]
    ranks = np.arange(len(order)) - np.searchsorted(classes[order], classes[order])
    # The epochs are taken in pairs, so that even among very many classes each has a donor of its own class.
    return np.sort(order[np.argsort(ranks // 2, kind="stable")[:size]])


def choose_donors(truth: np.ndarray, subjects: np.ndarray, is_class: bool, rng: np.random.Generator) -> Donors:
    """Choose the donors of each epoch: from its own subject if the target varies there, and otherwise from others.

    Both donors come from the same group, so that a difference between subjects does not pass for one in the target.
    """
    is_other_epoch = ~np.eye(len(truth), dtype=bool)
    same_subject, differs = subjects[:, None] == subjects, truth[:, None] != truth
    has_own_donors = (same_subject & differs).any(1) & (same_subject.sum(1) >= _MIN_EPOCHS_FOR_OWN_DONORS)
    in_group = np.where(has_own_donors[:, None], same_subject, ~same_subject) & is_other_epoch
    in_group |= ~in_group.any(1, keepdims=True) & is_other_epoch

    def first_by(*keys: np.ndarray) -> np.ndarray:
        """Return for each epoch the donor with the lowest keys, of which the first counts most. Ties are random."""
        return np.lexsort((rng.random(differs.shape), *reversed(keys)))[:, 0]

    if is_class:
        alike = first_by(differs, ~is_other_epoch, ~in_group)
    else:
        alike = first_by(~in_group, np.abs(truth[:, None] - truth))
    # An epoch counts itself among the donors of its own subject, so that two equal classes give exactly one half.
    share_unlike = (in_group & differs).sum(1) / np.maximum(in_group.sum(1) + has_own_donors, 1)
    return Donors(alike, first_by(~differs, ~in_group), share_unlike)

"""Runs a run's networks and baselines over rows of a store."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from bidsdl.core.progress import progress_bar
from bidsdl.runs.baseline import log_band_power
from bidsdl.runs.device import default_device
from bidsdl.runs.metadata import StoreIdentity
from bidsdl.runs.objective import Localize
from bidsdl.runs.predictor import Predictor, iter_batches
from bidsdl.runs.reader import RunReader
from bidsdl.store.reader import StoreReader


@dataclass(frozen=True)
class Inference:
    run: RunReader
    store: StoreReader
    rows: np.ndarray
    """Rising."""
    asked: np.ndarray
    """[network, row]. Where several networks are asked about a row, their predictions are averaged."""

    @classmethod
    def from_rows(cls, run: RunReader, store: StoreReader, rows: np.ndarray, split: str = "test") -> "Inference":
        """Ask the folds in whose `split` a subject was. For a subject that none knows, ask them all."""
        description, subjects = run.metadata, store.index["subject"].iloc[rows]
        asked = np.zeros((len(description.networks), len(rows)), bool)
        for number, fold in enumerate(description.folds if is_same_dataset(run, store) else ()):
            held_out = subjects.isin(fold.val if split == "val" else fold.test)
            asked[number] = description.trained_on(number, subjects) if split == "train" else held_out
        # Two networks need not name the sources in the same order, so a mean of them would be wrong.
        asked[: 1 if isinstance(run.objective, Localize) else None, ~asked.any(0)] = True
        if isinstance(run.objective, Localize):
            asked &= asked.cumsum(0) == 1
        return cls(run, store, rows, asked)

    def predictions(self, progress: bool) -> np.ndarray:
        """Return [row, output]: probabilities, or values in the target's unit."""
        networks = self.run.metadata.networks
        with progress_bar("Predicting", int(self.asked.sum()), progress) as advance:

            def predicted(number: int, own: np.ndarray) -> np.ndarray:
                output = outputs(self.run.model(number), self.store, self.rows[own], Predictor.forward, advance)
                return networks[number].objective.prediction(torch.from_numpy(output).double()).numpy()

            return self._mean(predicted)

    def of_baseline(self) -> np.ndarray | None:
        baselines = [trained.baseline for trained in self.run.metadata.networks if trained.baseline]
        if not baselines:
            return None
        features = log_band_power(self.store, self.rows)
        return self._mean(lambda number, own: baselines[number].prediction(features[own]))

    def of_guessing(self) -> np.ndarray:
        """Return what an output of zeros means: for numbers and positions, the mean of the training epochs."""
        networks = self.run.metadata.networks
        zeros = torch.zeros(1, self.run.objective.n_outputs, dtype=torch.float64)
        return self._mean(lambda number, _: networks[number].objective.prediction(zeros).numpy())

    def _mean(self, predict: Callable[[int, np.ndarray], np.ndarray]) -> np.ndarray:
        total = np.zeros((len(self.rows), self.run.objective.n_outputs))
        for number, own in enumerate(self.asked):
            if own.any():
                total[own] += predict(number, own)
        return total / self.asked.sum(0)[:, None]


def is_same_dataset(run: RunReader, store: StoreReader) -> bool:
    """Tell whether a subject's name may mean the same person here as in training."""
    known, other = run.metadata.store.dataset, StoreIdentity.from_store(store, run.metadata.settings, 0).dataset
    return known == other or None in (known, other)


@torch.no_grad()
def outputs(
    model: torch.nn.Module,
    store: StoreReader,
    rows: np.ndarray,
    layer: Callable[..., torch.Tensor],
    count: Callable[[int], object] = int,
) -> np.ndarray:
    """Return what `layer(model, x)` gives for rising rows, and tell `count` of each batch's size."""
    model, parts = model.to(default_device()), []
    for x, _ in iter_batches(store, rows):
        parts.append(layer(model, x).cpu().numpy())
        count(len(x))
    return np.concatenate(parts)

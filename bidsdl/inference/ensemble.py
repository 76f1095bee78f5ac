"""Applies a run's networks and baselines to epochs of a store, choosing the right fold for each epoch."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from bidsdl.core.hints import option
from bidsdl.core.progress import progress_bar
from bidsdl.errors import BidsdlError, notify
from bidsdl.runs.any_cap import NO_BASELINES
from bidsdl.runs.baselines.band_power import log_band_power
from bidsdl.runs.folds import group_of
from bidsdl.runs.objective import Localize
from bidsdl.runs.predictor import Predictor, get_model_inputs, iter_batches
from bidsdl.runs.reader import RunReader
from bidsdl.store.manifest import SPLITS
from bidsdl.stream.filtering import in_split
from bidsdl.stream.sources.base import plain_column
from bidsdl.stream.sources.mixed_pool import MixedPool
from bidsdl.stream.sources.opening import StoredEpochs, member_stores, split_by_store, store_prefixes, uniform_parts


@dataclass(frozen=True)
class FoldEnsemble:
    """The networks of a run, each assigned to the epochs that it should predict.

    A run without cross-validation has a single network, which predicts every epoch.
    """

    run: RunReader
    store: StoredEpochs
    rows: np.ndarray
    """The store's rows to predict, in ascending order."""
    assigned: np.ndarray
    """Boolean [fold, epoch]. The predictions of all folds that are assigned to an epoch are averaged."""

    @classmethod
    def from_rows(cls, run: RunReader, store: StoredEpochs, rows: np.ndarray, split: str = "test") -> "FoldEnsemble":
        """Assign each epoch to the folds that had its subject in `split`, or to all folds if none did."""
        metadata = run.metadata
        subjects = known_subjects(run, store, rows)
        assigned = np.zeros((len(metadata.networks), len(rows)), bool)
        for number, fold in enumerate(metadata.folds):
            if split == "train":
                assigned[number] = metadata.trained_on(number, subjects)
            else:
                assigned[number] = subjects.isin(fold.val if split == "val" else fold.test)
        assigned &= in_training_datasets(run, store, rows)
        assigned[:, ~assigned.any(0)] = True
        if isinstance(run.objective, Localize):
            # Use only the first assigned fold. Networks may list the sources in different orders, so their
            # predictions cannot be averaged.
            assigned &= assigned.cumsum(0) == 1
        return cls(run, store, rows, assigned)

    def predict(self, progress: bool) -> np.ndarray:
        """Return the networks' predictions, [epoch, output]: probabilities, or values in the unit of the target."""
        networks = self.run.metadata.networks
        with progress_bar("Predicting", int(self.assigned.sum()), progress) as advance:

            def predict_fold(fold: int, mask: np.ndarray) -> np.ndarray:
                output = apply_fold(self.run, fold, self.store, self.rows[mask], Predictor.forward, advance)
                return networks[fold].objective.prediction(torch.from_numpy(output).double()).numpy()

            return self._average_over_folds(predict_fold)

    def predict_baselines(self) -> dict[str, np.ndarray]:
        """Return the predictions of each fitted baseline that the run has, if they fit the store."""
        if isinstance(self.store, MixedPool):
            notify(NO_BASELINES)
            return {}
        networks = self.run.metadata.networks
        band_power = [network.baseline for network in networks if network.baseline]
        if not band_power:
            return {}
        if self.run.metadata.inputs.differences(get_model_inputs(self.store)):
            notify(
                "Leaving out the band-power baseline and the tangent-space one, which need the channels, sampling "
                "rate and epoch length that the run was trained on."
            )
            return {}
        features = log_band_power(self.store, self.rows)
        methods = {"band_power": lambda fold, mask: band_power[fold].prediction(features[mask])}
        if all(network.tangent_space for network in networks):
            methods["tangent_space"] = self._predict_tangent_space
        return {name: self._average_over_folds(predict_fold) for name, predict_fold in methods.items()}

    def _predict_tangent_space(self, fold: int, mask: np.ndarray) -> np.ndarray:
        return self.run.tangent_space(fold).prediction(self.store, self.rows[mask])

    def predict_training_mean(self) -> np.ndarray:
        """Return the mean number or position of the training epochs, which is what an output of zeros stands for."""
        networks = self.run.metadata.networks
        zeros = torch.zeros(1, self.run.objective.n_outputs, dtype=torch.float64)
        return self._average_over_folds(lambda fold, _: networks[fold].objective.prediction(zeros).numpy())

    def _average_over_folds(self, predict_fold: Callable[[int, np.ndarray], np.ndarray]) -> np.ndarray:
        """Call `predict_fold(fold, mask of its epochs)` for each fold, and average the results for each epoch."""
        total = np.zeros((len(self.rows), self.run.objective.n_outputs))
        for fold, mask in enumerate(self.assigned):
            if mask.any():
                total[mask] += predict_fold(fold, mask)
        return total / self.assigned.sum(0)[:, None]


def known_subjects(run: RunReader, store: StoredEpochs, rows: np.ndarray) -> pd.Series:
    """Return the subject of each of the ascending rows, as the run names it.

    A subject that is new to the run counts as a member of its group that the run knows.
    """
    parts = []
    members = zip(member_stores(store), store_prefixes(store), split_by_store(store, rows), strict=True)
    all_subjects, n_done = plain_column(store, "subject", rows), 0
    for position, (member, own_prefix, own_rows) in enumerate(members):
        prefix = run.metadata.store.prefix_for(member, position) or ""
        subjects = all_subjects.iloc[n_done : n_done + len(own_rows)].str.removeprefix(own_prefix)
        labels = [name.removeprefix(prefix) for name in run.metadata.subjects if name.startswith(prefix)]
        known = pd.Series(labels, dtype=subjects.dtype)
        stand_ins = group_of(member, subjects).map(dict(zip(group_of(member, known), known, strict=True)))
        parts.append(prefix + subjects.where(subjects.isin(known) | stand_ins.isna(), stand_ins))
        n_done += len(own_rows)
    return pd.concat(parts)


def rows_in_split(run: RunReader, store: StoredEpochs, split: str | None, fold: int | None = None) -> np.ndarray:
    """Return the rows of a split. On the store that a run was cross-validated on, its folds define the splits.

    Without a `fold`, every subject is tested and trained on by some fold, and `val` is what any fold validated on.
    """
    metadata, rows = run.metadata, np.arange(len(store))
    if split not in SPLITS or not (metadata.folds and metadata.store.is_prefix_of(store, metadata.settings)):
        return rows[in_split(store, split)]
    folds = metadata.folds if fold is None else [metadata.folds[fold]]
    subjects = known_subjects(run, store, rows)
    if split == "val":
        rows = rows[subjects.isin([subject for each in folds for subject in each.val])]
    elif fold is not None:
        rows = rows[subjects.isin(folds[0].test) if split == "test" else metadata.trained_on(fold, subjects)]
    if not len(rows):
        other_fix = f", or train with a {option('patience')} above 0, which holds some out" if split == "val" else ""
        raise BidsdlError(
            f"The folds of {run.url} have no {split} subjects. Choose another {option('split')}{other_fix}."
        )
    return rows


def in_training_datasets(run: RunReader, store: StoredEpochs, rows: np.ndarray) -> np.ndarray:
    """Return for each of the ascending rows whether its subject may be one of the run's training data."""
    identity = run.metadata.store
    is_known = [identity.prefix_for(each, position) is not None for position, each in enumerate(member_stores(store))]
    return np.repeat(is_known, list(map(len, split_by_store(store, rows))))


def apply_fold(
    run: RunReader,
    fold: int,
    store: StoredEpochs,
    rows: np.ndarray,
    function: Callable[..., torch.Tensor],
    advance: Callable[[int], object] | None = None,
) -> np.ndarray:
    """Do as `apply_in_batches` does with a fold's network, which is built for each store of a mixed pool in turn."""
    results = []
    for source, own_rows, _ in uniform_parts(store, rows):
        model = run.model(fold, run.inputs_for(source)).to(run.device)
        results.append(apply_in_batches(model, source, own_rows, function, advance))
    return np.concatenate(results)


@torch.no_grad()
def apply_in_batches(
    model: torch.nn.Module,
    store: StoredEpochs,
    rows: np.ndarray,
    function: Callable[..., torch.Tensor],
    advance: Callable[[int], object] | None = None,
) -> np.ndarray:
    """Concatenate `function(model, batch)` over ascending rows, and report each batch's size to `advance`."""
    results = []
    for x, _ in iter_batches(store, rows):
        results.append(function(model, x).cpu().numpy())
        if advance:
            advance(len(x))
    return np.concatenate(results)

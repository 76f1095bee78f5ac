"""Trains the networks of a supervised run one fold at a time, and scores them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, notify, suppress_messages
from bidsdl.inference.evaluate import main_scores
from bidsdl.models.external import takes_channel_info
from bidsdl.models.registry import build_for, model_class
from bidsdl.runs.alignment import StateMix, align_epochs, warn_about_people
from bidsdl.runs.any_cap import NO_BASELINES
from bidsdl.runs.baselines.band_power import BandPowerBaseline, log_band_power
from bidsdl.runs.baselines.tangent_space import TangentSpaceBaseline
from bidsdl.runs.exposure import find_overlap
from bidsdl.runs.folds import group_of, make_folds, split_rows
from bidsdl.runs.metadata import FoldResult, RunMetadata
from bidsdl.runs.objective import Localize, Objective, make_objective, warn_if_codes_are_regressed
from bidsdl.runs.predictor import Predictor, Scaling
from bidsdl.runs.reader import RunReader
from bidsdl.runs.settings import TrainingConfig
from bidsdl.store.manifest import FileDigest
from bidsdl.stream.filtering import in_split
from bidsdl.stream.rng import StableRNG
from bidsdl.stream.sources.base import plain_column
from bidsdl.stream.sources.mixed_pool import MixedPool
from bidsdl.stream.sources.opening import StoredEpochs
from bidsdl.training.checkpoint import Progress
from bidsdl.training.directory import RunDirectory
from bidsdl.training.distributed import DistributedContext
from bidsdl.training.fine_tuning import StartingPoint
from bidsdl.training.frozen_head import standardize_head, with_plain_head
from bidsdl.training.loop import Trainer, seed_torch
from bidsdl.training.resumable import ResumableJob


class TrainingJob(ResumableJob):
    """One call of `train`. It takes the arguments of `ResumableJob`, and these.

    Args:
        patience: The user's own argument, or None. It decides whether the folds hold out validation subjects.
        start: The run to fine-tune, or None to train from random weights.
    """

    def __init__(
        self,
        store: StoredEpochs,
        settings: TrainingConfig,
        directory: RunDirectory,
        distributed: DistributedContext,
        *,
        num_workers: int,
        overwrite: bool,
        patience: int | None,
        start: StartingPoint | None = None,
    ) -> None:
        self._starting_point = start
        self._patience = patience
        super().__init__(store, settings, directory, distributed, num_workers=num_workers, overwrite=overwrite)
        if settings.align and not self._metadata.is_finished:
            warn_about_people(store, settings, self._metadata.state_mix)
            self._store = align_epochs(store, settings.align, self._metadata.store.epochs, self._rows)

    def _check_resumable(self, existing: RunMetadata) -> None:
        super()._check_resumable(existing)
        if self._starting_point:
            self._starting_point.check_is_source_of(existing, self._directory.location)

    def _start(self) -> None:
        super()._start()
        if self._starting_point:
            self._directory.write_starting_weights(self._metadata.id, self._starting_point.weights)

    def run(self, progress: bool) -> RunReader:
        run = super().run(progress)
        scored = self._rows if self._metadata.folds else self._rows[~in_split(self._store, "train")[self._rows]]
        find_overlap(self._metadata.pretrained_on, self._store, scored).tell()
        return run

    def _plan_new_run(self) -> RunMetadata:
        store, settings = self._store, self._settings
        train_rows = self._rows if settings.cv else self._rows[in_split(store, "train")[self._rows]]
        if not len(train_rows):
            raise BidsdlError(
                f"No epoch of the train split of {store.url} is left. "
                f"Loosen {option('where')}, or cross-validate with {option('cv')}."
            )
        if isinstance(store, MixedPool):
            notify(NO_BASELINES)
        own: dict[str, Any] = {"fits_tangent_space": not isinstance(store, MixedPool)}
        if settings.align:
            own |= {"format_version": 2, "state_mix": StateMix.from_store(store, settings, train_rows)}
        if takes_channel_info(model_class(settings.model)):
            own["format_version"] = 2
        warn_if_codes_are_regressed(store, settings, self._rows)
        folds = tuple(make_folds(store, self._rows, settings, self._patience))
        inherited = self._starting_point.metadata_fields() if self._starting_point else {}
        return self._new_metadata(train_rows).model_copy(update={"folds": folds} | own | inherited)

    def _train_fold(self, fold_index: int, advance: Callable[..., None]) -> None:
        """Train or resume one network, save it, and add it to the run's metadata."""
        store, settings, distributed, metadata = self._store, self._settings, self._distributed, self._metadata
        rows = split_rows(store, self._rows, metadata.parts[fold_index])
        objective = make_objective(store, settings, self._rows, rows["train"])
        targets = self._read_targets(objective, rows, fold_index)
        start = self._starting_point
        scaling = start.source.scaling if start else Scaling.from_store(settings.recipe.normalize, store, rows["train"])
        seed_torch(settings.seed, fold_index)
        options = metadata.build_options() | ({"pretrained": settings.pretrained} if settings.pretrained else {})
        network = build_for(settings.model, metadata.inputs, objective.n_outputs, options)
        if start:
            start.load_into(network, metadata.inputs, objective.n_outputs, bool(settings.freeze))
        predictor = Predictor(network, scaling)
        if settings.freeze:
            standardize_head(predictor, store, rows["train"], distributed.device)
        trainer = Trainer(
            predictor,
            objective,
            store,
            rows,
            recipe=settings.recipe,
            seed=settings.seed,
            distributed=distributed,
            progress=Progress(run=metadata.id, fold=fold_index),
            targets=targets,
            num_workers=self._num_workers,
            frozen=bool(settings.freeze),
        )
        self._train(trainer, advance)

        def save_network() -> RunMetadata:
            weights = with_plain_head(trainer.kept_weights()) if settings.freeze else trainer.kept_weights()
            result = FoldResult(
                objective=objective,
                scaling=scaling,
                weights=self._directory.write_weights(metadata.weights_name(fold_index), weights),
                baseline=self._fit_baseline(objective, rows["train"], targets),
                tangent_space=self._fit_tangent_space(fold_index, objective, rows["train"], targets),
                kept_pass=trainer.kept_pass,
                history=tuple(trainer.progress.history),
            )
            updated = metadata.model_copy(update={"networks": (*metadata.networks, result)})
            self._directory.write_metadata(updated)
            return updated

        self._metadata = distributed.run_on_main(save_network)

    def _read_targets(self, objective: Objective, rows: dict[str, np.ndarray], fold_index: int) -> np.ndarray:
        """Return the target of every store row. `shuffle_labels` permutes them within `train` and within `val`."""
        targets = objective.truth(self._store, self._settings.target).copy()
        if self._settings.shuffle_labels:
            for members in (rows[split] for split in ("train", "val") if split in rows):
                permutation = StableRNG(self._settings.seed, fold_index).permutation(len(members))
                targets[members] = targets[members[permutation]]
        return targets

    def _fit_baseline(self, objective: Objective, rows: np.ndarray, targets: np.ndarray) -> BandPowerBaseline | None:
        if isinstance(objective, Localize) or isinstance(self._store, MixedPool):
            return None
        features = self._band_power[np.searchsorted(self._rows, rows)]
        return BandPowerBaseline.fit(features, targets[rows], self._subject_groups(rows), objective)

    def _fit_tangent_space(
        self, fold_index: int, objective: Objective, rows: np.ndarray, targets: np.ndarray
    ) -> FileDigest | None:
        """Fit a fold's tangent-space baseline, and write it to its own file."""
        if isinstance(objective, Localize) or not self._metadata.fits_tangent_space:
            return None
        baseline = TangentSpaceBaseline.fit(self._store, rows, targets[rows], self._subject_groups(rows), objective)
        return self._directory.write_file(self._metadata.tangent_space_name(fold_index), baseline.to_bytes())

    def _subject_groups(self, rows: np.ndarray) -> np.ndarray:
        return group_of(self._store, plain_column(self._store, "subject", rows)).to_numpy()

    @cached_property
    def _band_power(self) -> np.ndarray:
        """The baseline's features for all of the run's rows, computed once for all folds."""
        return log_band_power(self._store, self._rows)

    def _compute_scores(self) -> dict[str, dict]:
        run = RunReader(self._directory.location, self._metadata, trusted=True).on(self._distributed.device)
        splits = ["test"] if self._metadata.folds else split_rows(self._store, self._rows, None)
        with suppress_messages():
            return {split: main_scores(run, self._store, split) for split in splits}

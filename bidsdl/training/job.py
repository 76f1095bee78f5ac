"""Starts or resumes a run, trains its networks one fold at a time, and scores them."""

import uuid
from collections.abc import Callable
from functools import cached_property
from importlib.metadata import version

import numpy as np

from bidsdl._version import __version__
from bidsdl.core.formatting import pluralize
from bidsdl.core.hints import option
from bidsdl.core.progress import progress_bar
from bidsdl.errors import BidsdlError, notify, suppress_messages
from bidsdl.inference.evaluate import main_scores
from bidsdl.models.registry import build_for
from bidsdl.runs.baseline import BandPowerBaseline, log_band_power
from bidsdl.runs.folds import group_of, make_folds, split_rows, used_rows
from bidsdl.runs.metadata import FoldResult, RunMetadata, StoreIdentity
from bidsdl.runs.objective import Localize, Objective, make_objective, warn_if_codes_are_regressed
from bidsdl.runs.predictor import Predictor, Scaling, get_model_inputs
from bidsdl.runs.reader import RunReader
from bidsdl.runs.settings import TrainingConfig
from bidsdl.store.reader import StoreReader
from bidsdl.stream.filtering import in_split
from bidsdl.stream.opening import StoredEpochs, member_stores
from bidsdl.stream.rng import StableRNG
from bidsdl.stream.source import plain_column
from bidsdl.training.checkpoint import Progress
from bidsdl.training.directory import RunDirectory
from bidsdl.training.distributed import DistributedContext
from bidsdl.training.interruption import Interruption
from bidsdl.training.loop import Trainer, seed_torch


class TrainingJob:
    """One call of `train`. The constructor finds or plans the run without writing anything, and `run` trains it.

    Args:
        store: The store to train on.
        settings: The settings of the run.
        directory: Where the run is written.
        distributed: The device and the rank of this process.
        num_workers: Number of DataLoader worker processes.
        overwrite: Whether to replace an existing run instead of resuming it.
        require_validation: Whether cross-validation folds hold out validation subjects even if there are few subjects.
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
        require_validation: bool,
    ) -> None:
        self._store = store
        self._settings = settings
        self._directory = directory
        self._distributed = distributed
        self._num_workers = num_workers
        existing = distributed.run_on_main(lambda: directory.read_existing_run(overwrite))
        if existing:
            self._check_resumable(existing)
        self._is_new = existing is None
        self._rows = used_rows(store, settings, existing.store.epochs if existing else len(store))
        self._metadata = existing or self._plan_new_run(require_validation)

    def _check_resumable(self, existing: RunMetadata) -> None:
        """Raise an error unless the existing run has the same settings and the same epochs."""
        location, store = self._directory.location, self._store
        hint = f"Use {option('overwrite', True)} to start again, or set {option('output')} to another folder."
        old, new = existing.settings.keywords(), self._settings.keywords()
        changes = [f"{option(name)} was {old[name]}, and is now {new[name]}" for name in new if old[name] != new[name]]
        if changes:
            raise BidsdlError(f"{location} holds a run with different settings: {'; '.join(changes[:4])}. {hint}")
        has_grown = len(store) > existing.store.epochs
        is_same = len(existing.store.urls) == len(member_stores(store)) and existing.store.is_prefix_of(
            store, self._settings
        )
        if not is_same or (has_grown and existing.is_finished):
            raise BidsdlError(f"{location} holds a run on different epochs than {store.url} has now. {hint}")
        if has_grown:
            notify(f"The store has grown. The run continues with its original {existing.store.epochs:,} epochs.")

    def _plan_new_run(self, require_validation: bool) -> RunMetadata:
        store, settings = self._store, self._settings
        train_rows = self._rows if settings.cv else self._rows[in_split(store, "train")[self._rows]]
        if not len(train_rows):
            raise BidsdlError(
                f"No epoch of the train split of {store.url} is left. "
                f"Loosen {option('where')}, or cross-validate with {option('cv')}."
            )
        warn_if_codes_are_regressed(store, settings, self._rows)
        return RunMetadata(
            format_version=1 if isinstance(store, StoreReader) else 2,
            id=self._distributed.run_on_main(lambda: uuid.uuid4().hex),
            settings=settings,
            store=StoreIdentity.from_store(store, settings, len(store)),
            inputs=get_model_inputs(store),
            versions={"bidsdl": __version__} | {name: version(name) for name in ("torch", "numpy", "scipy")},
            subjects=tuple(sorted(store.column("subject").iloc[train_rows].unique())),
            folds=tuple(make_folds(store, self._rows, settings, require_validation)),
        )

    def run(self, progress: bool) -> RunReader:
        """Train the networks that the run still lacks, score them, and return the finished run."""
        location = self._directory.location
        if self._metadata.is_finished:
            notify(f"{location} has already finished. Use {option('overwrite', True)} to train it again.")
        else:
            n_folds = len(self._metadata.parts)
            total_passes = n_folds * self._settings.recipe.passes
            with progress_bar("Training", total_passes, progress and self._distributed.is_main) as advance:
                for fold_index in range(len(self._metadata.networks), n_folds):
                    self._train_fold(fold_index, advance)
                advance(done=total_passes)
            scores = self._distributed.run_on_main(self._compute_scores)
            self._metadata = self._metadata.model_copy(update={"scores": scores})
            self._distributed.run_on_main(lambda: self._directory.finish(self._metadata))
        return RunReader(location, self._metadata, trusted=True, store=self._store)

    def _train_fold(self, fold_index: int, advance: Callable[..., None]) -> None:
        """Train or resume one network, save it, and add it to the run's metadata."""
        store, settings, distributed, metadata = self._store, self._settings, self._distributed, self._metadata
        rows = split_rows(store, self._rows, metadata.parts[fold_index])
        objective = make_objective(store, settings, self._rows, rows["train"])
        targets = self._read_targets(objective, rows, fold_index)
        scaling = Scaling.from_store(settings.recipe.normalize, store, rows["train"])
        seed_torch(settings.seed, fold_index)
        network = build_for(settings.model, metadata.inputs, objective.n_outputs, settings.model_options)
        trainer = Trainer(
            Predictor(network, scaling),
            objective,
            store,
            rows,
            recipe=settings.recipe,
            seed=settings.seed,
            distributed=distributed,
            progress=Progress(run=metadata.id, fold=fold_index),
            targets=targets,
            num_workers=self._num_workers,
        )

        # Invalid arguments have raised their errors by now, so it is safe to replace a previous run.
        if self._is_new and fold_index == 0:
            distributed.run_on_main(lambda: self._directory.start(metadata))
        elif checkpoint := distributed.run_on_main(lambda: self._directory.read_checkpoint(metadata.id, fold_index)):
            trainer.resume(checkpoint)
            notify(f"Resuming {self._directory.location} after {pluralize(trainer.progress.steps, 'step')}.")
        self._train_with_checkpoints(trainer, advance)

        def save_network() -> RunMetadata:
            result = FoldResult(
                objective=objective,
                scaling=scaling,
                weights=self._directory.write_weights(metadata.weights_name(fold_index), trainer.kept_weights()),
                baseline=self._fit_baseline(objective, rows["train"], targets),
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

    def _train_with_checkpoints(self, trainer: Trainer, advance: Callable[..., None]) -> None:
        """Run a trainer to its end, writing metrics and checkpoints. On a signal, write a checkpoint and exit."""
        directory, distributed = self._directory, self._distributed
        earlier_history = [row for result in self._metadata.networks for row in result.history]
        earlier_passes = len(self._metadata.networks) * self._settings.recipe.passes
        passes_written = 0
        with Interruption() as interruption:
            for _ in trainer.steps(interruption):
                history = trainer.progress.history
                if distributed.is_main and len(history) > passes_written:
                    directory.write_metrics(earlier_history + history)
                    passes_written = len(history)
                if distributed.is_main and (trainer.interrupted or directory.checkpoint_is_due):
                    directory.write_checkpoint(trainer.make_checkpoint)
                if trainer.interrupted:
                    break
                advance(done=earlier_passes + int(trainer.passes_done), remark=_format_latest_metric(history))
            if distributed.is_main and not trainer.interrupted:
                # The baseline that comes next can take long, and a signal is no longer deferred then.
                directory.write_checkpoint(trainer.make_checkpoint)
            # A signal may also have arrived after the trainer's last check.
            # All ranks wait here for the checkpoint, because `torchrun` kills the others as soon as one exits.
            (n_interrupted,) = distributed.all_reduce_sum(bool(interruption.signal))
            if n_interrupted:
                notify(f"Stopped, with a checkpoint in {directory.location}. The same command resumes.")
                interruption.reraise_signal()

    def _fit_baseline(self, objective: Objective, rows: np.ndarray, targets: np.ndarray) -> BandPowerBaseline | None:
        if isinstance(objective, Localize):
            return None
        features = self._band_power[np.searchsorted(self._rows, rows)]
        groups = group_of(self._store, plain_column(self._store, "subject", rows)).to_numpy()
        return BandPowerBaseline.fit(features, targets[rows], groups, objective)

    @cached_property
    def _band_power(self) -> np.ndarray:
        """The baseline's features for all of the run's rows, computed once for all folds."""
        return log_band_power(self._store, self._rows)

    def _compute_scores(self) -> dict[str, dict]:
        run = RunReader(self._directory.location, self._metadata, trusted=True).on(self._distributed.device)
        splits = ["test"] if self._metadata.folds else split_rows(self._store, self._rows, None)
        with suppress_messages():
            return {split: main_scores(run, self._store, split) for split in splits}


def _format_latest_metric(history: list[dict[str, int | float]]) -> str:
    """Return the last metric of the last pass, such as "val_accuracy 0.93", for the progress bar."""
    if not history:
        return ""
    name, value = list(history[-1].items())[-1]
    return f"{name} {value:.3g}"

"""What training and pre-training share: starting or resuming a run, checkpoints, signals and ranks."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np

from bidsdl._version import __version__
from bidsdl.core.formatting import pluralize
from bidsdl.core.hints import option
from bidsdl.core.progress import progress_bar
from bidsdl.errors import BidsdlError, notify
from bidsdl.runs.folds import used_rows
from bidsdl.runs.metadata import VERSION_2_MODELS, RunMetadata, StoreIdentity
from bidsdl.runs.predictor import get_model_inputs
from bidsdl.runs.reader import RunReader
from bidsdl.runs.settings import TrainingConfig
from bidsdl.store.reader import StoreReader
from bidsdl.stream.sources.opening import StoredEpochs, member_stores
from bidsdl.training.directory import RunDirectory
from bidsdl.training.distributed import DistributedContext
from bidsdl.training.interruption import Interruption
from bidsdl.training.loop import Trainer


class ResumableJob(ABC):
    """A job that writes a run. The constructor finds or plans the run without writing anything, and `run` trains it.

    Args:
        store: The store to train on.
        settings: The settings of the run.
        directory: Where the run is written.
        distributed: The device and the rank of this process.
        num_workers: Number of DataLoader worker processes.
        overwrite: Whether to replace an existing run instead of resuming it.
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
        self._metadata = existing or self._plan_new_run()

    @abstractmethod
    def _plan_new_run(self) -> RunMetadata:
        """Check the rows, and return the metadata of a run that has not started."""

    @abstractmethod
    def _train_fold(self, fold_index: int, advance: Callable[..., None]) -> None:
        """Train or resume one network with `_train`, save it, and add it to the run's metadata."""

    @abstractmethod
    def _compute_scores(self) -> dict[str, dict[str, Any]]:
        """Return the final scores of each split."""

    def _check_resumable(self, existing: RunMetadata) -> None:
        """Raise an error unless the existing run has the same settings and the same epochs."""
        location, store = self._directory.location, self._store
        hint = f"Use {option('overwrite', True)} to start again, or set {option('output')} to another folder."
        if type(existing.settings) is not type(self._settings):
            raise BidsdlError(f"{location} holds a run of {'train' if existing.has_head else 'pretrain'}. {hint}")
        old, new = existing.settings.keywords(), self._settings.keywords()
        if old["from_run"] and new["from_run"]:
            del new["from_run"]  # The source may have moved, so the job compares its weights instead.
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

    def _new_metadata(self, train_rows: np.ndarray) -> RunMetadata:
        """Return the metadata that any new run has."""
        store, settings = self._store, self._settings
        fits_version_1 = isinstance(store, StoreReader) and settings.model.casefold() not in VERSION_2_MODELS
        return RunMetadata(
            format_version=1 if fits_version_1 else 2,
            id=self._distributed.run_on_main(lambda: uuid.uuid4().hex),
            settings=settings,
            store=StoreIdentity.from_store(store, settings, len(store)),
            inputs=get_model_inputs(store),
            versions={"bidsdl": __version__} | {name: version(name) for name in ("torch", "numpy", "scipy")},
            subjects=tuple(sorted(store.column("subject").iloc[train_rows].unique())),
            folds=(),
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
                for fold_index in range(len(self._metadata.results), n_folds):
                    self._train_fold(fold_index, advance)
                advance(done=total_passes)
            scores = self._distributed.run_on_main(self._compute_scores)
            self._metadata = self._metadata.model_copy(update={"scores": scores})
            self._distributed.run_on_main(lambda: self._directory.finish(self._metadata))
        return RunReader(location, self._metadata, trusted=True, store=self._store)

    def _start(self) -> None:
        """Write the first files of a new run."""
        self._directory.start(self._metadata)

    def _train(self, trainer: Trainer, advance: Callable[..., None]) -> None:
        """Start the run or load its checkpoint, and run the trainer to its end."""
        distributed, metadata, fold_index = self._distributed, self._metadata, trainer.progress.fold
        # Invalid arguments have raised their errors by now, so it is safe to replace a previous run.
        if self._is_new and fold_index == 0:
            distributed.run_on_main(self._start)
        elif checkpoint := distributed.run_on_main(lambda: self._directory.read_checkpoint(metadata.id, fold_index)):
            trainer.resume(checkpoint)
            notify(f"Resuming {self._directory.location} after {pluralize(trainer.progress.steps, 'step')}.")
        self._train_with_checkpoints(trainer, advance)

    def _train_with_checkpoints(self, trainer: Trainer, advance: Callable[..., None]) -> None:
        """Run a trainer to its end, writing metrics and checkpoints. On a signal, write a checkpoint and exit."""
        directory, distributed = self._directory, self._distributed
        earlier_history = [row for result in self._metadata.results for row in result.history]
        earlier_passes = len(self._metadata.results) * self._settings.recipe.passes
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


def _format_latest_metric(history: list[dict[str, int | float]]) -> str:
    """Return the last metric of the last pass, such as "val_accuracy 0.93", for the progress bar."""
    if not history:
        return ""
    name, value = list(history[-1].items())[-1]
    return f"{name} {value:.3g}"

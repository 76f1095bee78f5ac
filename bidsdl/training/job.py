"""Takes a run from wherever it stands to its end: fold by fold, with checkpoints."""

import uuid
from collections.abc import Callable
from functools import cached_property
from importlib.metadata import version

import numpy as np

from bidsdl._version import __version__
from bidsdl.core.formatting import pluralize
from bidsdl.core.progress import progress_bar
from bidsdl.errors import BidsdlError, notify, suppress_messages
from bidsdl.inference.evaluate import main_scores
from bidsdl.models.registry import build_for
from bidsdl.runs.baseline import BandPowerBaseline, log_band_power
from bidsdl.runs.folds import make_folds, split_rows, used_rows
from bidsdl.runs.metadata import FoldResult, RunMetadata, StoreIdentity
from bidsdl.runs.objective import Localize, make_objective
from bidsdl.runs.predictor import Predictor, Scaling, get_model_inputs
from bidsdl.runs.reader import RunReader
from bidsdl.runs.settings import TrainingConfig
from bidsdl.store.reader import StoreReader
from bidsdl.stream.filtering import in_split
from bidsdl.stream.rng import StableRNG
from bidsdl.training.checkpoint import Progress
from bidsdl.training.directory import RunDirectory
from bidsdl.training.distributed import DistributedContext
from bidsdl.training.interruption import Interruption
from bidsdl.training.loop import Trainer, seed_torch

_WAY_OUT = "Use --overwrite to start again, or give -o another folder."


class Job:
    def __init__(
        self,
        store: StoreReader,
        settings: TrainingConfig,
        folder: RunDirectory,
        ranks: DistributedContext,
        num_workers: int,
    ) -> None:
        self._store, self._settings, self._folder, self._ranks = store, settings, folder, ranks
        self._num_workers, self._is_new = num_workers, False

    def plan(self, overwrite: bool, insist_on_validation: bool) -> RunMetadata:
        """Return the run in the folder, or a new one. Nothing is written yet."""
        store, settings = self._store, self._settings
        earlier = self._ranks.from_leader(lambda: self._folder.earlier_run(overwrite))
        if earlier:
            self._check(earlier)
        self._rows = used_rows(store, settings, earlier.store.epochs if earlier else len(store))
        if earlier:
            return earlier
        training = self._rows if settings.cv else self._rows[in_split(store, "train")[self._rows]]
        if not len(training):
            raise BidsdlError(f"No epoch of the train split of {store.url} is left. Loosen --where, or use --cv.")
        self._is_new = True
        return RunMetadata(
            id=self._ranks.from_leader(lambda: uuid.uuid4().hex),
            settings=settings,
            store=StoreIdentity.from_store(store, settings, len(store)),
            inputs=get_model_inputs(store),
            versions={"bidsdl": __version__} | {name: version(name) for name in ("torch", "numpy", "scipy")},
            subjects=tuple(sorted(store.index["subject"].iloc[training].unique())),
            folds=tuple(make_folds(store, self._rows, settings, insist_on_validation)),
        )

    def _check(self, earlier: RunMetadata) -> None:
        location, store = self._folder.location, self._store
        old, new = earlier.settings.flags(), self._settings.flags()
        if differences := [f"{flag} was {old[flag]}, and is now {new[flag]}" for flag in new if old[flag] != new[flag]]:
            raise BidsdlError(f"{location} holds a run with other settings: {'; '.join(differences[:4])}. {_WAY_OUT}")
        grown = len(store) > earlier.store.epochs
        if not earlier.store.is_prefix_of(store, self._settings) or (grown and earlier.is_finished):
            raise BidsdlError(f"{location} holds a run on other epochs than {store.url} has now. {_WAY_OUT}")
        if grown:
            notify(f"The store has grown. The run goes on with the {earlier.store.epochs:,} epochs that it began with.")

    def finish(self, description: RunMetadata, progress: bool) -> RunReader:
        if description.is_finished:
            notify(f"{self._folder.location} has finished already. --overwrite would train it again.")
        else:
            passes = len(description.parts) * self._settings.recipe.passes
            with progress_bar("Training", passes, progress and self._ranks.leads) as advance:
                while len(description.networks) < len(description.parts):
                    description = self._with_next_network(description, advance)
                advance(done=passes)
            scores = self._ranks.from_leader(lambda: self._scores(description))
            description = description.model_copy(update={"scores": scores})
            self._ranks.from_leader(lambda: self._folder.finish(description))
        return RunReader(self._folder.location, description, trusted=True, store=self._store)

    def _with_next_network(self, description: RunMetadata, advance: Callable[..., None]) -> RunMetadata:
        store, settings, ranks, number = self._store, self._settings, self._ranks, len(description.networks)
        rows = split_rows(store, self._rows, description.parts[number])
        objective = make_objective(store, settings, self._rows, rows["train"])
        truth = objective.truth(store, settings.target).copy()
        for own in (rows[split] for split in ("train", "val") if split in rows and settings.shuffle_labels):
            truth[own] = truth[own[StableRNG(settings.seed, number).permutation(len(own))]]
        scaling = Scaling.from_store(settings.recipe.normalize, store, rows["train"])
        seed_torch(settings.seed, number)
        network = build_for(settings.model, description.inputs, objective.n_outputs, settings.model_options)
        start = Progress(run=description.id, fold=number)
        fit = Trainer(
            Predictor(network, scaling), objective, store, rows, truth, settings, ranks, start, self._num_workers
        )

        # All that can be refused has been by now, so an earlier run may be given up.
        if self._is_new:
            self._is_new = False
            ranks.from_leader(lambda: self._folder.start(description))
        elif checkpoint := ranks.from_leader(lambda: self._folder.checkpoint_of(description)):
            fit.resume(checkpoint)
            notify(f"Resuming {self._folder.location} after {pluralize(fit.progress.steps, 'step')}.")
        self._train(fit, description, advance)

        def keep() -> RunMetadata:
            weights = self._folder.write_weights(description.weights_name(number), fit.kept_weights())
            baseline = None
            if not isinstance(objective, Localize):
                features = self._features[np.searchsorted(self._rows, rows["train"])]
                subjects = store.index["subject"].to_numpy()[rows["train"]]
                baseline = BandPowerBaseline.fitted(features, truth[rows["train"]], subjects, objective)
            trained = FoldResult(
                objective=objective,
                scaling=scaling,
                baseline=baseline,
                weights=weights,
                kept_pass=fit.kept_pass,
                history=tuple(fit.progress.history),
            )
            longer = description.model_copy(update={"networks": (*description.networks, trained)})
            self._folder.describe(longer)
            return longer

        return ranks.from_leader(keep)

    @cached_property
    def _features(self) -> np.ndarray:
        return log_band_power(self._store, self._rows)

    def _train(self, fit: Trainer, description: RunMetadata, advance: Callable[..., None]) -> None:
        earlier = [row for trained in description.networks for row in trained.history]
        before, written = len(description.networks) * self._settings.recipe.passes, 0
        with Interruption() as interruption:
            for _ in fit.steps(interruption):
                history = fit.progress.history
                if self._ranks.leads and len(history) > written:
                    self._folder.write_metrics(earlier + history)
                    written = len(history)
                if self._ranks.leads and (fit.interrupted or self._folder.checkpoint_is_due):
                    self._folder.save(fit.checkpoint)
                if fit.interrupted:
                    break
                latest = list(history[-1].items())[-1:] if history else []
                advance(done=before + int(fit.passes), remark="".join(f"{name} {value:.3g}" for name, value in latest))
            (signalled,) = self._ranks.sums(bool(interruption.signal))
            if signalled:
                # No rank leaves before the checkpoint is whole: `torchrun` would then end the others.
                self._ranks.from_leader(lambda: None if fit.interrupted else self._folder.save(fit.checkpoint))
                notify(f"Stopped, with a checkpoint in {self._folder.location}. The same command resumes.")
                interruption.reraise_signal()

    def _scores(self, description: RunMetadata) -> dict[str, dict]:
        run = RunReader(self._folder.location, description, trusted=True)
        splits = ["test"] if description.folds else split_rows(self._store, self._rows, None)
        with suppress_messages():
            return {split: main_scores(run, self._store, split) for split in splits}

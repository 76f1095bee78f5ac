"""Trains an encoder without labels, and saves it as a run."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch

from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, notify
from bidsdl.models.head import build_encoder
from bidsdl.models.pretraining import PretrainingModel
from bidsdl.runs.exposure import record_subjects
from bidsdl.runs.folds import split_rows
from bidsdl.runs.loss import Batch, BatchLoss
from bidsdl.runs.metadata import RunMetadata, TrainedWeights
from bidsdl.runs.predictor import Predictor, Scaling
from bidsdl.runs.settings import PretrainingConfig
from bidsdl.stream.sources.opening import member_stores, split_by_store, store_bounds
from bidsdl.stream.weights import make_shares
from bidsdl.training.checkpoint import Progress
from bidsdl.training.loop import Trainer, seed_torch
from bidsdl.training.resumable import ResumableJob

_MAX_VALIDATION_EPOCHS = 20_000
"""More would not make the validation loss noticeably more precise, and it is computed after every pass."""
_ENCODER = "encoder."


class SelfSupervised:
    """The `TrainingObjective` of a model that returns the loss of each epoch itself."""

    metric = None

    def loss(self, model: torch.nn.Module, batch: Batch) -> BatchLoss:
        return BatchLoss(batch.apply(model).float().sum())


class PretrainingJob(ResumableJob):
    """One call of `pretrain`."""

    _settings: PretrainingConfig

    @cached_property
    def _splits(self) -> dict[str, np.ndarray]:
        """The rows of `train`, and those of `val` that the loss is measured on. The test split is never read."""
        store, weights = self._store, self._settings.weights
        splits = split_rows(store, self._rows, None)
        if "train" not in splits:
            raise BidsdlError(
                f"No epoch of the train split of {store.url} is left. Loosen {option('where')}, or convert with "
                f"other {option('splits')}."
            )
        rows = {split: splits[split] for split in ("train", "val") if split in splits}
        if weights is not None:
            urls = [member.url for member in member_stores(store)]
            make_shares(weights, urls, store_bounds(store), rows["train"], 0)  # This checks the weights.
            for split, members in rows.items():
                parts = zip(split_by_store(store, members), weights, strict=True)
                rows[split] = np.concatenate([own for own, weight in parts if weight])
        if len(rows.get("val", ())) > _MAX_VALIDATION_EPOCHS:
            rows["val"] = rows["val"][np.linspace(0, len(rows["val"]) - 1, _MAX_VALIDATION_EPOCHS).astype(int)]
        return {split: members for split, members in rows.items() if len(members)}

    def _plan_new_run(self) -> RunMetadata:
        store, train_rows = self._store, self._splits["train"]
        members = zip(member_stores(store), split_by_store(store, train_rows), strict=True)
        unused = [member.url for member, rows in members if not len(rows)]
        if unused and self._settings.weights is None:
            notify(f"No epoch of the train split of {join_truncated(unused, 3)} is left to pre-train on.")
        update = {"format_version": 2, "pretrained_on": record_subjects(store, train_rows)}
        return self._new_metadata(train_rows).model_copy(update=update)

    def _train_fold(self, fold_index: int, advance: Callable[..., None]) -> None:
        store, settings, metadata = self._store, self._settings, self._metadata
        self._check_batch_size()
        scaling = Scaling.from_store(settings.recipe.normalize, store, self._splits["train"])
        seed_torch(settings.seed, fold_index)
        encoder: Any = build_encoder(settings.model, metadata.inputs, settings.model_options)
        trainer = Trainer(
            Predictor(PretrainingModel(encoder), scaling),
            SelfSupervised(),
            store,
            self._splits,
            recipe=settings.recipe,
            seed=settings.seed,
            distributed=self._distributed,
            progress=Progress(run=metadata.id, fold=fold_index),
            num_workers=self._num_workers,
            store_weights=settings.weights if len(member_stores(self._store)) > 1 else None,
            contrastive=True,
        )
        self._train(trainer, advance)

        def save_encoder() -> RunMetadata:
            kept = trainer.kept_weights()
            weights = {key: kept[_ENCODER + key] for key in encoder.state_dict()}
            result = TrainedWeights(
                scaling=scaling,
                weights=self._directory.write_weights(metadata.weights_name(fold_index), weights),
                kept_pass=trainer.kept_pass,
                history=tuple(trainer.progress.history),
            )
            updated = metadata.model_copy(update={"encoder": result})
            self._directory.write_metadata(updated)
            return updated

        self._metadata = self._distributed.run_on_main(save_encoder)

    def _check_batch_size(self) -> None:
        """Raise an error if a batch would hold one epoch. Its loss would be zero, and nothing would be learned."""
        world_size, n_epochs = self._distributed.world_size, len(self._splits["train"])
        if min(self._settings.recipe.batch_size, n_epochs) < 2 * world_size:
            raise BidsdlError(
                f"Pre-training compares the epochs of a batch, so it needs two for each process, which makes "
                f"{2 * world_size}. {option('batch_size')} is {self._settings.recipe.batch_size}, and the train split "
                f"has {pluralize(n_epochs, 'epoch')}. Raise the smaller one."
            )

    def _compute_scores(self) -> dict[str, dict[str, Any]]:
        (result,) = self._metadata.results
        kept, subjects = result.history[result.kept_pass - 1], self._store.column("subject")
        return {
            split: {"epochs": len(rows), "subjects": subjects.iloc[rows].nunique(), "loss": kept[f"{split}_loss"]}
            for split, rows in self._splits.items()
        }

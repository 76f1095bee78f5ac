"""The training loop, with an objective that has no labels."""

import itertools

import numpy as np
import pytest
import torch
from torch import nn

from bidsdl.models.recipe import Recipe
from bidsdl.runs.folds import split_rows
from bidsdl.runs.loss import BatchLoss
from bidsdl.runs.predictor import Predictor, Scaling
from bidsdl.store.api import open_reader
from bidsdl.training.checkpoint import Checkpoint, Progress
from bidsdl.training.distributed import DistributedContext
from bidsdl.training.interruption import Interruption
from bidsdl.training.loop import Trainer
from tests.support.stores import make_store


class Denoise:
    """Reconstruct each epoch from a copy with added noise."""

    metric = None

    def __init__(self):
        self.training_batches, self.validation_batches = [], []

    def loss(self, model, batch):
        (self.training_batches if model.training else self.validation_batches).append(batch)
        reconstruction = model(batch.x + 0.1 * torch.randn_like(batch.x))
        return BatchLoss((reconstruction - batch.x).square().mean((1, 2)).sum())


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Rows 0 to 59 are for training, 60 to 89 for validation, and 90 to 99 for testing."""
    return open_reader(make_store(tmp_path_factory.mktemp("loop") / "store", each=10))


def make_trainer(store, network=None, **recipe):
    torch.manual_seed(0)
    return Trainer(
        Predictor(network or nn.Conv1d(3, 3, 1), Scaling()),
        Denoise(),
        store,
        split_rows(store, np.arange(len(store)), None),
        recipe=Recipe(**({"passes": 1, "batch_size": 20} | recipe)),
        seed=0,
        distributed=DistributedContext(torch.device("cpu")),
        progress=Progress(run="denoise", fold=0),
    )


def finish(trainer):
    list(trainer.steps(Interruption()))
    return trainer


def test_an_objective_without_labels_is_learned(store):
    trainer = finish(make_trainer(store, passes=25, learning_rate=0.05))
    first, *_, last = trainer.progress.history
    assert list(last) == ["fold", "pass", "train_loss", "val_loss"]
    assert last["val_loss"] < 0.02 * first["val_loss"]
    torch.testing.assert_close(trainer.kept_weights()["weight"][..., 0], torch.eye(3), atol=0.1, rtol=0)
    assert all(batch.y is None for batch in trainer.objective.training_batches + trainer.objective.validation_batches)


@pytest.mark.parametrize("steps", [2, 3], ids=["mid-pass", "before-validation"])
def test_a_random_objective_resumes_to_the_same_losses_and_weights(store, steps):
    uninterrupted = finish(make_trainer(store, passes=3))
    interrupted = make_trainer(store, passes=3)
    list(itertools.islice(interrupted.steps(Interruption()), steps))
    resumed = make_trainer(store, passes=3)
    resumed.resume(Checkpoint.from_bytes(interrupted.make_checkpoint().to_bytes()))
    assert finish(resumed).progress.history == uninterrupted.progress.history
    assert len(resumed.objective.training_batches) == 9 - steps
    torch.testing.assert_close(resumed.kept_weights(), uninterrupted.kept_weights(), atol=0, rtol=0)


def test_a_last_batch_of_one_epoch_does_not_update_batch_normalization(store):
    network = nn.Sequential(nn.Flatten(), nn.BatchNorm1d(48), nn.Unflatten(1, (3, 16)))
    trainer = finish(make_trainer(store, network, passes=2, batch_size=59))
    assert [len(batch.x) for batch in trainer.objective.training_batches] == [59, 1, 59, 1]
    assert network[1].num_batches_tracked == 2

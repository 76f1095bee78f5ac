"""Held-out data does not influence what a run learns."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.nn import functional

import bidsdl
from tests.support.stores import alpha_epochs, make_store

FIRST_VAL_SUBJECT, FIRST_TEST_SUBJECT = 6, 9


def train_with_changed_subjects(folder, first_changed, **options):
    """Train on a store in which the later subjects have larger signals, with the rhythm in the other class."""

    def epochs_of(subject, count, shape):
        epochs = alpha_epochs(subject, count, shape)
        return 3 * epochs[::-1] if subject >= first_changed else epochs

    store = make_store(folder / "store", each=12, shape=(3, 128), epochs_of=epochs_of)
    return bidsdl.train(store, folder / "run", epochs=4, patience=20, progress=False, **options)


def network_metadata(run):
    return json.loads((Path(run.url) / "run.json").read_text())["networks"][0]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return train_with_changed_subjects(tmp_path_factory.mktemp("original"), first_changed=10)


@pytest.fixture(scope="module")
def other_held_out_data(tmp_path_factory):
    return train_with_changed_subjects(tmp_path_factory.mktemp("held-out"), FIRST_VAL_SUBJECT)


def test_the_test_split_affects_neither_early_stopping_nor_the_weights(original, tmp_path):
    changed = train_with_changed_subjects(tmp_path, FIRST_TEST_SUBJECT)
    assert changed.scores["test"] != original.scores["test"]
    assert network_metadata(changed) == network_metadata(original)


def test_early_stopping_uses_the_loss_of_the_validation_split(alpha, out):
    run = bidsdl.train(alpha, out, model="cnn-22", epochs=3, class_weights=False, progress=False)
    x, y = next(iter(bidsdl.loader(alpha, split="val", batch_size=90)))
    with torch.no_grad():
        loss = functional.cross_entropy(run.model()(x), y)
    assert run.metrics["val_loss"].min() == pytest.approx(loss.item(), rel=1e-4)


def test_the_baseline_is_fitted_on_the_training_split_only(original, other_held_out_data):
    assert other_held_out_data.scores["val"]["baselines"] != original.scores["val"]["baselines"]
    assert network_metadata(other_held_out_data)["baseline"] == network_metadata(original)["baseline"]


def test_the_input_scaling_comes_from_the_training_split_only(original, other_held_out_data):
    assert network_metadata(other_held_out_data)["scaling"] == network_metadata(original)["scaling"]
    assert other_held_out_data.metrics["train_loss"].tolist() == original.metrics["train_loss"].tolist()


def test_a_regression_target_is_standardized_by_the_training_split_only(alpha, out):
    with pytest.warns(bidsdl.BidsdlWarning, match="age"):
        run = bidsdl.train(alpha, out, target="age", epochs=1, progress=False)
    train_ages, val_ages = 10.5 + np.arange(6), 10.5 + np.arange(6, 9)
    objective = network_metadata(run)["objective"]
    assert (objective["mean"], objective["deviation"]) == pytest.approx((train_ages.mean(), train_ages.std()))
    assert run.scores["val"]["baselines"]["chance"] == pytest.approx(np.abs(val_ages - train_ages.mean()).mean())

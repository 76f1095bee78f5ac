"""What each option of `train` does to the epochs that the network sees, and to its loss."""

import numpy as np
import pytest
import torch
from torch import nn

import bidsdl
from tests.support.commands import bidsdl_command
from tests.support.stores import make_store

RECORDER = f"{__name__}:Recorder"
SEEN = {"train": [], "eval": []}


class Recorder(nn.Module):
    """Records its inputs. It ignores them otherwise, so all that it can learn is how much each class weighs."""

    def __init__(self, n_outputs):
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(n_outputs))

    def forward(self, x):
        is_shape_check = bool((x == 1).all())  # bidsdl tries each new model on an input of ones.
        if not is_shape_check:
            SEEN["train" if self.training else "eval"].append(x.numpy().copy())
        return self.logits.repeat(len(x), 1)


@pytest.fixture(autouse=True)
def _forget_inputs():
    for batches in SEEN.values():
        batches.clear()


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Six training, three validation and one test subject, each with 4 `closed` and 8 `open` epochs."""
    return bidsdl.open_store(make_store(tmp_path_factory.mktemp("options") / "store", each=12))


def train(store, output, **options):
    defaults = {"model": RECORDER, "epochs": 1, "normalize": "none", "progress": False}
    return bidsdl.train(store, output, **(defaults | options))


def train_on_command_line(store, output, *flags):
    result = bidsdl_command(
        "train", store.url, "-o", output, "--model", RECORDER, "--epochs", 1, "--normalize", "none", *flags
    )
    assert result.returncode == 0, result.stderr
    return bidsdl.open_run(output)


def nearest_rows(store, epochs):
    """Return the row of the store that is closest to each epoch."""
    stored = store.read(range(len(store)))
    return np.square(epochs[:, None] - stored).sum((2, 3)).argmin(1)


def trained_on(store):
    """Return the index rows of the epochs that the recorder was trained on."""
    return store.index.iloc[nearest_rows(store, np.concatenate(SEEN["train"]))]


@pytest.mark.parametrize("caller", ["keyword", "flag"])
def test_balance_undersamples_the_larger_class_in_every_split(store, out, caller):
    if caller == "keyword":
        run = train(store, out, balance="label")
    else:
        run = train_on_command_line(store, out, "--balance", "label")
    epochs = trained_on(store)
    assert epochs["row"].is_unique
    assert set(epochs["split"]) == {"train"}
    assert epochs["label"].value_counts().to_dict() == {"open": 24, "closed": 24}
    assert {split: scores["epochs"] for split, scores in run.scores.items()} == {"train": 48, "val": 24, "test": 8}


@pytest.mark.filterwarnings("ignore:Leaving out")
def test_balancing_by_subject_keeps_whole_subjects(store, out):
    train_on_command_line(store, out, "--balance", "sex", "--balance-unit", "subject")
    epochs = trained_on(store)
    assert epochs.groupby("sex")["subject"].nunique().to_dict() == {"F": 2, "M": 2}
    assert epochs["subject"].value_counts().tolist() == [12] * 4


@pytest.mark.parametrize(("class_weights", "expected"), [(True, 1 / 2), (False, 1 / 3)])
def test_class_weights_cancel_the_rarity_of_a_class(store, out, class_weights, expected):
    # A third of the epochs are `closed`. The best constant prediction is each class's share of the total weight.
    options = {"epochs": 60, "batch_size": 72, "learning_rate": 0.05, "patience": 0}
    run = train(store, out, class_weights=class_weights, **options)
    probabilities = run.model()(torch.zeros(1, 3, 16)).softmax(1)[0]
    assert probabilities[run.classes.index("closed")].item() == pytest.approx(expected, abs=0.02)


def test_without_augmentation_a_pass_shows_each_training_epoch_once_and_unchanged(store, out):
    train(store, out, augment="none")
    rows = trained_on(store)["row"].to_numpy()
    assert sorted(rows) == list(range(72))
    np.testing.assert_array_equal(np.concatenate(SEEN["train"]), store.read(rows))


def test_augmentation_changes_the_training_epochs_but_not_those_that_are_scored(store, out):
    train(store, out, augment="gain")
    gains = np.concatenate(SEEN["train"]) / store.read(trained_on(store)["row"].to_numpy())
    np.testing.assert_allclose(gains, gains[..., :1].repeat(16, 2), rtol=1e-5)
    assert np.log(gains).std() == pytest.approx(0.1, abs=0.02)
    # The validation of the only pass, and then the scoring of all three splits.
    scored = np.concatenate(SEEN["eval"])
    assert len(scored) == 36 + len(store)
    np.testing.assert_array_equal(scored, store.read(nearest_rows(store, scored)))

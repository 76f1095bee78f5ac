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


@pytest.mark.parametrize("form", ["series", "sorted series", "array", "function"])
def test_a_mask_selects_the_epochs_that_are_trained_on_and_scored(store, out, form):
    mask = (store.index["row"] % 12).isin([0, 1, 5, 11])
    where = {
        "series": mask,
        "sorted series": mask.sort_values(),
        "array": mask.to_numpy(),
        "function": lambda index: (index["row"] % 12).isin([0, 1, 5, 11]),
    }[form]
    options = {"model": RECORDER, "epochs": 1, "normalize": "none", "augment": "none", "progress": False}
    bidsdl.train(store, out, where=where, **options)
    expected = store.read(mask & (store.index["split"] == "train"))
    assert sorted(x.tobytes() for batch in SEEN["train"] for x in batch) == sorted(x.tobytes() for x in expected)
    assert bidsdl.evaluate(out, split="val", trust_code=True, progress=False)["epochs"] == 3 * 4
    with pytest.raises(bidsdl.BidsdlError, match=r"different settings: where was .*a mask of 40 epochs"):
        bidsdl.train(store, out, where=np.roll(mask, 1), **options)


def test_a_mask_of_the_wrong_length_is_an_error(store, out):
    with pytest.raises(bidsdl.BidsdlError, match="120 booleans"):
        bidsdl.train(store, out, where=np.ones(5, bool))


class Configurable(Recorder):
    def __init__(self, n_outputs, **options):
        super().__init__(n_outputs)
        SEEN["options"] = [options]


def test_model_options_arrive_as_the_values_that_they_spell(store, out):
    texts = {"a": "False", "b": "true", "c": "None", "d": "(3, 5)", "e": "1e-3", "f": "none", "g": "'7'", "h": "{1, 2}"}
    flags = [word for name, text in texts.items() for word in ("--model-option", f"{name}={text}")]
    result = bidsdl_command("train", store.url, "-o", out, "--model", f"{__name__}:Configurable", "--epochs", 1, *flags)
    assert result.returncode == 0, result.stderr
    expected = {"a": False, "b": True, "c": None, "d": [3, 5], "e": 0.001, "f": "none", "g": "7", "h": "{1, 2}"}
    assert {name: SEEN["options"][0][name] for name in texts} == expected


@pytest.mark.parametrize("normalize", ["none", "epoch", "train", "global"])
def test_the_loader_and_the_trainer_normalize_alike(tmp_path, out, normalize):
    def with_constant_channels(subject, count, shape):
        epochs = np.random.default_rng(subject).normal(5, 20, (count, *shape)).astype(np.float32)
        epochs[:, 0], epochs[:, 1] = 777.7, 0  # The float32 mean of the first has a rounding error.
        return epochs

    store = make_store(tmp_path / "store", each=3, shape=(3, 250), epochs_of=with_constant_channels)
    model = bidsdl.train(store, out, model=RECORDER, epochs=1, normalize=normalize, progress=False).model()
    [(microvolts, _)], [(normalized, _)] = bidsdl.loader(store), bidsdl.loader(store, normalize=normalize)
    model(microvolts)
    np.testing.assert_allclose(SEEN["eval"][-1], normalized, rtol=1e-5, atol=1e-5)
    assert torch.equal(normalized, microvolts) == (normalize == "none")
    assert (normalized[:, 0] == 0).all() == (normalize in ("epoch", "train"))

"""`pretrain` learns an encoder from the training splits alone, and its result is a run without a head."""

import json

import numpy as np
import pytest
import torch

import bidsdl
from bidsdl.models.head import build_encoder
from bidsdl.models.pretraining import PretrainingModel
from bidsdl.runs.predictor import get_model_inputs
from bidsdl.stream.sources.opening import open_epochs
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.pretraining import changed_tensors, make_cap_store, weights_of
from tests.support.torchrun import torchrun
from tests.training.ranks import PRETRAINING
from tests.training.steps import optimizer_steps

QUICK = {"epochs": 2, "batch_size": 8, "progress": False}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return make_cap_store(tmp_path_factory.mktemp("store"))


@pytest.fixture(scope="module")
def run(store, tmp_path_factory):
    return bidsdl.pretrain(store, tmp_path_factory.mktemp("run"), **QUICK)


@pytest.fixture
def batches(monkeypatch):
    """The batches that the objective gets, under True in training and under False in validation."""
    seen, forward = {True: [], False: []}, PretrainingModel.forward

    def recording_forward(self, x, *inputs):
        seen[self.training].append(x)
        return forward(self, x, *inputs)

    monkeypatch.setattr(PretrainingModel, "forward", recording_forward)
    return seen


def first_values(epochs):
    return sorted(float(epoch[0, 0]) for epoch in epochs)


def values_in(store, query):
    opened = bidsdl.open_store(store)
    return first_values(opened.read(opened.index.query(query)["row"].to_numpy()))


def values_of(batches):
    return first_values(epoch for batch in batches for epoch in batch)


def test_the_loss_falls(store, tmp_path):
    losses = bidsdl.pretrain(store, tmp_path, **QUICK | {"epochs": 10}).metrics["train_loss"]
    assert losses[-2:].mean() < losses[:2].mean()


def test_it_learns_from_the_train_split_and_validates_on_the_val_split(store, tmp_path, batches):
    arguments = QUICK | {"epochs": 1, "normalize": "none", "augment": "none"}
    run = bidsdl.pretrain(store, tmp_path, where="subject!=01", **arguments)
    assert values_of(batches[True]) == values_in(store, "split == 'train' and subject != '01'")
    assert values_of(batches[False]) == values_in(store, "split == 'val'")
    assert run.scores == {
        "train": {"epochs": 16, "subjects": 2, "loss": run.metrics["train_loss"][0]},
        "val": {"epochs": 8, "subjects": 1, "loss": run.metrics["val_loss"][0]},
    }


def test_validation_batches_are_shuffled_like_training_batches_and_the_same_in_each_pass(store, tmp_path, batches):
    bidsdl.pretrain(store, tmp_path, **QUICK | {"batch_size": 4})
    assert [len(batch) for batch in batches[False]] == [4] * 4
    first, second = torch.cat(batches[False]).chunk(2)
    assert first.equal(second)
    assert not np.array_equal(first, bidsdl.open_store(store).read(range(24, 32)))


def test_every_parameter_gets_a_gradient_as_distributed_training_requires(store):
    source = open_epochs(store, None)
    model = PretrainingModel(build_encoder("montage-net", get_model_inputs(source), {}))
    model(torch.from_numpy(source.read(np.arange(4)))).sum().backward()
    assert [name for name, parameter in model.named_parameters() if parameter.grad is None] == []


def test_neither_labels_nor_held_out_epochs_change_the_weights(store, tmp_path):
    def edit(x, columns):
        x[24:] *= 7
        columns["label"] = ["rest"] * len(x)

    stores = (store, make_cap_store(tmp_path / "store", edit=edit))
    arguments = QUICK | {"normalize": "global", "patience": 0}
    runs = [bidsdl.pretrain(each, tmp_path / str(i), **arguments) for i, each in enumerate(stores)]
    assert not changed_tensors(*map(weights_of, runs))


def test_a_store_without_a_val_split_has_only_a_training_loss(tmp_path):
    run = bidsdl.pretrain(make_cap_store(tmp_path / "store", splits=["train"]), tmp_path / "run", **QUICK)
    assert list(run.scores) == ["train"]


def test_an_interrupted_run_resumes_to_the_same_weights(store, run, tmp_path):
    with optimizer_steps(interrupt_at=4), pytest.raises(KeyboardInterrupt):
        bidsdl.pretrain(store, tmp_path, **QUICK)
    with pytest.raises(bidsdl.BidsdlError, match="different settings: seed was 0"):
        bidsdl.pretrain(store, tmp_path, seed=1, **QUICK)
    with optimizer_steps() as steps:
        resumed = bidsdl.pretrain(store, tmp_path, **QUICK)
    assert len(steps) == 2
    assert not changed_tensors(weights_of(resumed), weights_of(run))
    assert resumed.scores == run.scores
    assert sorted(path.name for path in tmp_path.iterdir()) == ["metrics.tsv", "model.safetensors", "run.json"]


def test_two_ranks_resume_a_run_on_different_caps_share_its_epochs_and_fine_tune_it(store, tmp_path):
    stores = [store, make_cap_store(tmp_path / "other", source={"name": "Other"}, n_channels=7, sfreq=100)]
    with optimizer_steps(interrupt_at=2), pytest.raises(KeyboardInterrupt):
        bidsdl.pretrain(stores, tmp_path / "encoder", **PRETRAINING)
    with torchrun(tmp_path, *stores, module="tests.training.ranks") as job:
        output, _ = job.communicate(timeout=300)
        assert job.returncode == 0, output

    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    steps = [ours + theirs for ours, theirs in zip(first["rows"], second["rows"], strict=True)]
    rest_of_first_pass, second_pass = np.concatenate(steps[:4]), np.concatenate(steps[4:])
    assert sorted(second_pass) == [*range(24), *range(48, 72)]
    assert len(set(rest_of_first_pass) & set(second_pass)) == 48 - 2 * 8
    encoder = weights_of(tmp_path / "encoder")
    assert not changed_tensors(encoder, first["encoder"]) | changed_tensors(encoder, second["encoder"])
    assert not changed_tensors(first["tuned"], second["tuned"])
    assert changed_tensors(weights_of(tmp_path / "tuned"), encoder) == {"out.weight", "out.bias"}


def test_weights_give_each_store_its_share(store, tmp_path, batches):
    other = make_cap_store(tmp_path / "other", source={"name": "Other", "folder": "other"}, seed=1)
    bidsdl.pretrain([store, other], tmp_path / "run", weights=[3, 1], epochs=1, augment="none", progress=False)
    assert np.isin(values_of(batches[True]), values_in(store, "split == 'train'")).sum() == 36
    assert len(values_of(batches[True])) == 48
    run = bidsdl.pretrain([store, other], tmp_path / "one", weights=[0, 1], **QUICK)
    assert [scores["subjects"] for scores in run.scores.values()] == [3, 1]
    seen = json.loads((tmp_path / "one" / "run.json").read_text())["pretrained_on"]
    assert [(each["origin"]["name"], each["subjects"]) for each in seen] == [("Other", ["00", "01", "02"])]


def test_a_single_store_may_have_a_weight(store, tmp_path):
    assert bidsdl.pretrain(store, tmp_path / "run", weights=[2], **QUICK).scores["train"]["subjects"] == 3


def test_the_model_and_embed_give_the_same_embeddings(store, run):
    opened = bidsdl.open_run(run.url)
    assert (opened.classes, opened.settings) == (None, run.settings)
    assert "target" not in opened.settings
    assert "pre-trained" in repr(opened)
    with torch.no_grad():
        embeddings = opened.model()(torch.from_numpy(bidsdl.open_store(store).read(range(48))))
    assert embeddings.shape[1] > 16
    table = bidsdl.embed(run.url, progress=False).filter(like="embedding_")
    np.testing.assert_allclose(table, embeddings, atol=1e-4)


@pytest.mark.parametrize("function", ["evaluate", "predict", "explain"])
def test_what_needs_a_head_says_how_to_get_one(run, function):
    with pytest.raises(bidsdl.BidsdlError, match=r"has no head.*bidsdl\.train\(.*from_run="):
        getattr(bidsdl, function)(run)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"normalize": "train"}, "tie the encoder to these channels"),
        ({"where": "split=test"}, "No epoch of the train split"),
        ({"batch_size": 1}, "needs two for each process"),
        ({"weights": [1, 2]}, "list of 1 number"),
        ({"model_options": {"size": "huge"}}, "huge"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(store, tmp_path, arguments, message):
    with pytest.raises(bidsdl.BidsdlError, match=message):
        bidsdl.pretrain(store, tmp_path / "run", **arguments)
    assert not (tmp_path / "run").exists()


def test_train_does_not_resume_a_run_of_pretrain(store, run):
    with pytest.raises(bidsdl.BidsdlError, match="holds a run of pretrain"):
        bidsdl.train(store, run.url, model="montage-net")


def test_the_command_line(store, run, tmp_path):
    flags = ("pretrain", store, "-o", run.url, "--epochs", 2, "--batch-size", 8)
    assert json.loads(bidsdl_command(*flags, "--json").stdout)["scores"] == run.scores
    assert f"--from {run.url}" in bidsdl_command(*flags).stdout
    assert_refused(bidsdl_command(*flags, "--weights", "a"), "--weights")
    assert_refused(bidsdl_command("evaluate", run.url), "no head", "--from", "--freeze")
    tuned = bidsdl_command("train", store, "-o", tmp_path, "--from", run.url, "--freeze", "--epochs", 1)
    assert tuned.returncode == 0, tuned.stderr
    assert not changed_tensors(weights_of(run), weights_of(tmp_path))

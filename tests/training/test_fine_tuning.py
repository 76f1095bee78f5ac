"""`train(from_run=...)` starts from another run's weights, and remembers whom those were trained on."""

import json
import shutil
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import bidsdl
from tests.support.caps import cap_store
from tests.support.pretraining import changed_tensors, make_cap_store, weights_of
from tests.support.stores import edit_manifest
from tests.training.steps import optimizer_steps

QUICK = {"epochs": 1, "batch_size": 8, "progress": False}
REVERSED = ("test", "test", "val", "train", "train", "train")
HEAD = {"out.weight", "out.bias"}


class Normalized(nn.Sequential):
    def __init__(self, n_channels, n_times, n_outputs):
        hidden = nn.Linear(n_channels * n_times, 4)
        super().__init__(nn.Flatten(), hidden, nn.BatchNorm1d(4), nn.Linear(4, n_outputs), nn.BatchNorm1d(n_outputs))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return make_cap_store(tmp_path_factory.mktemp("store"))


@pytest.fixture(scope="module")
def encoder(store, tmp_path_factory):
    return bidsdl.pretrain(store, tmp_path_factory.mktemp("encoder"), normalize="global", seed=5, **QUICK)


@pytest.fixture(scope="module")
def frozen(store, encoder, tmp_path_factory):
    return bidsdl.train(store, tmp_path_factory.mktemp("frozen"), from_run=encoder.url, freeze=True, **QUICK)


def embeddings(run, store):
    return bidsdl.embed(run, store, progress=False).filter(like="embedding_").to_numpy()


def warnings_of(function, *arguments, **keywords):
    """Return a function's result, and its warnings about pre-training."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **keywords)
    return result, [str(each.message) for each in caught if "pre-trained" in str(each.message)]


def test_fine_tuning_starts_from_the_encoder_and_changes_it(store, encoder, tmp_path):
    before = weights_of(encoder)
    after = weights_of(bidsdl.train(store, tmp_path, from_run=encoder, learning_rate=1e-5, **QUICK))
    assert changed_tensors(before, after)
    assert max((after[key] - value).abs().max() for key, value in before.items()) < 1e-3


def test_a_frozen_encoder_keeps_its_weights_and_its_scaling_on_another_cap(encoder, tmp_path):
    louder = make_cap_store(tmp_path / "store", n_channels=7, sfreq=100, gain=3, seed=1)
    arguments = QUICK | {"epochs": 3}
    run = bidsdl.train(louder, tmp_path / "run", from_run=encoder, freeze=True, **arguments)
    assert changed_tensors(weights_of(run), weights_of(encoder)) == HEAD
    np.testing.assert_array_equal(embeddings(run, louder), embeddings(encoder, louder))
    assert run.scores["test"]["accuracy"] > 0.8


def test_the_saved_head_of_a_frozen_encoder_computes_what_was_validated(store, frozen):
    table = bidsdl.predict(frozen, store, split="val", progress=False)
    probabilities = torch.tensor(table.filter(like="probability_").to_numpy())
    y = torch.tensor([frozen.classes.index(label) for label in table["label"]])
    smoothing = frozen.settings["recipe"]["label_smoothing"]
    loss = nn.functional.cross_entropy(probabilities.log(), y, label_smoothing=smoothing)
    assert float(loss) == pytest.approx(frozen.metrics["val_loss"].iloc[-1], rel=1e-3)
    assert loss < 0.69


def test_held_out_epochs_do_not_change_the_head_of_a_frozen_encoder(encoder, frozen, tmp_path):
    def edit(x, columns):
        x[24:] *= 7

    other = make_cap_store(tmp_path / "store", edit=edit)
    run = bidsdl.train(other, tmp_path / "run", from_run=encoder, freeze=True, **QUICK)
    assert not changed_tensors(weights_of(run), weights_of(frozen))


@pytest.mark.parametrize(
    ("model", "head"), [("shallow-fbcsp", "out."), ("eegnet", "out."), (f"{__name__}:Normalized", ("3.", "4."))]
)
def test_freezing_any_model_keeps_its_batch_statistics_and_gives_it_a_new_head(tmp_path, model, head):
    store = make_cap_store(tmp_path / "store", sfreq=128, splits=["train"] * 3)
    source = bidsdl.train(store, tmp_path / "source", model=model, **QUICK)
    run = bidsdl.train(store, tmp_path / "run", from_run=source, target="subject", freeze=True, **QUICK)
    kept = {key: value for key, value in weights_of(source).items() if not key.startswith(head)}
    assert any("running_mean" in key for key in kept)
    assert not changed_tensors(kept, weights_of(run))
    assert run.classes == ["00", "01", "02"]
    with pytest.raises(bidsdl.BidsdlError, match="does not fit the run"):
        bidsdl.train(make_cap_store(tmp_path / "other"), tmp_path / "misfit", from_run=source)


def test_the_head_is_new_even_if_the_old_one_fits(store, encoder, frozen, tmp_path):
    heads = [
        weights_of(bidsdl.train(store, tmp_path / str(i), from_run=source, freeze=True, **QUICK))
        for i, source in enumerate((encoder, frozen))
    ]
    assert not changed_tensors(*heads)


@pytest.mark.filterwarnings("ignore:The run was pre-trained")
@pytest.mark.parametrize("freeze", [False, True])
def test_folds_resume_without_the_source_but_not_from_another(store, encoder, frozen, tmp_path, freeze):
    arguments = QUICK | {"cv": 2, "freeze": freeze}
    whole = bidsdl.train(store, tmp_path / "whole", from_run=encoder, **arguments)
    source = shutil.copytree(encoder.url, tmp_path / "source")
    with optimizer_steps(interrupt_at=2), pytest.raises(KeyboardInterrupt):
        bidsdl.train(store, tmp_path / "run", from_run=source, **arguments)
    with pytest.raises(bidsdl.BidsdlError, match="started from other weights"):
        bidsdl.train(store, tmp_path / "run", from_run=frozen, **arguments)
    with pytest.raises(bidsdl.BidsdlError, match=f"different settings: freeze was {freeze}"):
        bidsdl.train(store, tmp_path / "run", from_run=source, **arguments | {"freeze": not freeze})
    shutil.rmtree(source)
    run = bidsdl.train(store, tmp_path / "run", from_run=source, **arguments)
    for name in ("model-fold0.safetensors", "model-fold1.safetensors"):
        assert not changed_tensors(weights_of(run, name), weights_of(whole, name))
    assert not (tmp_path / "run" / "start.safetensors").exists()
    for same in (source, encoder):
        assert bidsdl.train(store, tmp_path / "run", from_run=same, **arguments).scores == whole.scores
    with pytest.raises(bidsdl.BidsdlError, match="is not a bidsdl run"):
        bidsdl.train(store, tmp_path / "run", from_run=tmp_path / "elsewhere", **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "eegnet"}, 'with model="montage-net"'),
        ({"model_options": {"size": "large"}}, "without model_options"),
        ({"normalize": "epoch"}, 'with normalize="global"'),
        ({"from_run": None, "freeze": True}, "Name it with from_run"),
    ],
)
def test_what_the_weights_depend_on_cannot_be_changed(store, encoder, tmp_path, arguments, message):
    with pytest.raises(bidsdl.BidsdlError, match=message):
        bidsdl.train(store, tmp_path, **{"from_run": encoder} | arguments)


def test_a_run_cannot_overwrite_its_own_source(store, encoder):
    with pytest.raises(bidsdl.BidsdlError, match="both the run to start from and the run to write"):
        bidsdl.train(store, encoder.url, from_run=encoder, overwrite=True)


def test_held_out_subjects_of_the_same_store_give_no_warning(store, encoder, tmp_path):
    run, messages = warnings_of(bidsdl.train, store, tmp_path, from_run=encoder, **QUICK)
    assert not messages
    assert [scores["pretrained_subjects"] for scores in run.scores.values()] == [3, 0, 0]


def test_cross_validation_warns(store, encoder, tmp_path):
    run, (message,) = warnings_of(bidsdl.train, store, tmp_path, from_run=encoder, cv=2, **QUICK)
    assert "3 subjects of those scored here (00, 01, 02)" in message
    assert run.scores["test"]["pretrained_subjects"] == 3


@pytest.mark.parametrize(
    ("source", "seed", "expected"),
    [
        ({"name": "Study", "folder": "study"}, 1, ["00", "01"]),
        ({"name": "Renamed", "folder": "moved"}, 0, ["00", "01"]),
        ({"name": "Other", "folder": "other"}, 1, []),
        ({"name": "Study", "folder": "namesake"}, 1, []),
    ],
)
def test_subjects_are_known_by_dataset_and_not_by_label(frozen, tmp_path, caplog, source, seed, expected):
    other = make_cap_store(tmp_path, splits=REVERSED, source=source, seed=seed)
    result, messages = warnings_of(bidsdl.evaluate, frozen, other, progress=False)
    assert result["pretrained_subjects"] == expected
    assert len(messages) == bool(expected)
    assert ("same name but in another folder" in caplog.text) == (source["folder"] == "namesake")


def test_a_subject_counts_as_seen_if_another_of_their_group_was(frozen, tmp_path):
    twins = make_cap_store(tmp_path)
    splits = json.loads((tmp_path / "bidsdl.json").read_text())["splits"]
    edit_manifest(twins, splits=splits | {"column": "family", "groups": {"02": "02", "05": "02"}})
    assert warnings_of(bidsdl.evaluate, frozen, twins, progress=False)[0]["pretrained_subjects"] == ["05"]


def test_a_cross_validated_source_gives_its_windows_and_the_weights_and_subjects_of_its_first_fold(tmp_path):
    store = cap_store(tmp_path / "store", ["O1", "O2", "Fz"])
    source = bidsdl.train(store, tmp_path / "source", window=2, cv=2, **QUICK)
    run, _ = warnings_of(bidsdl.train, store, tmp_path / "run", from_run=source, freeze=True, **QUICK)
    assert run.settings["window"] == 2
    assert changed_tensors(weights_of(run), weights_of(source, "model-fold0.safetensors")) == HEAD
    result, _ = warnings_of(bidsdl.evaluate, run, split="all", progress=False)
    second_fold = json.loads((tmp_path / "source" / "run.json").read_text())["folds"][1]
    assert result["pretrained_subjects"] == second_fold["test"]


def test_a_chain_of_runs_remembers_every_link(store, encoder, tmp_path):
    second = {"name": "Second", "folder": "second"}
    middle = make_cap_store(tmp_path / "middle", splits=("train", "test", "train"), source=second, seed=1)
    link = bidsdl.train(middle, tmp_path / "link", from_run=encoder, **QUICK)
    pool = [
        make_cap_store(tmp_path / "a", splits=REVERSED, seed=2),
        make_cap_store(tmp_path / "b", splits=REVERSED, source=second, seed=3),
        make_cap_store(tmp_path / "c", splits=REVERSED, source={"name": "Third", "folder": "third"}, seed=4),
    ]
    run, (message,) = warnings_of(bidsdl.train, pool, tmp_path / "run", from_run=link, **QUICK)
    assert "5 subjects" in message
    shutil.rmtree(link.url)
    result, _ = warnings_of(bidsdl.evaluate, run.url, progress=False)
    assert result["pretrained_subjects"] == ["Second/00", "Study/00", "Study/01"]


def test_the_default_model_can_be_frozen_too(store, tmp_path):
    source = bidsdl.train(store, tmp_path / "source", **QUICK)
    run = bidsdl.train(store, tmp_path / "run", from_run=source, freeze=True, **QUICK)
    assert changed_tensors(weights_of(run), weights_of(source)) == HEAD


def test_freezing_warns_if_the_encoder_cannot_see_the_evoked_responses_of_the_store(store, encoder, tmp_path):
    locked = make_cap_store(tmp_path / "store", tmin=-0.25)
    with pytest.warns(bidsdl.BidsdlWarning, match="no evoked response"):
        bidsdl.train(locked, tmp_path / "blind", from_run=encoder, freeze=True, **QUICK)
    with warnings.catch_warnings(action="error", category=bidsdl.BidsdlWarning):
        tuned = bidsdl.train(locked, tmp_path / "tuned", from_run=encoder, **QUICK)
        bidsdl.train(locked, tmp_path / "seeing", from_run=tuned, freeze=True, **QUICK)

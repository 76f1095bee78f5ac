"""`train`, from its arguments to the files of a run."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.models import build
from bidsdl.runs.api import open_run_reader
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.conversions import EYES, snapshot
from tests.support.stores import make_alpha_store, make_store

CUSTOM_MODEL = """
from torch import nn
class Net(nn.Sequential):
    def __init__(self, n_channels, n_times, n_outputs, width=4):
        super().__init__(nn.Flatten(), nn.Linear(n_channels * n_times, width), nn.ReLU(), nn.Linear(width, n_outputs))
"""


def train(store, output, **options):
    return bidsdl.train(store, output, **({"epochs": 2, "progress": False} | options))


def test_r_vgg_fits_real_eeg_from_s3_through_two_workers(eegmmi, s3):
    store = bidsdl.convert(eegmmi, s3.url(), hed=EYES, jobs=0, progress=False)
    torch.manual_seed(0)
    model = build("r-vgg", channels=store.channels, sfreq=128, n_times=256, n_outputs=2)
    data = bidsdl.EpochStream(store.url, split="train", shuffle=True, normalize="train")
    batches, optimizer = DataLoader(data, 30, num_workers=2), torch.optim.Adamax(model.parameters(), 0.002)

    @torch.no_grad()
    def accuracy(split):
        parts = bidsdl.loader(store, split=split, normalize="train", batch_size=30)
        return torch.cat([model.eval()(x).argmax(1) == y for x, y in parts]).float().mean()

    for pass_index in range(70):
        data.set_epoch(pass_index)
        n_correct = 0
        for epochs, labels in batches:
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(scores := model.train()(epochs), labels).backward()
            optimizer.step()
            n_correct += (scores.argmax(1) == labels).sum()
        if n_correct > 0.8 * len(data.index) and accuracy("train") > 0.9:
            break
    train_accuracy = accuracy("train")
    print(
        f"{pass_index + 1} passes: train {train_accuracy:.1%}, val {accuracy('val'):.1%}, test {accuracy('test'):.1%}"
    )
    assert train_accuracy > 0.9


def test_the_default_model_learns_a_rhythm_in_new_subjects(alpha_run):
    assert alpha_run.scores["test"]["accuracy"] > 0.9
    assert alpha_run.classes == ["open", "closed"]
    assert sorted(snapshot(alpha_run.url)) == ["baseline.safetensors", "metrics.tsv", "model.safetensors", "run.json"]
    pd.testing.assert_frame_equal(pd.read_csv(f"{alpha_run.url}/metrics.tsv", sep="\t"), alpha_run.metrics)


def test_shuffled_labels_score_at_chance(alpha, out):
    run = train(alpha, out, epochs=10, shuffle_labels=True, cv=2)
    assert 0.3 < bidsdl.evaluate(run, progress=False)["balanced_accuracy"] < 0.7


def test_regression_predicts_in_the_unit_of_the_target(tmp_path, out):
    def faster_with_age(subject, count, shape):
        rng = np.random.default_rng(subject)
        cycles = (8 + subject / 3) * np.arange(shape[1]) / 128 + rng.random((count, shape[0], 1))
        return (rng.standard_normal((count, *shape)) + 5 * np.sin(2 * np.pi * cycles)).astype(np.float32)

    store = make_store(tmp_path / "store", shape=(3, 128), epochs_of=faster_with_age)
    with pytest.warns(BidsdlWarning, match="age"):
        run = train(store, out, target="age", epochs=15, cv=3)
    result = bidsdl.evaluate(run, progress=False)
    assert result["mae"] < 0.6 * result["baselines"]["chance"]["mae"]
    assert 10 < bidsdl.predict(run, progress=False)["prediction"].mean() < 20


def test_early_stopping_keeps_the_best_weights(alpha, out):
    options = {"model": "cnn-22", "shuffle_labels": True, "learning_rate": 0.02}
    run = train(alpha, out, epochs=60, patience=2, **options)
    best = int(run.metrics["val_loss"].idxmin()) + 1
    assert len(run.metrics) == best + 2 < 60
    shorter = train(alpha, out.with_name("short"), epochs=best, patience=0, **options)
    torch.testing.assert_close(run.model().state_dict(), shorter.model().state_dict(), atol=0, rtol=0)


def test_class_weights_are_inverse_frequencies_unless_turned_off(alpha, alpha_run, out):
    assert open_run_reader(alpha_run).objective.weights == (0.75, 1.5)
    assert open_run_reader(train(alpha, out, class_weights=False)).objective.weights == (1, 1)


@pytest.mark.parametrize(("cv", "folds"), [("subject", 4), (2, 2)])
def test_each_subject_is_scored_once_by_a_network_that_has_not_seen_it(tmp_path, out, cv, folds):
    store = bidsdl.open_store(make_alpha_store(tmp_path / "store", subjects=4))
    run = train(store, out, cv=cv, epochs=1)
    tested = [fold["test"] for fold in json.loads((out / "run.json").read_text())["folds"]]
    assert len(tested) == folds
    assert sorted(name for names in tested for name in names) == ["000", "001", "002", "003"]
    table = bidsdl.predict(run, progress=False)
    for fold, names in enumerate(tested):
        held_out = store.index["subject"].isin(names)
        expected = run.model(fold)(torch.from_numpy(store.read(held_out))).softmax(1)[:, 1].detach()
        np.testing.assert_allclose(table["probability_closed"][held_out], expected, atol=1e-5)
        assert open_run_reader(run).metadata.networks[fold].scaling.deviation[0] == pytest.approx(
            store.read(~held_out).std(), rel=1e-4
        )


def test_a_custom_model_trains_and_is_loaded_only_with_trust_code(alpha, tmp_path, out, monkeypatch):
    (tmp_path / "my_nets.py").write_text(CUSTOM_MODEL)
    monkeypatch.chdir(tmp_path)
    flags = ("--model", "my_nets:Net", "--model-option", "width=7", "--epochs", 1)
    assert bidsdl_command("train", alpha, "-o", out, *flags).returncode == 0
    assert_refused(bidsdl_command("evaluate", out), "my_nets:Net", "--trust-code")
    assert bidsdl.embed(out, trust_code=True, progress=False).filter(like="embedding_").shape == (300, 7)


def test_tensorboard_reads_the_metrics(alpha, out):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    run = train(alpha, out, tensorboard=True)
    values = [event.value for event in EventAccumulator(str(out)).Reload().Scalars("val_loss/fold0")]
    np.testing.assert_allclose(values, run.metrics["val_loss"], rtol=1e-6)


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        (["--model", "rvgg"], "Did you mean r-vgg?"),
        (["--model", "r-scnn"], "at least 18 channels"),
        (["--model", "convnet-a"], "no position is known"),
        (["--model-option", "width"], "NAME=VALUE"),
        (["--input", "tapered-fft"], 'no option "input"'),
        (["--target", "sx"], "Did you mean sex?"),
        (["--target", "split"], "nothing to learn"),
        (["--task", "regress"], "holds classes"),
        (["--cv", "11"], "10 subjects"),
        (["--cv", "people"], '"subject" or a number'),
        (["--epochs", "0"], "--epochs cannot be 0"),
        (["--augment", "flip"], "--augment cannot be"),
        (["--where", "age>99"], "--where"),
    ],
)
def test_an_invalid_flag_is_an_error_before_anything_is_written(alpha, out, flags, phrase):
    assert_refused(bidsdl_command("train", alpha, "-o", out, *flags), phrase)
    assert not out.exists()


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"epochs": 0}, "epochs cannot be 0"),
        ({"num_workers": -1}, "num_workers must be"),
        ({"checkpoint_every": -1}, "checkpoint_every must be"),
        ({"task": "regress"}, 'task="classify"'),
    ],
)
def test_an_error_tells_a_python_caller_the_keyword_argument(alpha, out, options, phrase):
    with pytest.raises(BidsdlError, match=phrase) as error:
        train(alpha, out, **options)
    assert " --" not in f" {error.value}"


def test_a_finished_run_is_replaced_only_with_overwrite_and_other_files_are_never_replaced(alpha, out):
    train(alpha, out)
    before = snapshot(out)
    train(alpha, out)
    with pytest.raises(BidsdlError, match=r" seed was 0, and is now 1.*overwrite=True"):
        train(alpha, out, seed=1)
    assert snapshot(out) == before
    assert train(alpha, out, seed=1, overwrite=True).settings["seed"] == 1
    with pytest.raises(BidsdlError, match="not a bidsdl run"):
        train(alpha, alpha, overwrite=True)


def test_a_corrupted_or_newer_run_gives_a_clear_error(alpha, out):
    train(alpha, out)
    (out / "model.safetensors").write_bytes((out / "model.safetensors").read_bytes()[:-1] + b"!")
    assert_refused(bidsdl_command("evaluate", out), out / "model.safetensors", "checksum")
    (out / "run.json").write_text('{"format_version": 3}')
    assert_refused(bidsdl_command("evaluate", out), "Upgrade bidsdl")

"""Training on several stores, and on windows."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.store.index import StoreIndex
from tests.support.commands import bidsdl_command
from tests.support.stores import alpha_epochs, store_from_arrays

QUICK = {"epochs": 1, "progress": False}
SPLITS = ["train", "train", "val", "test"]


def dataset(folder, name, seed=0, splits=SPLITS, labels=("open", "closed"), join=1):
    """Four subjects, each with 4 s of closed eyes and 8 s of open ones, in epochs of `join` seconds."""
    seconds = np.concatenate([alpha_epochs(10 * seed + subject, 12, (6, 128)) for subject in range(4)])
    epochs = seconds.reshape(-1, join, 6, 128).transpose(0, 2, 1, 3).reshape(-1, 6, 128 * join)
    subject, onset = np.divmod(np.arange(0, 48, join), 12)
    columns = {
        "subject": [f"0{number}" for number in subject],
        "label": np.where(onset < 4, "closed", "open").tolist(),
        "split": [splits[number] for number in subject],
        "segment": (onset >= 4).astype(int),
        "onset": onset.astype(float),
    }
    return store_from_arrays(folder, epochs, columns, source={"name": name}, classes={"label": labels})


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    root = tmp_path_factory.mktemp("stores")
    return [dataset(root / "a", "A"), dataset(root / "b", "B", 1, SPLITS[::-1], ("closed", "open"))]


def run(*arguments):
    result = bidsdl_command(*arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def saved(run):
    return json.loads(Path(run.url, "run.json").read_text())


def test_a_run_on_two_stores_is_scored_applied_explained_and_reported(stores, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(StoreIndex, "frame", lambda *_: pytest.fail("The whole index was built."))
        trained = bidsdl.train(stores, tmp_path / "run", epochs=12, batch_size=8, progress=False)
        result = bidsdl.evaluate(trained.url, progress=False)
    assert saved(trained)["format_version"] == 2
    assert saved(trained)["subjects"] == ["A/00", "A/01", "B/02", "B/03"]
    assert [each["subject"] for each in result["by_subject"]] == ["A/03", "B/00"]
    assert [(each["store"], each["epochs"]) for each in result["by_store"]] == [(url, 12) for url in stores]
    # The stores number their classes differently, so this needs them to be joined by name.
    assert min(each["baselines"]["band_power"] for each in result["by_store"]) > 0.9
    assert result["accuracy"] > 0.9

    table = bidsdl.predict(trained.url, progress=False)
    assert table["store"].tolist() == np.repeat(stores, 48).tolist()
    x = torch.from_numpy(np.concatenate([bidsdl.open_store(url).read() for url in stores]))
    np.testing.assert_allclose(table["probability_open"], trained.model()(x).softmax(1)[:, 0].detach(), atol=1e-5)
    assert len(bidsdl.embed(trained.url, stores[::-1], split="val", progress=False)) == 24
    best = bidsdl.explain(trained.url, tmp_path / "explained", progress=False)["best_samples"]
    np.testing.assert_array_equal(best["epochs"], x.numpy()[best["rows"]])
    page = Path(bidsdl.report(trained.url, tmp_path / "report.html")).read_text()
    assert "B/00" in page
    assert "only the results that are saved" not in page


def test_a_run_knows_its_subjects_in_any_list_of_stores(stores, tmp_path):
    folds = bidsdl.train(stores, tmp_path / "folds", cv=2, **QUICK)
    together = bidsdl.predict(folds, progress=False)["probability_open"].to_numpy()
    for given, expected in [(stores[1], together[48:]), (stores[::-1], np.roll(together, 48))]:
        np.testing.assert_allclose(
            bidsdl.predict(folds, given, progress=False)["probability_open"], expected, atol=1e-5
        )

    released = QUICK | {"model": "spectrum-net"}
    pooled, single = (bidsdl.train(stores[:count], tmp_path / str(count), **released) for count in (2, 1))
    assert saved(single)["format_version"] == 1
    assert "members" not in saved(single)["store"]
    assert "window" not in saved(single)["settings"]
    with pytest.warns(BidsdlWarning, match=r"trained on 2 subjects of those scored here \(02, 03\)"):
        bidsdl.evaluate(pooled, stores[1], split="all", progress=False)
    with pytest.warns(BidsdlWarning, match=r"trained on 2 subjects of those scored here \(A/00, A/01\)"):
        bidsdl.evaluate(single, stores[::-1], split="all", progress=False)
    with warnings.catch_warnings(action="error"):
        assert bidsdl.evaluate(pooled, dataset(tmp_path / "c", "C", 2), split="all", progress=False)["subjects"] == 4


def test_training_on_windows_equals_training_on_longer_epochs(stores, tmp_path):
    longer = dataset(tmp_path / "longer", "A", join=2)
    windows = bidsdl.train(stores[0], tmp_path / "windows", window=2, where="onset<10", **QUICK)
    epochs = bidsdl.train(longer, tmp_path / "epochs", where="onset<10", **QUICK)
    assert (saved(windows)["format_version"], windows.settings["window"]) == (2, 2)
    assert windows.scores["test"]["epochs"] == 5
    ours, theirs = (bidsdl.predict(each.url, progress=False) for each in (windows, epochs))
    assert ours["onset"].tolist() == theirs["onset"].tolist()
    np.testing.assert_allclose(ours["probability_open"], theirs["probability_open"], atol=1e-5)
    assert bidsdl.evaluate(windows.url, stores, progress=False)["epochs"] == 12
    assert bidsdl.explain(windows.url, progress=False)["saliency"]["epochs"].shape[-1] == 256
    with pytest.raises(BidsdlError, match=r"window was 2\.0, and is now None"):
        bidsdl.train(stores[0], windows.url, where="onset<10", **QUICK)


def test_a_mask_names_stored_epochs_also_with_windows(stores, tmp_path):
    trained = bidsdl.train(stores, tmp_path / "run", window=2, where=np.arange(96) != 37, **QUICK)
    assert {split: scores["epochs"] for split, scores in trained.scores.items()} == {"train": 24, "val": 12, "test": 11}


def test_the_commands_take_several_stores_and_a_window(stores, tmp_path):
    moved = shutil.copytree(stores[1], tmp_path / "moved")
    run("train", stores[0], moved, "-o", tmp_path / "run", "--window", 4, "--epochs", 1)
    assert "6 epochs of 2 subjects" in run("evaluate", tmp_path / "run")
    shutil.rmtree(moved)
    with pytest.raises(BidsdlError, match=r"has moved.*moved is not a bidsdl store"):
        bidsdl.evaluate(tmp_path / "run")
    table = run("evaluate", tmp_path / "run", *stores).partition("Per store")[2]
    assert all(url in table for url in stores)
    for others in (stores[::-1], stores[:1]):
        with pytest.raises(BidsdlError, match="different epochs"):
            bidsdl.train(others, tmp_path / "run", window=4, **QUICK)


def test_each_store_of_simulated_sources_is_scanned_with_its_own_head(tmp_path):
    options = {"count": 20, "montage": "biosemi16", "progress": False}
    stores = [bidsdl.simulate_sources(tmp_path / str(seed), seed=seed, **options) for seed in (0, 1)]
    trained = bidsdl.train(stores, tmp_path / "run", **QUICK)
    together, *alone = (bidsdl.evaluate(trained, each, progress=False) for each in (None, *stores))
    errors = [each["baselines"]["music"]["mean_error_mm"] for each in alone]
    assert [each["baselines"]["music"] for each in together["by_store"]] == pytest.approx(errors, abs=1e-3)

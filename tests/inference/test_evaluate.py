import json
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn import metrics

import bidsdl
from bidsdl import BidsdlWarning
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.stores import edit_manifest, make_alpha_store, make_store, rename_classes


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    """A store with no signal to learn, so that a run's scores are far from perfect."""
    return bidsdl.open_store(make_store(tmp_path_factory.mktemp("noise"), subjects=21, shape=(3, 128)))


@pytest.fixture(scope="module")
def cross_validated(tmp_path_factory):
    """A store of noise, and a run on it whose three folds each have a validation subject."""
    folder = tmp_path_factory.mktemp("folds")
    store = bidsdl.open_store(make_store(folder / "store", subjects=6, shape=(3, 128)))
    return store, bidsdl.train(store, folder / "run", cv=3, epochs=1, patience=1, progress=False)


def test_classification_scores_match_scikit_learn(noise, out):
    run = bidsdl.train(noise, out, epochs=3, progress=False)
    result = json.loads(bidsdl_command("evaluate", out, "--split", "val", "--json").stdout)
    table = bidsdl.predict(run, split="val", progress=False)
    true, predicted = table["label"], table["prediction"]
    assert result["accuracy"] == pytest.approx(metrics.accuracy_score(true, predicted))
    assert result["balanced_accuracy"] == pytest.approx(metrics.balanced_accuracy_score(true, predicted))
    assert result["auc"] == pytest.approx(metrics.roc_auc_score(true == "closed", table["probability_closed"]))
    assert result["confusion_matrix"] == metrics.confusion_matrix(true, predicted, labels=result["classes"]).tolist()
    assert result["intervals"]["accuracy"][0] < result["accuracy"] < result["intervals"]["accuracy"][1]
    by_subject = (true == predicted).groupby(table["subject"]).mean()
    assert {row["subject"]: row["accuracy"] for row in result["by_subject"]} == pytest.approx(by_subject.to_dict())
    pooled = table.groupby(["subject", "label"], as_index=False)["probability_closed"].mean()
    correct = (pooled["probability_closed"] > 0.5) == (pooled["label"] == "closed")
    assert result["per_subject"]["accuracy"] == pytest.approx(correct.mean())

    assert result["baselines"]["chance"]["accuracy"] == pytest.approx(2 / 3)
    assert "band power" in bidsdl_command("evaluate", out).stdout


@pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
def test_regression_scores_match_scikit_learn(noise, out):
    run = bidsdl.train(noise, out, target="age", epochs=2, progress=False)
    result, table = bidsdl.evaluate(run, progress=False), bidsdl.predict(run, split="test", progress=False)
    assert result["mae"] == pytest.approx(metrics.mean_absolute_error(table["age"], table["prediction"]))
    assert result["r2"] == pytest.approx(metrics.r2_score(table["age"], table["prediction"]))


def test_the_difference_from_a_baseline_is_the_networks_score_minus_the_baselines(alpha_run):
    result = bidsdl.evaluate(alpha_run, split="val", progress=False)
    difference = result["baselines"]["chance"]["difference"]
    assert difference["accuracy"] == pytest.approx(result["accuracy"] - 2 / 3)
    assert difference["auc"] == pytest.approx(result["auc"] - 0.5)
    assert difference["accuracy"] > 0.2
    # Chance is 2/3 for every subject, so the paired interval is the network's, shifted.
    assert difference["intervals"]["accuracy"] == pytest.approx(np.array(result["intervals"]["accuracy"]) - 2 / 3)


@pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
@pytest.mark.parametrize("split", ["train", "val", "test"])
def test_after_cross_validation_a_subject_is_scored_by_the_folds_that_had_it_in_the_split(cross_validated, split):
    store, run = cross_validated
    folds = json.loads((Path(run.url) / "run.json").read_text())["folds"]
    expected = {}
    for subject, epochs in store.index.groupby("subject"):
        splits = ["val" if subject in f["val"] else "test" if subject in f["test"] else "train" for f in folds]
        numbers = [number for number, name in enumerate(splits) if name == split]
        if numbers:
            x = torch.from_numpy(store.read(epochs["row"].to_numpy()))
            probabilities = np.mean([run.model(number)(x).softmax(1).detach() for number in numbers], 0)
            is_closed = (epochs["label"] == "closed").to_numpy(bool)
            expected[subject] = (is_closed, probabilities[:, 1])

    result = bidsdl.evaluate(run, split=split, progress=False)
    assert [scores["subject"] for scores in result["by_subject"]] == list(expected)
    is_closed, probability = map(np.concatenate, zip(*expected.values(), strict=True))
    assert result["auc"] == pytest.approx(metrics.roc_auc_score(is_closed, probability), abs=1e-3)
    assert result["accuracy"] == pytest.approx(((probability > 0.5) == is_closed).mean())


def test_scoring_subjects_that_were_trained_on_warns(alpha_run):
    with pytest.warns(BidsdlWarning, match="trained on 6 subjects"):
        bidsdl.evaluate(alpha_run, split="all", progress=False)


def test_classes_are_matched_by_name(alpha_run, out):
    edit_manifest(make_alpha_store(out), classes={"label": ["closed", "open"]})
    assert bidsdl.evaluate(alpha_run, out, progress=False)["accuracy"] == alpha_run.scores["test"]["accuracy"]
    rename_classes(out, "label", {"open": "a", "closed": "b"})
    assert_refused(bidsdl_command("evaluate", alpha_run.url, out), "matched by name")


@pytest.mark.parametrize("phrase", ["channels", "rate", "length"])
def test_a_store_of_another_shape_raises_an_error(alpha_run, out, phrase):
    make_store(out, shape=(5 if phrase == "channels" else 6, 64 if phrase == "length" else 128))
    edit_manifest(out, sfreq=100 if phrase == "rate" else 128)
    assert_refused(bidsdl_command("evaluate", alpha_run.url, out), "does not fit", phrase)

import json

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import bidsdl
from bidsdl import BidsdlWarning
from bidsdl.inference.scores import SubjectBootstrap
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.stores import edit_manifest, make_alpha_store, make_store, rename_classes


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    """A store in which nothing can be learnt, so that a run's scores are far from perfect."""
    return bidsdl.open_store(make_store(tmp_path_factory.mktemp("noise"), subjects=21, shape=(3, 128)))


def test_the_scores_of_classes_are_scikit_learns(noise, out):
    run = bidsdl.train(noise, out, epochs=3, progress=False)
    result = json.loads(bidsdl_command("evaluate", out, "--split", "val", "--json").stdout)
    table = bidsdl.predict(run, split="val", progress=False)
    true, named = table["label"], table["prediction"]
    assert result["accuracy"] == pytest.approx(metrics.accuracy_score(true, named))
    assert result["balanced_accuracy"] == pytest.approx(metrics.balanced_accuracy_score(true, named))
    assert result["auc"] == pytest.approx(metrics.roc_auc_score(true == "closed", table["probability_closed"]))
    assert result["confusion_matrix"] == metrics.confusion_matrix(true, named, labels=result["classes"]).tolist()
    assert result["intervals"]["accuracy"][0] < result["accuracy"] < result["intervals"]["accuracy"][1]
    each = (true == named).groupby(table["subject"]).mean()
    assert {own["subject"]: own["accuracy"] for own in result["by_subject"]} == pytest.approx(each.to_dict())
    pooled = table.groupby(["subject", "label"], as_index=False)["probability_closed"].mean()
    right = (pooled["probability_closed"] > 0.5) == (pooled["label"] == "closed")
    assert result["per_subject"]["accuracy"] == pytest.approx(right.mean())

    assert result["baselines"]["chance"]["accuracy"] == pytest.approx(2 / 3)
    assert "band power" in bidsdl_command("evaluate", out).stdout


@pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
def test_the_scores_of_numbers_are_scikit_learns(noise, out):
    run = bidsdl.train(noise, out, target="age", epochs=2, progress=False)
    result, table = bidsdl.evaluate(run, progress=False), bidsdl.predict(run, split="test", progress=False)
    assert result["mae"] == pytest.approx(metrics.mean_absolute_error(table["age"], table["prediction"]))
    assert result["r2"] == pytest.approx(metrics.r2_score(table["age"], table["prediction"]))


def test_an_interval_over_few_subjects_mostly_holds_the_truth():
    rng, subjects = np.random.default_rng(0), np.repeat(np.arange(9), 5)
    resampling, held = SubjectBootstrap(subjects), 0
    for _ in range(200):
        values = rng.standard_normal(9)[subjects]
        measured = resampling.sample(lambda counts, values=values: counts @ values / counts.sum())
        low, high = resampling.summarize({"mean": measured})["intervals"]["mean"]
        held += low < 0 < high
    assert 180 <= held < 200


def test_scoring_subjects_that_were_trained_on_warns(alpha_run):
    with pytest.warns(BidsdlWarning, match="trained on 6 subjects"):
        bidsdl.evaluate(alpha_run, split="all", progress=False)


def test_classes_are_matched_by_name(alpha_run, out):
    edit_manifest(make_alpha_store(out), classes={"label": ["closed", "open"]})
    assert bidsdl.evaluate(alpha_run, out, progress=False)["accuracy"] == alpha_run.scores["test"]["accuracy"]
    rename_classes(out, "label", {"open": "a", "closed": "b"})
    assert_refused(bidsdl_command("evaluate", alpha_run.url, out), "matched by name")


@pytest.mark.parametrize("phrase", ["channels", "rate", "length"])
def test_a_store_of_another_shape_is_refused(alpha_run, out, phrase):
    make_store(out, shape=(5 if phrase == "channels" else 6, 64 if phrase == "length" else 128))
    edit_manifest(out, sfreq=100 if phrase == "rate" else 128)
    assert_refused(bidsdl_command("evaluate", alpha_run.url, out), "does not fit", phrase)


def test_a_label_that_starts_with_an_equals_sign_stays_text(tmp_path, out):
    rename_classes(store := make_alpha_store(tmp_path / "store"), "label", {"closed": "=1+1"})
    bidsdl.train(store, out, epochs=5, progress=False)
    for name in ("a.tsv", "a.parquet"):
        assert bidsdl_command("predict", out, store, "-o", tmp_path / name).returncode == 0
    text, table = pd.read_csv(tmp_path / "a.tsv", sep="\t"), pd.read_parquet(tmp_path / "a.parquet")
    assert set(text["label"]) == set(text["prediction"]) == {"open", "'=1+1"}
    assert set(table["prediction"]) == {"open", "=1+1"}
    assert table["row"].tolist() == list(range(300))


def test_embed_gives_the_last_hidden_layer(alpha, alpha_run, s3):
    file = f"{s3.url()}/a.parquet"
    assert bidsdl_command("embed", alpha_run.url, alpha, "-o", file).returncode == 0
    with s3.fs.open(file) as content:
        hidden = pd.read_parquet(content).filter(like="embedding_").to_numpy()
    weights, bias = (each.detach().numpy() for each in alpha_run.model().network.out.parameters())
    expected = 1 / (1 + np.exp((hidden @ weights.T + bias) @ [1, -1]))
    np.testing.assert_allclose(bidsdl.predict(alpha_run, progress=False)["probability_closed"], expected, atol=1e-5)


def test_a_table_replaces_no_other_file(alpha, alpha_run):
    assert_refused(bidsdl_command("predict", alpha_run.url, "-o", f"{alpha}/index.parquet"), "not from predict")
    assert_refused(bidsdl_command("predict", alpha_run.url, "-o", f"{alpha}/a.xlsx"), ".parquet or .tsv")

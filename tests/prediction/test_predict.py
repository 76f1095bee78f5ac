import json

import numpy as np
import pandas as pd
import pytest

import bidsdl
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.stores import make_alpha_store, rename_classes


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
    weights, bias = (p.detach().numpy() for p in alpha_run.model().network.out.parameters())
    expected = 1 / (1 + np.exp((hidden @ weights.T + bias) @ [1, -1]))
    np.testing.assert_allclose(bidsdl.predict(alpha_run, progress=False)["probability_closed"], expected, atol=1e-5)


def test_predict_replaces_no_other_file_and_rejects_other_formats(alpha, alpha_run):
    assert_refused(bidsdl_command("predict", alpha_run.url, "-o", f"{alpha}/index.parquet"), "not from predict")
    assert_refused(bidsdl_command("predict", alpha_run.url, "-o", f"{alpha}/a.xlsx"), ".parquet or .tsv")


def test_predict_and_embed_take_their_splits_from_the_folds_as_evaluate_does(alpha, out):
    run = bidsdl.train(alpha, out, cv=2, epochs=1, patience=1, progress=False)
    folds = json.loads((out / "run.json").read_text())["folds"]
    for split in ("train", "val", "test"):
        table, result = (
            bidsdl.predict(run, split=split, progress=False),
            bidsdl.evaluate(run, split=split, progress=False),
        )
        assert sorted(set(table["subject"])) == [scores["subject"] for scores in result["by_subject"]]
        assert (table["prediction"] == table["label"]).mean() == pytest.approx(result["accuracy"])
    assert set(bidsdl.predict(run, split="val", progress=False)["subject"]) == {*folds[0]["val"], *folds[1]["val"]}
    assert set(bidsdl.embed(run, split="test", fold=1, progress=False)["subject"]) == set(folds[1]["test"])


def test_where_filters_a_store_as_it_does_for_train_and_export(alpha, alpha_run, tmp_path, monkeypatch):
    everything = bidsdl.predict(alpha_run, progress=False)
    expected = everything.query("label == 'closed' and split == 'test'")
    monkeypatch.chdir(tmp_path)
    result = bidsdl_command("predict", alpha_run.url, "--where", "label=closed", "--split", "test", "-o", "a.parquet")
    assert result.stdout == f"Wrote {len(expected)} epochs to {tmp_path / 'a.parquet'}.\n"
    table = pd.read_parquet("a.parquet")
    assert table["row"].tolist() == expected["row"].tolist()
    np.testing.assert_allclose(table["probability_closed"], expected["probability_closed"], atol=1e-5)
    mask = everything["row"].isin([3, 200]).to_numpy()
    assert bidsdl.embed(alpha_run, alpha, where=mask, progress=False)["row"].tolist() == [3, 200]
    assert_refused(bidsdl_command("embed", alpha_run.url, "--where", "age<0", "-o", "b.tsv"), "No epoch in")

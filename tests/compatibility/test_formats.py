"""The stores, run and pipeline file of each released format open, whole. `make_fixtures.py` wrote them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bidsdl
from tests.support.stores import checked_rows

pytestmark = pytest.mark.parametrize("folder", sorted(Path(__file__).parent.glob("format-*")), ids=lambda p: p.name)
formats = pytest.mark.parametrize("format", ["zarr", "webdataset"])


def predictions(folder):
    return pd.DataFrame(**json.loads((folder / "predictions.json").read_text(encoding="utf-8")))


@formats
def test_a_store_opens_whole(folder, format):
    store, epochs = bidsdl.open_store(folder / format), np.load(folder / "epochs.npy")
    assert (store.channels, store.sfreq, store.classes) == (["Fz", "Cz", "O1"], 32, ["open", "closed"])
    np.testing.assert_array_equal(store.read(range(len(store))), epochs, strict=True)
    columns = ["row", "recording", "subject", "label", "split", "onset", "sex", "age"]
    assert store.index[columns].to_numpy().tolist() == predictions(folder)[columns].to_numpy().tolist()
    assert sorted(checked_rows(bidsdl.loader(store, target="row", shuffle=True), epochs)) == list(range(len(epochs)))
    assert bidsdl.verify(store, progress=False) == []


@formats
def test_a_store_can_be_reported_and_trained_on(folder, format, tmp_path):
    assert "Simulated" in Path(bidsdl.report(folder / format, tmp_path / "store.html")).read_text(encoding="utf-8")
    assert bidsdl.train(folder / format, tmp_path / "run", epochs=1, progress=False).classes == ["open", "closed"]


def test_a_run_predicts_what_it_did(folder):
    now, then = bidsdl.predict(folder / "run", folder / "zarr", progress=False), predictions(folder)
    np.testing.assert_allclose(now["probability_closed"], then["probability_closed"], atol=1e-4)
    test = then[then["split"] == "test"]
    accuracy = bidsdl.evaluate(folder / "run", folder / "webdataset", progress=False)["accuracy"]
    assert accuracy == pytest.approx((test["prediction"] == test["label"]).mean())


def test_a_pipeline_file_gives_the_epochs_that_it_did(folder, resting, out):
    queries = {"open": "Eyes-open", "closed": "Eyes-closed"}
    store = bidsdl.convert(resting, out, hed=queries, pipeline=folder / "pipeline.yaml", jobs=0, progress=False)
    rounding = np.finfo(bidsdl.info(folder / "zarr")["dtype"]).eps
    np.testing.assert_allclose(store.read(), np.load(folder / "epochs.npy"), atol=1e-3, rtol=rounding)

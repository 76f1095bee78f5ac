import html
import json
import shutil

import numpy as np
import pytest

import bidsdl
from bidsdl.reporting import encoder_sample
from bidsdl.runs.api import open_run_reader
from bidsdl.stream.sources.opening import open_epochs
from tests.support.browser import column, figure_texts, opened
from tests.support.pretraining import make_cap_store
from tests.support.stores import edit_manifest, make_store, rename_classes

SCRIPT = "<script>alert(1)</script>"
QUICK = {"epochs": 1, "progress": False}


def test_an_encoder_report_has_the_loss_a_map_and_probes(tmp_path, out):
    def without_labels(x, columns):
        columns["label"] = ["rest"] * len(x)

    splits = ("train", "val")
    labelled = make_cap_store(tmp_path / "labelled", splits)
    rename_classes(labelled, "label", {"open": SCRIPT})
    plain = make_cap_store(
        tmp_path / "plain", splits, {"name": SCRIPT}, 1, n_channels=7, sfreq=100, edit=without_labels
    )
    bidsdl.report(bidsdl.pretrain([labelled, plain], out, **QUICK), tmp_path / "report.html")
    loss, embedding_map = figure_texts(tmp_path / "report.html")
    assert "Loss" in loss
    assert all(text in embedding_map for text in ("By store", "By label", "By subject", "<script>"))
    with opened(tmp_path / "report.html") as page:
        assert column(page, "probes", "Store") == ["labelled", "labelled", "plain"]
        targets = ["label", "subject, in another label", "subject, in another half of the recording"]
        assert column(page, "probes", "Target") == targets
        assert column(page, "probes", "Subjects") == ["2 (1)"] * 3
        assert float(column(page, "probes", "Band power")[0].split()[0]) > 80

    shutil.rmtree(plain)
    with pytest.warns(bidsdl.BidsdlWarning, match="only the results that are saved"):
        bidsdl.report(out, tmp_path / "report.html")
    assert len(figure_texts(tmp_path / "report.html")) == 1


def test_the_sample_of_a_large_store_is_bounded_and_prefers_held_out_subjects(out):
    store = open_epochs(make_store(out, subjects=110, each=40, shape=(1, 2)), None)
    index = store.frame(encoder_sample.sample_rows(store, np.arange(len(store))))
    assert index.groupby("subject").size().tolist() == [30] * 40
    assert set(index["split"]) == {"val", "test"}


def test_the_probe_of_labels_holds_out_a_group_of_subjects_together(tmp_path, out):
    url = make_cap_store(tmp_path / "store", ("train", "train", "val"))
    splits = json.loads((tmp_path / "store" / "bidsdl.json").read_text())["splits"]
    edit_manifest(url, splits=splits | {"column": "family", "groups": {"00": "00", "01": "00"}})
    run, store = open_run_reader(bidsdl.pretrain(url, out, **QUICK)), open_epochs(url, None)
    sample = encoder_sample.EncoderSample.from_rows(run, store, "store", np.arange(len(store)))
    assert sample.probes()["label"]["subjects"] == 2


@pytest.mark.filterwarnings("ignore:The run was pre-trained")
def test_the_report_of_a_fine_tuned_run_says_who_was_pre_trained_on(tmp_path, out):
    encoder = bidsdl.pretrain(make_cap_store(tmp_path / "first", ("train", "train")), tmp_path / "encoder", **QUICK)
    store = make_cap_store(tmp_path / "second", ("val", "test", "train"), seed=1)
    bidsdl.train(store, out, from_run=encoder, **QUICK)
    shutil.rmtree(store)
    with pytest.warns(bidsdl.BidsdlWarning, match="no longer at"):
        bidsdl.report(out, tmp_path / "report.html")
    text = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "pre-trained on 1 subject of those scored here" in text

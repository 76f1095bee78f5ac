import shutil

import pytest

import bidsdl
from tests.support.browser import column, opened, sort_by
from tests.support.commands import bidsdl_command
from tests.support.stores import edit_manifest, make_alpha_store, rename_classes

SCRIPT = "<script>alert(1)</script>"


def test_a_run_report_has_curves_scores_and_explanations_and_escapes_text(tmp_path, out):
    store = make_alpha_store(tmp_path / "store", subjects=4)
    rename_classes(store, "label", {"open": SCRIPT})
    rename_classes(store, "subject", {"003": SCRIPT})
    edit_manifest(store, source={"name": SCRIPT})
    run = bidsdl.train(store, out, cv="subject", epochs=4, progress=False)
    assert bidsdl_command("report", out, "-o", tmp_path / "report.html").returncode == 0
    with opened(tmp_path / "report.html") as page:
        assert page.locator("img").count() == 7
        assert SCRIPT in page.locator("header").inner_text()
        assert column(page, "scores", "Method")[:4] == ["covariance-net", "chance", "band power", "tangent space"]
        assert column(page, "scores", "Accuracy")[0].startswith(f"{100 * run.scores['test']['accuracy']:.1f} % [")
        ascending = sort_by(page, "subjects", "Subject")
        assert set(ascending) == {"000", "001", "002", SCRIPT}
        assert sort_by(page, "subjects", "Subject") == ascending[::-1]


def test_a_run_whose_store_is_gone_is_reported_from_its_saved_scores(tmp_path, out):
    bidsdl.train(make_alpha_store(tmp_path / "store"), out, epochs=2, progress=False)
    shutil.rmtree(tmp_path / "store")
    with pytest.warns(bidsdl.BidsdlWarning, match="no longer at"):
        bidsdl.report(out, tmp_path / "report.html")
    with opened(tmp_path / "report.html") as page:
        assert column(page, "splits", "Epochs") == ["180", "90", "30"]
        assert page.locator("img").count() == 1

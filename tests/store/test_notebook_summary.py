import numpy as np

import bidsdl
from tests.support.html import table_rows
from tests.support.stores import store_from_arrays


def test_a_notebook_shows_what_a_store_holds(alpha):
    rows = table_rows(bidsdl.open_store(alpha)._repr_html_())
    assert rows["Epochs"] == ["300 of 6 channels × 128 samples (1 s at 128 Hz)"]
    assert rows["Labels"] == ["open 200, closed 100"]
    assert rows["Splits"] == ["train 180 (6 subjects), val 90 (3 subjects), test 30 (1 subject)"]
    assert rows["Channels"] == ["E0, E1, E2, E3, E4, E5"]
    assert "age" in rows["Index columns"][0]


def test_labels_and_paths_stay_text_in_a_notebook(tmp_path):
    label = "<img src=x> & $x$"
    store_from_arrays(tmp_path / "a<b>", np.ones((2, 1, 8)), {"subject": ["1", "1"], "label": [label] * 2})
    html = bidsdl.open_store(tmp_path / "a<b>")._repr_html_()
    assert table_rows(html)["Labels"] == [f"{label} 2"]
    assert "a&lt;b&gt;" in html

"""Codes are classified, or at least not regressed in silence."""

import warnings

import pytest

import bidsdl
from tests.support.datasets import FAST, Bids


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    ds = Bids(tmp_path_factory.mktemp("codes") / "ds")
    rows = [(2 * i, 2, (0, 2, 8)[i % 3], 1 + i % 4) for i in range(12)]
    ds.add(rows, columns=("onset", "duration", "stage", "answer"), seconds=24, data=True)
    return bidsdl.convert(ds, ds.root.with_name("store"), label="stage", tmin=0, tmax=2, **FAST)


@pytest.mark.parametrize(
    ("target", "task", "classes", "warns"),
    [
        ("stage", None, ["0", "2", "8"], False),
        ("stage", "regress", None, False),
        ("answer", None, None, True),
        ("answer", "regress", None, False),
    ],
)
def test_few_whole_numbers_are_regressed_only_on_request_or_with_a_warning(store, out, target, task, classes, warns):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run = bidsdl.train(store, out, target=target, task=task, epochs=1, progress=False)
    assert run.classes == classes
    assert any("its only values are 1, 2, 3, 4" in str(each.message) for each in caught) == warns

"""The preset `sleep` gives one epoch for each 30 s that were scored, under the name of its stage."""

import numpy as np
import pytest

import bidsdl
from bidsdl import BidsdlWarning
from tests.support.datasets import Bids, eeg, tsv
from tests.support.plain_epochs import continuous

PSG = ["F3", "C3", "C4", "O1", "A1", "A2"]
OPTIONS = {"pipeline": "sleep", "jobs": 0, "progress": False}
LEVELS = {"1": "Wake", "2": "REM", "3": "N1", "4": "N2", "5": "N3", "7": "Artefact"}
COLUMNS = ("onset", "duration", "staging")


@pytest.fixture
def night(tmp_path):
    return Bids(tmp_path / "ds", sidecar=None)


def epochs(dataset, **options):
    table = bidsdl.select(dataset, pipeline="sleep", **options)
    return [(row.label, row.onset + 30 * i) for row in table.itertuples() for i in range(row.epochs)]


def test_stages_in_a_table_of_another_acquisition_label_the_epochs(night, out):
    x, stem = eeg(300, names=PSG), "sub-01_task-sleep"
    night.add([(70, 0, "Arousal")], stem=stem, data=x, names=PSG, columns=("onset", "duration", "trial_type"))
    scores = [(30 * i, 0, code) for i, code in enumerate([1, 3, 4, 4, 7, 5, 2])]
    night.write(f"sub-01/eeg/{stem}_acq-scoring_events.tsv", tsv(scores, COLUMNS))
    night.write(f"sub-01/eeg/{stem}_acq-scoring_events.json", {"staging": {"Levels": LEVELS}})
    store = bidsdl.convert(night, out, skip=["baseline", "filter"], **OPTIONS)
    assert store.classes == ["W", "N1", "N2", "N3", "REM"]
    assert store.index["label"].tolist() == ["W", "N1", "N2", "N2", "N3", "REM"]
    expected = np.delete((x - x[-2:].mean(0))[:, : 210 * 128], np.s_[120 * 128 : 150 * 128], 1)
    np.testing.assert_allclose(continuous(store), expected, atol=1e-3)


def test_long_stages_are_tiled_and_a_stage_may_be_absent(night):
    rows = [(0, 60, "Sleep stage W"), (60, 90, "Sleep stage 2"), (150, 30, "Sleep stage ?"), (180, 30, "Sleep stage R")]
    night.add(rows, stem="sub-01_task-sleep", seconds=300, columns=("onset", "duration", "trial_type"))
    assert epochs(night) == [("W", 0), ("W", 30), ("N2", 60), ("N2", 90), ("N2", 120), ("REM", 180)]


@pytest.mark.parametrize("options", [{}, {"label": "stage"}])
def test_codes_without_a_meaning_are_the_labels_and_last_one_period(night, options):
    codes = [0, 1, 1, 2, 2, None, 3, 3]
    rows = [(30 * i, 0, 9, code) for i, code in enumerate(codes)] + [(40, 0, None, None)]
    night.add(rows, stem="sub-01_task-sleep", seconds=400, columns=("onset", "duration", "stage_ai", "stage"))
    assert epochs(night, **options) == [(str(code), 30 * i) for i, code in enumerate(codes) if code is not None]


def test_without_stages_the_label_is_the_task(night):
    with pytest.warns(BidsdlWarning, match="No sleep stages were found"):
        assert epochs(night.add(stem="sub-01_task-nap", seconds=70)) == [("nap", 0), ("nap", 30)]


@pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
def test_a_cap_without_mastoids_keeps_its_reference_and_the_store_grows_by_a_stage(night, out):
    night.write("events.json", {"staging": {"Levels": LEVELS}})
    x = eeg(60, names=PSG[:4])
    for subject, codes in (("01", (1, 4)), ("02", (5, 2))):
        rows = [(30 * i, 30, code) for i, code in enumerate(codes)]
        night.add(rows, stem=f"sub-{subject}_task-sleep", data=x, names=PSG[:4], columns=COLUMNS)
        store = bidsdl.convert(night, out, skip=["baseline", "filter"], **OPTIONS)
    assert store.index["label"].tolist() == ["W", "N2", "N3", "REM"]
    np.testing.assert_allclose(continuous(store, "02"), x, atol=1e-3)


def test_a_night_without_sleep_is_still_labeled_by_its_stage(night):
    night.write("events.json", {"staging": {"HED": {"0": "Awake"}}})
    assert epochs(night.add([(0, 30, 0)], stem="sub-01_task-sleep", columns=COLUMNS)) == [("W", 0)]

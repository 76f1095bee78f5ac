"""Codes that a dataset tells apart stay apart, and each column reaches the index with the right type."""

import pytest

import bidsdl
from bidsdl import BidsdlWarning
from tests.support.datasets import FAST, Bids, tsv

CODES = ["1.1", "1.10", "010", "10", "1,2", "1,20"]
COLUMNS = {
    "code": CODES,
    "stage_hum": [0, 2, 8, 2, 0, 8],
    "funded": ["0.0", "1.0"] * 3,
    "trial": [1, 2, 3, 4, 5, 6],
    "group_size": [2, 3] * 3,
    "response_time": ["0.5", "0.50", "NA", 1, 2, 3],
    "angle": ["-0.0", "0.0", 1.5, 2, 3, 4],
    "Duration": [1000] * 6,
}


def onsets(ds, **selection):
    return bidsdl.select(ds, tmin=0, tmax=1, **selection)["event_onset"].tolist()


@pytest.fixture(scope="module")
def coded(tmp_path_factory):
    ds = Bids(tmp_path_factory.mktemp("coded") / "ds", {"Duration": {"Units": "ms"}})
    rows = [(2 + 2 * i, 1.5, *cells) for i, cells in enumerate(zip(*COLUMNS.values(), strict=True))]
    ds.add(rows, columns=("onset", "duration", *COLUMNS), seconds=16, data=True)
    ds.write("participants.tsv", tsv([("sub-01", 28, 2, 1)], ("participant_id", "MMSE", "education", "group")))
    levels = {"MMSE": {">24": "normal", "19 - 23": "mild"}, "education": {"1": "school", "2": "degree"}}
    ds.write("participants.json", {name: {"Levels": each} for name, each in levels.items()})
    return ds


@pytest.fixture(scope="module")
def store(coded):
    return bidsdl.convert(coded, coded.root.with_name("store"), label="code", tmin=0, tmax=1, **FAST)


@pytest.mark.parametrize("code", CODES)
def test_a_condition_picks_only_the_code_that_it_spells(coded, store, code):
    assert onsets(coded, where=f"code={code}") == [2 + 2 * CODES.index(code)]
    assert len(onsets(coded, where=f"code!={code}")) == 5
    assert bidsdl.EpochDataset(store, where=f"code={code}").index["label"].tolist() == [code]


def test_a_measurement_matches_in_any_spelling(coded):
    assert onsets(coded, where="response_time=0.5") == onsets(coded, where="angle=0") == [2, 4]
    assert onsets(coded, where="response_time=n/a") == [6]


def test_the_index_keeps_codes_apart_even_if_only_one_is_selected(coded, store, out):
    assert store.index["code"].tolist() == CODES
    assert bidsdl.convert(coded, out, where="code=1.10", tmin=0, tmax=1, **FAST).index["code"].tolist() == ["1.10"]


def test_codes_have_classes_and_measurements_have_none(store):
    classes = {name: store.classes_of(name) for name in [*list(COLUMNS)[1:], "MMSE", "education", "group"]}
    assert {name: each for name, each in classes.items() if each} == {
        "stage_hum": ["0", "2", "8"],
        "funded": ["0", "1"],
        "education": ["2"],
        "group": ["1"],
    }
    assert store.index[["funded", "MMSE"]].iloc[1].tolist() == [1, 28]
    assert bidsdl.EpochDataset(store, target="stage_hum").arrays()[1].tolist() == [0, 1, 2, 1, 0, 2]
    assert bidsdl.verify(store, progress=False) == []


def test_the_units_of_a_twin_column_do_not_apply_to_the_bids_column(coded, store):
    assert set(bidsdl.select(coded, where="Duration=1000")["duration"]) == {1.5}
    assert store.index[["duration", "Duration"]].iloc[0].tolist() == [1.5, 1000]


@pytest.mark.parametrize(("first", "second"), [("1.1", "1.10"), ("10", "010")])
def test_an_unlisted_code_does_not_take_the_hed_of_an_equal_number(tagged, first, second):
    assert onsets(tagged([(10, 1, first), (20, 1, second)], {first: "Red"}), hed="Red") == [10]


def test_a_sidecar_can_tell_an_integer_from_the_same_with_a_point(tagged):
    ds = tagged([(10, 1, "1"), (20, 1, "1.0")], {"1": "Red", "1.0": "Blue"})
    assert onsets(ds, hed="Blue") == onsets(ds, where="value=1.0") == [20]


def test_spellings_in_different_tables_are_codes_with_a_warning_unless_the_column_has_units(ds):
    for subject, cell in (("01", "1.1"), ("02", "1.10")):
        ds.add([(10 * int(subject), 1, cell)], stem=f"sub-{subject}_task-rest", columns=("onset", "duration", "soa"))
    with pytest.warns(BidsdlWarning, match="soa has 1.1 and 1.10 in different tables"):
        assert onsets(ds, where="soa=1.1") == [10]
    ds.write("events.json", {"soa": {"Units": "s"}})
    assert onsets(ds, where="soa=1.1") == [10, 20]


def test_a_table_with_decimal_commas_has_the_same_numbers_as_one_with_points(ds):
    ds.add([(10, 1, "1.5")]).add([(20, 1, "1,5")], stem="sub-02_task-rest")
    assert onsets(ds, where="value=1.5") == [10, 20]

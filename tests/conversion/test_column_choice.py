"""A store has the participant columns that were chosen, and keeps that choice when it grows."""

import shutil

import pytest

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from tests.compatibility import growing
from tests.compatibility.test_growing import RELEASED
from tests.support.conversions import quick
from tests.support.datasets import Bids, add_subject, resting_dataset, tsv

ALWAYS = {"row", "recording", "subject", "session", "task", "run", "label", "segment", "epoch", "onset", "split"}
ALWAYS |= {"event_onset", "duration", "value", "peak_amplitude", "cleaned_fraction", "checksum"}


def participant_columns(store):
    return set(store.index) - ALWAYS


def add_tables(ds):
    scan = ("eeg/sub-01_task-rest_eeg.vhdr", "12:30:00", "good")
    ds.write("sub-01/sub-01_scans.tsv", tsv([scan], ("filename", "acq_time", "quality")))
    rows = [("sub-01", 7, "19-May-2021 11:56"), ("sub-02", 8, "2021-05-20")]
    ds.write("phenotype/mood.tsv", tsv(rows, ("participant_id", "mood", "seen")))
    return ds


@pytest.fixture
def study(tmp_path):
    return add_tables(resting_dataset(tmp_path / "study", subjects=1))


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        (None, {"sex", "age", "quality", "mood"}),
        ("none", set()),
        (["AGE", "mood"], {"age", "mood"}),
        (["all", "acq_time"], {"sex", "age", "quality", "mood", "acq_time"}),
    ],
)
def test_a_store_keeps_its_choice_when_it_grows(study, out, choice, expected):
    assert participant_columns(quick(study, out, participant_columns=choice)) == expected
    add_subject(study, 2)
    grown = quick(study, out)
    assert (participant_columns(grown), len(grown)) == (expected, 18)
    if "mood" in expected:
        assert grown.index["mood"].tolist() == [7] * 9 + [8] * 9


def test_a_new_choice_replaces_the_old_one(study, out):
    quick(study, out)
    quick(study, out, participant_columns="sex")
    assert participant_columns(quick(study, out)) == {"sex"}


def test_a_column_that_only_selects_stays_out_of_the_index(study, out):
    assert participant_columns(quick(study, out, where="acq_time=12:30:00")) == {"sex", "age", "quality", "mood"}


@pytest.mark.parametrize(("name", "expected"), [("no-participant-columns", set()), ("zarr", {"sex", "age"})])
def test_a_released_store_keeps_the_columns_of_its_index_until_others_are_requested(tmp_path, name, expected):
    folder = shutil.copytree(RELEASED, tmp_path / "released")
    growing.fix_times(folder / "dataset")
    ds = add_tables(Bids(folder / "dataset"))
    growing.add_subject(ds, 3)
    grown = bidsdl.convert(ds, folder / name, **growing.OPTIONS)
    assert (participant_columns(grown), grown.index["subject"].nunique()) == (expected, 3)
    widened = bidsdl.convert(ds, folder / name, participant_columns="all", **growing.OPTIONS)
    assert participant_columns(widened) == {"sex", "age", "quality", "mood"}


def test_a_broken_table_stops_a_conversion_only_if_its_columns_are_requested_or_stored(study, tmp_path, out):
    quick(study, out)
    study.write("phenotype/mood.tsv", "A binary\0file")
    with pytest.warns(BidsdlWarning, match="mood.tsv is not text"):
        assert participant_columns(quick(study, tmp_path / "new")) == {"sex", "age", "quality"}
    with pytest.raises(BidsdlError, match=r"mood\.tsv is not text"):
        quick(study, tmp_path / "named", participant_columns="mood")
    with pytest.raises(BidsdlError, match="the store would lose mood"):
        quick(study, out)


def test_a_column_stays_a_measurement_or_classes_when_the_store_grows(study, out):
    rows = [("sub-01", 0, 1), ("sub-02", 1, 1), ("sub-03", 2, 0)]
    study.write("phenotype/mood.tsv", tsv(rows, ("participant_id", "flag", "count")))
    add_subject(study, 2)
    quick(study, out)
    add_subject(study, 3)
    grown = quick(study, out)
    assert (grown.classes_of("flag"), grown.classes_of("count")) == (["0", "1", "2"], None)

"""An events table of another acquisition, such as a sleep scoring, serves the recording that it belongs to."""

import pytest

import bidsdl
from bidsdl.bids.dataset import open_dataset
from tests.support.datasets import tsv

STEM = "sub-01_task-sleep"
STAGES = [(0, 0, "W"), (30, 0, "N1"), (60, 0, "N2")]


def add(ds, entities="", events=None, signal=True, **options):
    ds.add(events, stem=f"{STEM}{entities}", **{"seconds": 90} | options)
    if signal:
        ds.write(f"sub-01/eeg/{STEM}{entities}_eeg.edf", "")


def score(ds, entities="_acq-scoring", rows=STAGES, column="stage"):
    ds.write(f"sub-01/eeg/{STEM}{entities}_events.tsv", tsv(rows, ("onset", "duration", column)))


def served(ds):
    return {each.name.removeprefix(STEM): list(each.other_events) for each in open_dataset(ds).recordings}


def segments(ds, **selection):
    table = bidsdl.select(ds, set="epochs.trim=0", **selection)
    return list(table[["label", "onset", "duration"]].itertuples(index=False, name=None))


@pytest.mark.parametrize("signal", [True, False])
def test_a_scoring_is_no_recording_and_neither_table_ends_the_events_of_the_other(ds, signal, caplog):
    add(ds, events=[(10, 0, "closed"), (70, 0, "open")], signal=signal)
    score(ds)
    assert served(ds) == {"_eeg": ["acq-scoring"]}
    assert segments(ds, label="stage") == [("W", 0, 30), ("N1", 30, 30), ("N2", 60, 30)]
    assert caplog.text.count("The events table of acq-scoring has no signal file, so it was added") == 1
    assert segments(ds, hed="Eyes-closed") == [("Eyes-closed", 10, 60)]


def test_the_table_has_its_own_sidecar(ds):
    add(ds, events=[(10, 5, "closed")])
    score(ds, rows=[(0, 30_000, "W"), (30_000, 30_000, "N1")])
    milliseconds = {"onset": {"Units": "ms"}, "duration": {"Units": "ms"}}
    ds.write("task-sleep_acq-scoring_events.json", {"stage": {"HED": {"N1": "Asleep"}}} | milliseconds)
    assert segments(ds, hed=["Eyes-closed", "Asleep"]) == [("Eyes-closed", 10, 5), ("Asleep", 30, 30)]


def test_a_column_that_two_tables_have_stays_two_columns(ds, tmp_path):
    add(ds, events=[(10, 5, "1")])
    ds.write("events.json", {"value": {"HED": {"1": "Eyes-closed"}}})
    score(ds, rows=[(30, 30, "1")], column="value")
    ds.write("acq-scoring_events.json", {"value": {"HED": {"1": "Asleep"}}})
    assert segments(ds, label="value") == [("1", 10, 5)]
    assert segments(ds, label="value_scoring") == [("1", 30, 30)]
    assert segments(ds, hed=["Eyes-closed", "Asleep"]) == [("Eyes-closed", 10, 5), ("Asleep", 30, 30)]
    annotation = ds.write("code/mine.json", {"value_scoring": {"HED": {"1": "Drowsy"}}})
    assert segments(ds, hed="Drowsy", annotate=annotation) == [("Drowsy", 30, 30)]


def test_two_scorers_are_never_mixed(ds):
    add(ds, "_acq-PSG")
    score(ds, "_acq-scoring1")
    score(ds, "_acq-scoring2", [(0, 90, "REM")])
    assert segments(ds, label="stage_scoring2") == [("REM", 0, 90)]
    assert len(segments(ds, label="stage_scoring1")) == 3


def test_a_table_that_names_an_acquisition_serves_only_that_one(ds):
    for name in ("PSG", "ear"):
        add(ds, f"_acq-{name}")
        score(ds, f"_acq-{name}Scoring")
    assert served(ds) == {"_acq-PSG_eeg": ["acq-PSGScoring"], "_acq-ear_eeg": ["acq-earScoring"]}
    ds.write("sub-02/eeg/sub-02_task-sleep_acq-ear_eeg.edf", "")
    for path in ds.root.glob("sub-01/eeg/*acq-ear_*"):
        path.unlink()
    assert served(ds)["_acq-PSG_eeg"] == ["acq-PSGScoring"]


@pytest.mark.parametrize(("seconds", "expected"), [(90, ["acq-scoring"]), (120, []), (None, [])])
def test_a_table_serves_several_recordings_only_if_they_are_equally_long(ds, caplog, seconds, expected):
    add(ds, "_acq-PSG")
    add(ds, "_acq-ear", seconds=seconds)
    score(ds)
    assert served(ds) == {"_acq-PSG_eeg": expected, "_acq-ear_eeg": expected}
    assert ("Not using 1 events table" in caplog.text) == (not expected)


@pytest.mark.parametrize(
    ("recording", "table"),
    [
        ("_run-1", "_acq-scoring_run-2"),
        ("_run-1", "_acq-scoring"),
        ("_acq-night1", "_acq-night2"),
        ("_run-1", "_run-2"),
    ],
)
def test_a_table_of_another_time_serves_nothing(ds, recording, table):
    add(ds, recording)
    score(ds, table)
    assert served(ds) == {f"{recording}_eeg": []}


def test_the_table_of_a_missing_acquisition_serves_nothing(ds, caplog):
    add(ds, "_acq-pre", events=[(10, 20, "open")])
    score(ds, "_acq-post", [(40, 20, "closed")], column="value")
    assert segments(ds, label="value") == [("open", 10, 20)]
    assert "taken to be that of a missing recording" in caplog.text
    ds.write("sub-02/eeg/sub-02_task-sleep_acq-post_eeg.edf", "")
    assert served(ds)["_acq-pre_eeg"] == []


def test_a_bad_segment_in_the_table_drops_epochs(ds):
    add(ds)
    score(ds, "_desc-artifacts", [(10, 2, "BAD_muscle")], column="trial_type")
    assert bidsdl.select(ds, set="epochs.trim=0")["epochs"].sum() == 44

"""Converting into an existing store."""

import glob
import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import webdataset
import zarr

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.bids.signals.signal_file import SignalFile
from bidsdl.fs.location import Location
from bidsdl.store import writer
from tests.support.conversions import assert_same, quick, scratch, snapshot
from tests.support.datasets import CAP, add_subject, resting_dataset, tsv

both_formats = pytest.mark.parametrize("format", ["zarr", "webdataset"])


@pytest.fixture(autouse=True)
def shards_of_eight(monkeypatch):
    monkeypatch.setattr(writer, "SHARD_BYTES", 8 * 24 * 256 * 4)


@pytest.fixture
def ds(tmp_path):
    return resting_dataset(tmp_path / "ds")


@pytest.fixture
def read(monkeypatch):
    """The subjects whose signals have been read."""
    subjects, original = [], SignalFile.read
    monkeypatch.setattr(
        SignalFile, "read", lambda file, rows: subjects.append(file.path.name[4:6]) or original(file, rows)
    )
    return subjects


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def tar_rows(out):
    return [
        each["json"]
        for each in webdataset.WebDataset(sorted(glob.glob(f"{out}/shards/*")), shardshuffle=False).decode()
    ]


@both_formats
def test_a_second_run_reads_no_signal_and_changes_nothing(ds, out, read, format, caplog):
    quick(ds, out, format=format)
    before = snapshot(out)
    quick(ds, out, format=format)
    assert read == ["01", "02", "03"]
    assert snapshot(out) == before
    assert "up to date" in caplog.text


@both_formats
def test_a_new_subject_is_appended(ds, out, read, format):
    old = quick(ds, out, format=format)
    epochs, before = old.read(), snapshot(out)
    # It sorts first, and brings a new label and a new column.
    ds.add(
        [(0, None, "blink", "x")],
        stem="sub-00_task-rest",
        columns=("onset", "duration", "value", "more"),
        seconds=30,
        data=True,
    )
    with pytest.warns(BidsdlWarning, match="does not list"):
        new = quick(ds, out, format=format)
    assert read[3:] == ["00"]
    assert (len(new), new.classes) == (27 + 12, ["closed", "open", "blink"])
    assert new.classes_of("subject") == ["01", "02", "03", "00"]
    pd.testing.assert_frame_equal(new.index[:27][old.index.columns], old.index)
    full = sorted(name for name in before if re.search(r"/c/|\.tar", name))[:3]
    assert [snapshot(out)[name] for name in full] == [before[name] for name in full]
    np.testing.assert_array_equal(new.read()[:27], epochs)
    assert bidsdl.verify(out, progress=False) == scratch(out) == []
    if format == "zarr":
        np.testing.assert_array_equal(zarr.open_array(out / "data.zarr/x", mode="r")[:], new.read())


def test_a_store_that_is_open_stays_readable_while_it_grows(ds, tmp_path, out):
    def stream(store):
        return np.array([x.numpy() for x, _ in bidsdl.EpochStream(store, normalize="recording")])

    opened, expected = quick(ds, out), stream(quick(ds, tmp_path / "same"))
    add_subject(ds, 4)
    quick(ds, out)
    np.testing.assert_array_equal(stream(opened), expected)


def test_a_store_keeps_its_channels_when_recordings_with_another_cap_are_added(ds, out):
    options = {"pipeline": "own-channels"}
    channels = quick(ds, out, **options).channels
    for number in range(4, 9):
        ds.add([(0, None, "open")], stem=f"sub-0{number}_task-rest", seconds=12, data=True, names=[*CAP[1:], "PO3"])
    grown = quick(ds, out, **options)
    assert grown.channels == channels
    assert grown.index["subject"].nunique() == 8


@both_formats
def test_a_corrected_participants_table_updates_the_index_without_overwrite(ds, out, read, format):
    old = quick(ds, out, format=format)
    edit(ds.root / "participants.tsv", "sub-01\tM\t21", "sub-01\tF\t71")
    new = quick(ds, out, format=format)
    assert len(read) == 3
    assert new.index["age"].tolist() == [71] * 9 + [22] * 9 + [23] * 9
    assert new.index["split"].equals(old.index["split"])
    assert bidsdl.verify(out, progress=False) == []
    if format == "webdataset":
        assert [row["age"] for row in tar_rows(out)] == new.index["age"].tolist()


def test_values_that_are_removed_or_added_reach_the_tar_files(ds, out):
    quick(ds, out, format="webdataset")
    for old, new, age in (("\t21", "\tn/a", None), ("\tn/a", "\t31", 31)):
        edit(ds.root / "participants.tsv", old, new)
        quick(ds, out, format="webdataset")
        assert [row.get("age") for row in tar_rows(out)] == [age] * 9 + [22] * 9 + [23] * 9


def test_a_table_of_splits_cannot_move_a_stored_subject(ds, tmp_path, out):
    table = tmp_path / "splits.tsv"
    table.write_text(tsv([("sub-01", "train"), ("sub-02", "train"), ("sub-03", "test")], ("participant_id", "split")))
    quick(ds, out, splits=table)
    before = snapshot(out)
    edit(table, "sub-02\ttrain", "sub-02\ttest")
    with pytest.raises(BidsdlError, match="splits would move 02 to another split"):
        quick(ds, out, splits=table)
    assert snapshot(out) == before


def test_rows_that_outgrow_their_records_need_overwrite(ds, out, read):
    quick(ds, out, format="webdataset")
    ds.write("participants.tsv", tsv([(f"sub-0{i}", "word " * 400) for i in (1, 2, 3)], ("participant_id", "notes")))
    with pytest.raises(BidsdlError, match="overwrite=True"):
        quick(ds, out, format="webdataset")
    quick(ds, out, format="webdataset", overwrite=True)
    assert len(read) == 3
    assert tar_rows(out)[0]["notes"].startswith("word")


def test_a_recording_that_failed_is_tried_again(ds, tmp_path, out, read):
    signal = ds.path("sub-02_task-rest_eeg.eeg").rename(tmp_path / "away")
    with pytest.warns(BidsdlWarning, match="1 recording failed"):
        assert len(quick(ds, out)) == 18
    signal.rename(ds.root / "sub-02/eeg/sub-02_task-rest_eeg.eeg")
    store = quick(ds, out)
    assert read == ["01", "03", "02"]
    assert store.index["subject"].unique().tolist() == ["01", "03", "02"]
    assert {outcome["status"] for outcome in bidsdl.info(store)["recordings"]} == {"converted"}


# For each change: a function that makes it and returns any new options, a phrase of the error, and the number of
# recordings that have to be converted again.
CHANGES = {
    "query": (lambda ds: {"where": "value=open"}, "where was absent, and is now value=open", None),
    "pipeline": (lambda ds: {"set": "filter.lowpass=30"}, "filter.lowpass was 25.0, and is now 30.0", 3),
    "step": (lambda ds: {"skip": ["bad_channels", "asr", "reference"]}, "reference was present", 3),
    "format": (lambda ds: {"format": "webdataset"}, "format was zarr", 0),
    "splits": (lambda ds: {"split_seed": 5}, "with the seed 0", 0),
    "events": (lambda ds: edit(ds.path("02_task-rest_events.tsv"), "14", "12"), "events or labels: sub-02", 1),
    "channels": (
        lambda ds: edit(ds.path("02_task-rest_channels.tsv"), "Fz\tEEG\tgood", "Fz\tEEG\tbad"),
        "channel table: sub-02",
        1,
    ),
    "eeg.json": (
        lambda ds: edit(ds.path("02_task-rest_eeg.json"), "{", '{"EEGReference": "Cz", '),
        "EEG sidecar or channel table: sub-02",
        1,
    ),
    "signal": (lambda ds: os.utime(ds.path("02_task-rest_eeg.eeg"), (0, 0)), "signal file: sub-02", 1),
    "subject": (lambda ds: shutil.rmtree(ds.root / "sub-01"), "no longer selected: sub-01", 0),
    "emptied": (lambda ds: ds.path("01_task-rest_eeg.eeg").write_bytes(b"") or None, "no longer be read: sub-01", 0),
}


@pytest.mark.filterwarnings("ignore:1 recording failed")
@pytest.mark.parametrize("what", CHANGES)
def test_a_change_is_reported_and_overwrite_converts_only_affected_recordings(ds, tmp_path, out, read, what):
    change, phrase, redone = CHANGES[what]
    quick(ds, out)
    (out / "notes.txt").write_text("mine")
    before, options = snapshot(out), change(ds) or {}
    with pytest.raises(BidsdlError, match=f"(?s){re.escape(phrase)}.*overwrite=True"):
        quick(ds, out, **options)
    assert snapshot(out) == before
    replaced = quick(ds, out, overwrite=True, **options)
    assert redone is None or len(read) == 3 + redone
    assert_same(replaced, quick(ds, tmp_path / "fresh", **options))
    assert set(snapshot(out)) == {"notes.txt", *snapshot(tmp_path / "fresh")}


@pytest.mark.parametrize(("name", "redone"), [("data.zarr/x/c/3/0/0", 1), ("index.parquet", 3), ("bidsdl.json", 3)])
def test_overwrite_repairs_a_corrupted_store(ds, tmp_path, out, read, name, redone):
    quick(ds, out)
    (out / name).write_bytes(b"corrupted")
    repaired = quick(ds, out, overwrite=True)
    assert len(read) == 3 + redone
    assert_same(repaired, quick(ds, tmp_path / "fresh"))


def test_a_store_that_has_lost_a_shard_is_not_up_to_date(ds, out):
    quick(ds, out)
    (out / "data.zarr/x/c/1/0/0").unlink()
    with pytest.raises(BidsdlError, match=r"c/1/0/0 is missing.*overwrite=True"):
        quick(ds, out)


def test_an_overwrite_that_fails_leaves_the_old_store(ds, out):
    epochs = quick(ds, out).read()
    with pytest.raises(BidsdlError, match="No epoch is left"):
        quick(ds, out, overwrite=True, set="reject.max_amplitude=0.001")
    np.testing.assert_array_equal(bidsdl.open_store(out).read(), epochs)


class Killed(BaseException):
    pass


@pytest.mark.parametrize(
    ("kind", "format"), [("first", "zarr"), ("growing", "zarr"), ("growing", "webdataset"), ("overwriting", "zarr")]
)
def test_a_crash_before_any_write_or_delete_leaves_a_complete_store_or_none(tmp_path, monkeypatch, kind, format):
    ds, start = resting_dataset(tmp_path / "ds", subjects=1), tmp_path / "start"
    start.mkdir()
    options = {"format": format, "overwrite": kind == "overwriting"}
    complete = [] if kind == "first" else [quick(ds, start, format=format)]
    add_subject(ds, 2)
    edit(ds.root / "participants.tsv", "\t21", "\t71")
    complete.append(quick(ds, shutil.copytree(start, tmp_path / "undisturbed"), **options))
    allowed = [np.inf]

    def crashing(original):
        def call(*arguments):
            allowed[0] -= 1
            if allowed[0] < 0:
                raise Killed
            return original(*arguments)

        return call

    monkeypatch.setattr(Location, "write", crashing(Location.write))
    monkeypatch.setattr(Location, "delete", crashing(Location.delete))
    # The lease that a killed process leaves behind is tested with real processes, in test_failures.py.
    for moment in range(100):
        out, allowed[0] = shutil.copytree(start, tmp_path / str(moment)), moment
        try:
            quick(ds, out, **options)
            break
        except Killed:
            allowed[0] = np.inf
            shutil.rmtree(out / "bidsdl-scratch/leases", ignore_errors=True)
        if kind == "growing" or (out / "bidsdl.json").exists():
            left = bidsdl.open_store(out)
            assert_same(left, next(store for store in complete if len(store) == len(left)))
        assert_same(quick(ds, out, **options), complete[-1])
        assert bidsdl.verify(out, progress=False) == scratch(out) == []
    assert 12 < moment < 99


def test_an_interrupted_append_is_undone_if_the_new_recording_is_removed(ds, out, monkeypatch):
    quick(ds, out, format="webdataset")
    expected, original = tar_rows(out), Location.write
    add_subject(ds, 4)
    edit(ds.root / "participants.tsv", "\t21", "\t71")

    def write(location, name, content):
        if name == "bidsdl.json":
            raise Killed
        original(location, name, content)

    with monkeypatch.context() as patch:
        patch.setattr(Location, "write", write)
        with pytest.raises(Killed):
            quick(ds, out, format="webdataset")
    assert "has not finished" in bidsdl.verify(out, progress=False)[-1]
    shutil.rmtree(ds.root / "sub-04")
    edit(ds.root / "participants.tsv", "\t71", "\t21")
    quick(ds, out, format="webdataset")
    assert tar_rows(out) == expected
    assert bidsdl.verify(out, progress=False) == []

"""Two signal files never become one recording, and one recording's files never serve another."""

import os
import shutil

import mne
import numpy as np
import pytest

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.bids.dataset import open_dataset
from tests.support.datasets import CAP, FAST, eeg, tsv, write_signal

RAW = FAST | {"pipeline": "own-channels", "skip": ["bad_channels", "asr", "reference", "filter"]}


def touch(ds, *names, folder="sub-01/eeg"):
    for name in names:
        ds.write(f"{folder}/{name}", "{}")


def nearest(ds, ending):
    """Return the name of each recording's nearest sidecar, by the recording's name."""
    return {each.name: (path := each.nearest(ending)) and path.name for each in open_dataset(ds).recordings}


def move(ds, source, target):
    (ds.root / target).parent.mkdir(parents=True, exist_ok=True)
    (ds.root / source).rename(ds.root / target)


@pytest.mark.parametrize(
    ("entity", "column", "labels"),
    [
        ("task", "task", ["eyes-closed", "eyes-open"]),
        ("task", "task", ["eyes", "eyes_closed", "eyes_open"]),
        ("task", "task", ["Rest", "rest"]),
        ("task", "task", ["a+b", "a+c", "a.b", "aß"]),
        ("ses", "session", ["day-1", "day-2", "day_3"]),
        ("run", "run", ["1a", "1b"]),
        ("run", "run", ["01", "1"]),
        ("acq", "acquisition", ["1.1", "1.10"]),
        ("rec", "reconstruction", ["a", "b"]),
        ("desc", "desc", ["clean", "dirty"]),
        ("part", "part", ["1", "2"]),
        ("drug", "drug", ["off", "on"]),
        ("split", "entity_split", ["01", "02"]),
        ("recording", "entity_recording", ["a", "b"]),
    ],
)
def test_labels_that_differ_stay_apart_and_keep_their_own_events(ds, entity, column, labels):
    if len({label.casefold() for label in labels}) < len(labels) and (ds.root / "EVENTS.JSON").exists():
        pytest.skip("this file system ignores letter case")
    for onset, label in enumerate(labels):
        folder = f"sub-01/ses-{label}/eeg" if entity == "ses" else "sub-01/eeg"
        stem = f"{folder}/sub-01_{entity}-{label}"
        ds.write(f"{stem}_eeg.json", {"RecordingDuration": 50, "SamplingFrequency": 128})
        ds.write(f"{stem}_eeg.edf", "")
        ds.write(f"{stem}_events.tsv", tsv([(onset, 20, "open")], ("onset", "duration", "value")))
    table = bidsdl.select(ds, label=column, where="value=open")
    assert dict(zip(table["label"], table["onset"], strict=True)) == {label: i for i, label in enumerate(labels)}
    assert bidsdl.select(ds, label=column, where=f"{column}={labels[-1]}")["label"].tolist() == labels[-1:]


@pytest.mark.parametrize(
    ("path", "entities"),
    [
        ("sub-01/eeg/sub-01_rest_eeg.edf", {"subject": "01"}),
        ("sub-P_1/eeg/sub-P_1_task-a_eeg.edf", {"subject": "P_1", "task": "a"}),
        ("sub-1/eeg/sub-01_Task-a_run2_eeg.EDF", {"subject": "01", "task": "a", "run": "2"}),
        ("sub-16/EEG/sub-16task-a_eeg.set", {"subject": "16", "task": "a"}),
        ("sub-01/ses-pre/eeg/sub-01_task-a_eeg.bdf", {"subject": "01", "session": "pre", "task": "a"}),
        ("sub-01/eeg/sub-01_task-a_proc-clean_raw.fif", {"subject": "01", "task": "a", "proc": "clean"}),
    ],
)
def test_irregular_names_give_the_entities_that_they_mean(ds, path, entities):
    ds.write(path, "")
    (recording,) = open_dataset(ds).recordings
    assert recording.entities == entities
    assert recording.name == path.rpartition("/")[2].rpartition("_")[0] + "_eeg"


@pytest.mark.parametrize("folders", [("ses-pre", "ses-post"), ("day1", "day2")])
def test_one_name_in_two_folders_is_two_recordings_with_their_own_samples_and_events(ds, out, folders):
    signals = {"open": eeg(20, seed=1), "closed": eeg(20, seed=2)}
    for folder, (label, data), onset in zip(folders, signals.items(), (2, 10), strict=True):
        ds.add([(onset, 8, label)], data=data)
        move(ds, "sub-01/eeg", f"sub-01/{folder}/eeg")
    store = bidsdl.convert(ds, out, label="value", tmin=0, tmax=1, **RAW)
    assert set(store.index["recording"]) == {f"sub-01_{folder}_task-rest_eeg" for folder in folders}
    for label, onset in (("open", 2), ("closed", 10)):
        (epoch,) = store.read(store.index["label"] == label)
        assert np.corrcoef(epoch[0], signals[label][0, onset * 128 : (onset + 1) * 128])[0, 1] > 0.999


def test_files_that_agree_in_name_size_and_time_are_not_taken_for_each_other(ds, out):
    signals = [eeg(12, seed=1), eeg(12, seed=2)]
    for session, data in enumerate(signals):
        ds.add(data=data)
        for path in ds.root.glob("sub-01/eeg/*"):
            os.utime(path, (0, 0))
        move(ds, "sub-01/eeg", f"sub-01/ses-{session}/eeg")
    store = bidsdl.convert(ds, out, set="epochs.trim=0", **RAW)
    for session, data in enumerate(signals):
        assert np.corrcoef(store.read(store.index["session"] == str(session))[0, 0], data[0, :256])[0, 1] > 0.999


def test_names_that_the_folders_cannot_tell_apart_are_an_error_that_names_both(ds):
    touch(ds, "sub-01_task-a_eeg.edf", "sub-01_ses-1_task-a_eeg.edf", folder="sub-01/ses-1/eeg")
    touch(ds, "sub-01_task-a_eeg.edf", folder="sub-01/ses-2/eeg")
    with pytest.raises(BidsdlError, match=r"sub-01_ses-1_task-a and .*/sub-01_task-a would both be"):
        open_dataset(ds)


@pytest.mark.parametrize(("folder", "stated"), [("sub-02/ses-1", "sub-02"), ("sub-01/ses-2", "ses-2")])
def test_a_folder_and_a_name_that_disagree_stop_only_that_recording(ds, out, folder, stated):
    ds.add(stem="sub-01_ses-1_task-a", seconds=12, data=True)
    shutil.copytree(ds.root / "sub-01/ses-1", ds.root / folder)
    with pytest.raises(BidsdlError, match=rf"is named for (sub-01|ses-1), but lies in the folder of {stated}"):
        bidsdl.select(ds)
    with pytest.warns(BidsdlWarning, match="1 recording failed"):
        store = bidsdl.convert(ds, out, **RAW)
    assert set(store.index["recording"]) == {"sub-01_ses-1_task-a_eeg"}


def test_one_recording_in_two_formats_is_read_once_and_two_recordings_are_an_error(ds, caplog):
    ds.add(seconds=12, data=True)
    write_signal(ds.path("eeg.json"), "edf", eeg(12), 128, CAP)
    assert len(bidsdl.select(ds)) == 1
    assert "end in eeg.edf and eeg.vhdr have the same name, and only the first is read" in caplog.text
    write_signal(ds.path("eeg.json"), "edf", eeg(20), 128, CAP)
    with pytest.raises(BidsdlError, match=r"eeg.edf lasts 20 s and sub-01_task-rest_eeg.vhdr lasts 12 s"):
        bidsdl.select(ds)
    ds.path("eeg.edf").write_bytes(b"")
    assert open_dataset(ds).recordings[0].signal.suffix == ".vhdr"


@pytest.mark.parametrize("other", ["task-a_run-2", "task-a_acq-b", "task-a_again", "task-A", "task-a_desc-cut"])
def test_the_events_of_one_signal_file_never_serve_another(ds, other):
    if other == "task-A" and (ds.root / "EVENTS.JSON").exists():
        pytest.skip("this file system ignores letter case")
    touch(ds, "sub-01_task-a_eeg.edf", "sub-01_task-a_events.tsv", f"sub-01_{other}_eeg.edf")
    assert nearest(ds, "events.tsv") == {"sub-01_task-a_eeg": "sub-01_task-a_events.tsv", f"sub-01_{other}_eeg": None}


def test_events_that_are_withheld_are_reported(ds, caplog):
    ds.add([(0, 20, "open")], stem="sub-01_task-a").add(stem="sub-01_task-a_run-2")
    touch(ds, "sub-01_task-a_eeg.edf", "sub-01_task-a_run-2_eeg.edf")
    assert bidsdl.select(ds, label="value")["recording"].tolist() == ["sub-01_task-a_eeg"]
    assert "has the very name of another signal file, so it was not used" in caplog.text


def test_events_without_a_split_serve_only_the_first_split(ds):
    touch(ds, "sub-01_task-a_split-01_eeg.edf", "sub-01_task-a_split-02_eeg.edf", "sub-01_task-a_events.tsv")
    assert list(nearest(ds, "events.tsv").values()) == ["sub-01_task-a_events.tsv", None]


def test_the_parts_of_a_fif_file_are_one_recording(ds):
    raw = mne.io.RawArray(np.zeros((8, 100_000)), mne.create_info(8, 1000, "eeg"), verbose="error")
    touch(ds, "sub-01_task-a_events.tsv", "sub-01_task-a_eeg.json")
    raw.save(ds.root / "sub-01/eeg/sub-01_task-a_eeg.fif", split_size="2MB", split_naming="bids", verbose="error")
    assert len(list(ds.root.glob("sub-01/eeg/*.fif"))) > 1
    (recording,) = open_dataset(ds).recordings
    assert (recording.name, recording.signal.name) == ("sub-01_task-a_eeg", "sub-01_task-a_split-01_eeg.fif")
    assert recording.entities == {"subject": "01", "task": "a"}
    assert recording.nearest("events.tsv")


@pytest.mark.parametrize(
    ("signal", "sidecar"),
    [("task-Emotion", "task-emotion"), ("run-01", "run-1"), ("task-rest_raw", "task-rest"), ("run-1", "run-1_space-x")],
)
def test_a_sidecar_in_another_spelling_applies_if_no_recording_has_that_spelling(ds, signal, sidecar):
    touch(ds, f"sub-01_{signal}_eeg.edf", f"sub-01_{sidecar}_events.tsv", f"sub-01_{sidecar}_eeg.json")
    ds.write(f"{sidecar}_events.json", {})
    assert nearest(ds, "events.tsv") == {f"sub-01_{signal}_eeg": f"sub-01_{sidecar}_events.tsv"}
    assert nearest(ds, "events.json") == {f"sub-01_{signal}_eeg": f"{sidecar}_events.json"}


@pytest.mark.parametrize(("first", "second"), [("eyes", "eyes_open"), ("eyes", "eyes-open"), ("Rest", "rest")])
def test_a_top_level_sidecar_stays_with_its_task_if_the_dataset_has_both(ds, first, second):
    touch(ds, f"sub-01_task-{first}_eeg.edf")
    touch(ds, f"sub-02_task-{second}_eeg.edf", folder="sub-02/eeg")
    ds.write(f"task-{first}_eeg.json", {})
    assert list(nearest(ds, "eeg.json").values()) == [f"task-{first}_eeg.json", None]


def test_the_events_of_an_absent_twin_do_not_replace_a_recordings_own(ds, caplog):
    touch(ds, "sub-01_run-01_eeg.edf", "sub-01_run-01_events.tsv", "sub-01_run-1_events.tsv")
    assert nearest(ds, "events.tsv") == {"sub-01_run-01_eeg": "sub-01_run-01_events.tsv"}
    assert "Not using 1 events table" in caplog.text


def test_an_events_table_alone_is_no_recording_beside_signal_files_but_one_with_samples_is(ds, caplog):
    touch(ds, "sub-01_task-a_eeg.edf", "sub-01_task-b_events.tsv", "sub-01_task-c_events.tsv", "sub-01_task-c_eeg.eeg")
    touch(ds, "sub-02_task-a_events.tsv", folder="sub-02/eeg")
    assert list(nearest(ds, "events.tsv")) == ["sub-01_task-a_eeg", "sub-01_task-c_eeg", "sub-02_task-a_eeg"]
    assert "sub-01/eeg/sub-01_task-b_events.tsv" in caplog.text


def test_a_signal_file_in_the_wrong_place_is_named(ds):
    touch(ds, "sub-02_task-a_eeg.edf", folder="sub-02")
    with pytest.raises(BidsdlError, match=r"sub-02/sub-02_task-a_eeg.edf is not named or placed so"):
        open_dataset(ds)
    touch(ds, "sub-01_task-a_eeg.edf", "rest_eeg.edf")
    with pytest.warns(BidsdlWarning, match=r"2 signal files: sub-01/eeg/rest_eeg.edf, sub-02/sub-02_task-a_eeg.edf"):
        open_dataset(ds)


def test_a_link_to_a_folder_above_does_not_repeat_recordings(ds):
    touch(ds, "sub-01_task-a_eeg.edf")
    (ds.root / "sub-01/eeg/up").symlink_to("..")
    assert len(open_dataset(ds).recordings) == 1


def test_a_subject_with_an_underscore_stays_in_a_store_that_grows(ds, out):
    for label in ("P_1", "P_2"):
        ds.add(stem=f"sub-{label}_task-a", seconds=12, data=True)
        move(ds, "sub-P", f"sub-{label}")
        store = bidsdl.convert(ds, out, participant_label=label, **RAW)
    assert store.index["subject"].unique().tolist() == ["P_1", "P_2"]

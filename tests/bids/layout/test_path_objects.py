"""A pybids `BIDSLayout` or MNE-BIDS `BIDSPath` objects in place of a path."""

import shlex

import pandas as pd
import pytest
from bids.layout import BIDSLayout, BIDSLayoutIndexer
from mne_bids import BIDSPath

import bidsdl
from bidsdl import BidsdlError
from tests.support.commands import bidsdl_command
from tests.support.conversions import quick
from tests.support.datasets import resting_dataset

STEMS = ["sub-01_task-a", "sub-01_task-a_run-02", "sub-01_task-b", "sub-02_task-a", "sub-02_task-b_acq-x"]


@pytest.fixture
def several(ds):
    for stem in STEMS:
        ds.add([(0, 20, "open")], stem=stem)
        ds.write(f"{stem[:6]}/eeg/{stem}_eeg.edf", "")
    ds.write("sub-02/sub-02_scans.tsv", "filename\n")
    return ds.root


def stems(dataset):
    return [name.removesuffix("_eeg") for name in bidsdl.select(dataset)["recording"]]


@pytest.mark.parametrize(
    ("entities", "expected"),
    [
        ({}, [0, 1, 2, 3, 4]),
        ({"subject": "02"}, [3, 4]),
        ({"task": "a", "datatype": "eeg"}, [0, 1, 3]),
        ({"run": 2}, [1]),
        ({"acquisition": "x"}, [4]),
        ({"subject": "01", "task": "a", "suffix": "eeg"}, [0, 1]),
        ({"subject": "01", "task": "a", "suffix": "eeg", "extension": ".edf"}, [0]),
    ],
)
def test_a_bids_path_stands_for_the_recordings_that_have_its_entities(several, entities, expected):
    assert sorted(stems(BIDSPath(root=several, **entities))) == sorted(STEMS[i] for i in expected)


def test_a_list_may_hold_sidecars_and_repeats(several):
    paths = BIDSPath(root=several, task="b").match()
    assert {path.suffix for path in paths} > {"eeg"}
    scans = BIDSPath(root=several, subject="02", suffix="scans", extension=".tsv")
    assert stems([*paths, *paths, scans]) == ["sub-01_task-b", "sub-02_task-b_acq-x"]


def test_a_layout_stands_for_the_recordings_that_it_has_indexed(several, caplog):
    pd.testing.assert_frame_equal(bidsdl.select(BIDSLayout(several, validate=False)), bidsdl.select(several))
    assert (
        stems(BIDSLayout(several, validate=False, indexer=BIDSLayoutIndexer(validate=False, ignore=["sub-01"])))
        == STEMS[3:]
    )
    assert "Leaving out 3 recordings that the BIDSLayout ignores" in caplog.text


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda root: [], "is empty"),
        (lambda root: BIDSPath(subject="01"), "has no root"),
        (lambda root: BIDSPath(root=root, subject="01", task="c"), "matches the BIDSPath sub-01_task-c. It has sub-01"),
        (lambda root: BIDSPath(root=root, subject="01", datatype="meg"), "is not EEG"),
        (lambda root: [BIDSPath(root=root), BIDSPath(root=root.parent)], "several datasets"),
        (lambda root: [str(root)], "cannot be a list with a str"),
        (lambda root: None, "cannot be a NoneType"),
    ],
)
def test_a_wrong_argument_gets_a_clear_error(several, make, message):
    with pytest.raises(BidsdlError, match=message):
        bidsdl.select(make(several))


@pytest.mark.parametrize("picks", [[("02", "rest")], [("01", "rest"), ("02", "nap")]])
def test_inspect_describes_only_those_recordings_and_its_command_converts_only_them(tmp_path, out, picks):
    ds = resting_dataset(tmp_path / "ds", subjects=2)
    for subject in ("01", "02"):
        ds.add([(0, 14, "open"), (14, 16, "closed")], stem=f"sub-{subject}_task-nap", seconds=30, data=True)
    report = bidsdl.inspect([BIDSPath(root=ds.root, subject=subject, task=task) for subject, task in picks])
    assert report["recordings"] == len(picks)
    flags = ["-o", out, "--jobs", 0, "--skip", "asr", "--skip", "bad_channels"]
    assert bidsdl_command(*shlex.split(report["command"])[1:], *flags).returncode == 0
    index = bidsdl.open_store(out).index
    assert set(zip(index["subject"], index["task"], strict=True)) == set(picks)


def test_a_store_grows_by_bids_paths_and_has_the_splits_of_the_whole_dataset(resting, tmp_path, out):
    whole = quick(resting, tmp_path / "whole").index.set_index("subject")["split"].to_dict()
    for subjects in (["03"], ["03", "02"]):
        store = quick(BIDSPath(root=resting.root, subject=subjects[-1]), out)
        assert store.index["subject"].unique().tolist() == subjects
    grown = quick(resting, out)
    assert grown.index.set_index("subject")["split"].to_dict() == whole
    replaced = quick(BIDSPath(root=resting.root, subject="01"), out, overwrite=True)
    assert set(replaced.index["subject"]) == {"01"}

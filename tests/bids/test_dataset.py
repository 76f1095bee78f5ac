import errno
import os

import pytest
from bids.layout import BIDSLayout

from bidsdl.bids.channels.montage import read_montage
from bidsdl.bids.dataset import open_dataset
from bidsdl.errors import BidsdlWarning
from bidsdl.montage.standard import standard_positions
from tests.support.datasets import CAP, tsv


def test_recordings_are_found_in_order_with_their_entities_as_text(ds):
    for stem in ("sub-001_ses-a_task-x_run-12", "sub-001_ses-a_task-x_run-02", "sub-P-1_task-y_acq-dry"):
        ds.add(stem=stem)
    ds.write("derivatives/clean/sub-001/eeg/sub-001_task-x_eeg.edf", "")
    ds.write("sourcedata/sub-001/eeg/sub-001_task-x_eeg.edf", "")
    ds.write("sub-001/ses-a/eeg/._sub-001_ses-a_task-x_run-3_eeg.edf", "")
    assert [recording.entities for recording in open_dataset(ds).recordings] == [
        {"subject": "001", "session": "a", "task": "x", "run": "02"},
        {"subject": "001", "session": "a", "task": "x", "run": "12"},
        {"subject": "P-1", "task": "y", "acquisition": "dry"},
    ]


def test_linked_subjects_and_unfetched_signals_are_found_as_in_pybids(ds, tmp_path):
    ds.add(stem="sub-01_task-x").add(stem="sub-02_task-x").add(stem="sub-03_task-x")
    (ds.root / "sub-02").rename(tmp_path / "elsewhere")
    (ds.root / "sub-02").symlink_to(tmp_path / "elsewhere")
    (ds.root / "sub-03/eeg/sub-03_task-x_eeg.edf").symlink_to(tmp_path / "annex" / "absent")
    ds.write("sub-01/.old/eeg/sub-01_task-y_eeg.json", "{}")
    recordings = open_dataset(ds).recordings
    known = BIDSLayout(ds.root, validate=False).get(suffix="eeg", extension=".json", return_type="filename")
    assert [str(each.nearest("eeg.json")) for each in recordings] == known
    assert [each.signal and each.signal.name for each in recordings] == [None, None, "sub-03_task-x_eeg.edf"]


def test_a_folder_that_cannot_be_listed_gives_a_warning(ds, monkeypatch):
    ds.add(stem="sub-01_task-x").add(stem="sub-02_task-x")
    scandir = os.scandir

    def denying_scandir(path):  # The tests may run as root, to whom file permissions do not apply.
        if str(path).endswith("sub-02"):
            raise PermissionError(errno.EACCES, "Permission denied", path)
        return scandir(path)

    monkeypatch.setattr(os, "scandir", denying_scandir)
    with pytest.warns(BidsdlWarning, match="sub-02: Permission denied"):
        recordings = open_dataset(ds).recordings
    assert [each.name for each in recordings] == ["sub-01_task-x_eeg"]


def test_a_sidecar_applies_to_the_recordings_that_have_its_entities_and_the_nearest_wins(ds):
    ds.add(stem="sub-01_task-a_run-1", rate=None).add(stem="sub-01_task-b_run-1", rate=None)
    ds.write("task-a_eeg.json", {"SamplingFrequency": 100, "EEGReference": "Cz", "RecordingDuration": 5})
    ds.write("sub-01/eeg/sub-01_task-a_eeg.json", {"samplingfrequency": 200})
    first, second = open_dataset(ds).recordings
    assert first.metadata() == {"samplingfrequency": 200, "eegreference": "Cz", "recordingduration": 100}
    assert second.stated("SamplingFrequency") is None


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("channels.tsv", "name\ttype\tstatus\nE1\tEEG\tbad\nE2\tEEG\tgood\n"),
        ("eeg.json", {"EEGReference": "average"}),
        ("electrodes.tsv", "name\tx\ty\tz\n"),
        ("coordsystem.json", {"EEGCoordinateSystem": "EEGLAB"}),
    ],
)
def test_a_cap_is_worked_out_once_for_equal_sidecars_and_again_if_one_differs(ds, name, content):
    names = [f"X{number}" for number in range(len(CAP))]
    rows = [(name, *standard_positions()[site]) for name, site in zip(names, CAP, strict=True)]
    for run in (1, 2, 3):
        ds.add(stem=f"sub-01_run-{run}", names=names, seconds=10 * run)
        ds.write(f"sub-01/eeg/sub-01_run-{run}_electrodes.tsv", tsv(rows, ("name", "x", "y", "z")))
        ds.write(f"sub-01/eeg/sub-01_run-{run}_coordsystem.json", {"EEGCoordinateSystem": "CapTrak"})
    ds.write(f"sub-01/eeg/sub-01_run-3_{name}", content)
    recordings = open_dataset(ds).recordings
    first, second, third = map(read_montage, recordings)
    assert first is second
    assert third is not first
    assert third == read_montage(recordings[2], [channel.name for channel in third.channels])

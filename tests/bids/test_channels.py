import mne
import numpy as np
import pytest

from bidsdl.bids.channels import read_channels
from bidsdl.bids.dataset import open_dataset
from bidsdl.errors import RecordingError
from bidsdl.montage import standard
from bidsdl.montage.lookup import find_channels
from tests.support.datasets import CAP, STUDY_CHANNELS, tsv

BIOSEMI_SITES = {"Cz": "A1", "Fz": "C21", "Pz": "A19", "Oz": "A23", "Fpz": "C17", "C3": "D19", "C4": "B22", "T7": "D23"}


def channels_of(dataset, names=None):
    return read_channels(open_dataset(dataset).recordings[0], names)


def test_a_missing_type_is_inferred_from_the_name(ds):
    names = ["Fc5", "Cz", "O1", "VEOG", "ECG", "Status", "EXG1"]
    channels = channels_of(ds.add(channels=[(name, None, None) for name in names]))
    assert [channel.type for channel in channels] == ["eeg", "eeg", "eeg", "eog", "ecg", "trig", "misc"]


def test_the_table_is_joined_by_name_never_by_position(ds):
    ds.add(channels=[("fp1", "EEG", "BAD"), ("T7", "eeg.", "Bad!"), ("FC5", "EEG", "good"), ("Cz", "EOG", "good")])
    channels = channels_of(ds, ["Cz..", "Fc5.", "EEG FP1-REF", "EEG T3-REF"])
    assert [(c.name, c.type, c.marked_bad) for c in channels] == [
        ("Cz", "eog", False),
        ("FC5", "eeg", False),
        ("Fp1", "eeg", True),
        ("T3", "eeg", True),
    ]
    with pytest.raises(RecordingError, match="never paired by position"):
        channels_of(ds, ["1", "2", "3", "4"])


def test_the_egi_129_net_is_mapped_as_in_the_study(ds):
    channels = channels_of(ds.add(names=[*(f"E{i}" for i in range(1, 129)), "Cz"]))
    numbers = [22, 9, 33, 24, 11, 124, 122, 29, 6, 111, 45, 36, 104, 108, 42, 55, 93, 58, 52, 62, 92, 96, 70, 129]
    assert [row + 1 for row in find_channels(STUDY_CHANNELS, channels)] == numbers


def test_the_cap_is_identified_from_all_names_not_from_one(ds):
    egi = channels_of(ds.add(names=[f"E{i}" for i in range(1, 257)]))
    assert find_channels(["Fp1"], egi) != [21]
    biosemi = channels_of(ds.add(names=[f"{bank}{i}" for bank in "ABCD" for i in range(1, 33)]))
    assert [biosemi[row].name for row in find_channels(list(BIOSEMI_SITES), biosemi)] == list(BIOSEMI_SITES.values())
    assert not any(channel.site for channel in biosemi)


def test_an_ideal_sphere_in_electrodes_tsv_is_mapped_to_the_standard_head(ds):
    ideal = mne.channels.make_standard_montage("biosemi128").get_positions()["ch_pos"]
    rows = [(f"x{name}", *xyz) for name, xyz in ideal.items()]
    ds.add(names=[row[0] for row in rows]).write("sub-01/eeg/sub-01_electrodes.tsv", tsv(rows, ["name", *"xyz"]))
    ds.write("sub-01/eeg/sub-01_coordsystem.json", {"EEGCoordinateSystem": "CapTrak"})
    rows_found = find_channels(list(BIOSEMI_SITES), channels_of(ds))
    assert [list(ideal)[row] for row in rows_found] == list(BIOSEMI_SITES.values())


@pytest.mark.parametrize(("system", "axes"), [("CTF", [[0, -1, 0], [1, 0, 0], [0, 0, 1]]), ("CapTrak", np.eye(3))])
def test_other_names_are_placed_by_their_coordinate_system_whatever_the_units(ds, system, axes):
    true = np.array([standard.standard_positions()[name] for name in CAP])
    unit = true / np.linalg.norm(true, axis=1, keepdims=True)
    names = [f"ch{i}" for i in range(len(CAP))]
    rows = [(name, *xyz) for name, xyz in zip(names, unit @ axes, strict=True)]
    ds.add(names=names).write("sub-01/eeg/sub-01_space-x_electrodes.tsv", tsv(rows, ["name", *"xyz"]))
    assert find_channels(["C3"], channels_of(ds)) == [None]
    ds.write("sub-01/eeg/sub-01_space-x_coordsystem.json", {"EEGCoordinateSystem": system, "EEGCoordinateUnits": "mm"})
    np.testing.assert_allclose([channel.position for channel in channels_of(ds)], unit * 0.095, atol=1e-5)
    assert find_channels(STUDY_CHANNELS, channels_of(ds)) == list(range(24))


def test_standard_names_get_standard_positions(eegmmi):
    positions = {channel.name: channel.position for channel in channels_of(eegmmi)}
    assert positions["Fpz"][1] > 0.08
    assert positions["T7"][0] < -0.07

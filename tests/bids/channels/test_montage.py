import numpy as np
import pytest

from bidsdl.errors import RecordingError
from tests.support.datasets import CAP
from tests.support.montages import channels_of, montage_of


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


def test_the_first_row_of_a_doubled_name_counts(ds):
    ds.add(channels=[("Cz", "EEG", "good"), ("Pz", "EEG", "good"), ("Cz", "MISC", "bad")])
    assert [(c.name, c.type, c.site, c.marked_bad) for c in channels_of(ds)] == [
        ("Cz", "eeg", "Cz", False),
        ("Pz", "eeg", "Pz", False),
    ]


def test_quoted_names_and_names_that_edf_cut_short_find_their_rows(ds):
    ds.add(channels=[("'Fp1'", "EEG", "bad"), ("'Fp2'", "EEG", "good"), ("Belt around the waist", "RESP", "good")])
    channels = channels_of(ds, ["Fp1", "Fp2", "Belt around the"])
    assert channels == channels_of(ds)
    assert [(c.name, c.type, c.marked_bad) for c in channels] == [
        ("Fp1", "eeg", True),
        ("Fp2", "eeg", False),
        ("Belt around the waist", "resp", False),
    ]


def test_without_a_table_the_names_come_from_the_signal_file(ds):
    names = ["Fp1", "Cz", "O1", "ECG"]
    ds.add(names=names, data=np.ones((4, 256))).path("channels.tsv").unlink()
    assert [(c.name, c.type) for c in channels_of(ds)] == list(zip(names, ["eeg", "eeg", "eeg", "ecg"], strict=True))


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["Fp1", "T3", "Cz", "A1", "ECG"], "10-20 (4)"),
        (CAP, "10-10 (32)"),
        (["Cz", "FCC1h"], "10-05 (2)"),
        ([f"E{i}" for i in range(1, 130)], "EGI 128 (129)"),
        (["Fp1-F7", "F7-T7"], "bipolar (2)"),
        (["HB_1", "HB_2"], "unknown (2)"),
    ],
)
def test_a_cap_has_a_short_name(ds, names, expected):
    assert montage_of(ds.add(names=names)).name == expected


def test_standard_names_get_standard_positions(eegmmi):
    positions = {channel.name: channel.position for channel in channels_of(eegmmi)}
    assert positions["Fpz"][1] > 0.08
    assert positions["T7"][0] < -0.07

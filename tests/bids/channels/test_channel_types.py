import numpy as np
import pytest

import bidsdl
from tests.support.datasets import CAP, FAST, eeg, tsv
from tests.support.montages import channels_of, montage_of

NOT_EEG = {
    "eog": ["VEOG", "LOC", "EEG LOC-ROC", "ROC-A1", "E1-M2", "Below Eye", "LEye", "IO1", "PSG_EOGL", "HEOL"],
    "ecg": ["EKG", "ECG II", "Heart"],
    "emg": ["CHIN12", "Chin1-Chin2", "LeftLeg", "LAT1-LAT2", "Submental", "EEG EMG-REF"],
    "trig": ["POL $A1", "Mark1", "TRG", "STI 014", "Event", "Sync"],
    "misc": [
        *("Airflow", "NasalFlow", "PSG_THOR", "ABD", "SpO2", "OSAT", "Pulse", "Snore", "PHOTIC-REF", "AudioOutput"),
        *(
            "DC01",
            "AUX_1",
            "EXG7",
            "BIP8",
            "Erg1",
            "Temp rectal",
            "CQ_AF3",
            "GSR",
            "Accel X",
            "x_dir",
            "Timestamp",
            "Batt_0",
            "--0",
        ),
    ],
}


def eeg_names(dataset, names=None):
    return [channel.name for channel in channels_of(dataset, names) if channel.type == "eeg"]


@pytest.mark.parametrize("cap", [CAP, ["Ch1", "Ch2", "C3", "C4"]])
def test_other_signals_that_are_typed_eeg_are_set_aside_and_named(ds, cap):
    for kind, names in NOT_EEG.items():
        montage = montage_of(ds.add(names=cap + names))
        assert [channel.type for channel in montage.channels] == ["eeg"] * len(cap) + [kind] * len(names)
        (note,) = montage.notes
        assert all(name in note for name in names[:16])


@pytest.mark.parametrize(
    "names",
    [
        ["Frontal-L", "Temporal-L", "Temp-R", "Posterior", "Lateral", "Accumbens", "Trigeminal"],
        [f"EXG Channel {i}" for i in range(8)],
        [f"Aux_{name}" for name in CAP],
        [f"X{i}" for i in range(1, 9)],
        ["E1", "E2"],
        ["C3", "C4", "ELA", "ERG", "ELB1"],
    ],
)
def test_eeg_whose_names_are_only_like_those_of_other_signals_is_kept(ds, names):
    assert eeg_names(ds.add(names=[*names, "Accel Channel 0", "ECG"])) == names


@pytest.mark.parametrize("stated", [None, "unknown", "MISC", "OTHER", "None", "electrode"])
def test_where_the_table_knows_no_types_only_channels_with_evidence_are_eeg(ds, stated):
    ds.add(channels=[(name, stated, None) for name in [*CAP, "CB1", "Temporal-L", "FACE", "Q1"]])
    assert eeg_names(ds) == [*CAP, "CB1", "Temporal-L"]
    assert montage_of(ds).notes[0].endswith(": FACE, Q1")


def test_a_stated_type_other_than_eeg_holds_whatever_the_name(ds):
    ds.add(channels=[("Cz", "EEG", None), ("Pz", "unknown", None), ("T7", "EMG", None), ("TP9", "MISC", None)])
    assert [channel.type for channel in channels_of(ds)] == ["eeg", "eeg", "emg", "misc"]
    assert montage_of(ds).notes[0].endswith("although they have standard names: T7, TP9")
    assert eeg_names(ds.add(channels=[(name, "ECOG", None) for name in CAP])) == []


def test_a_unit_or_a_description_shows_that_a_numbered_channel_is_not_eeg(ds):
    cells = [("uV", None)] * 4 + [("uV", "EEG above the eye"), ("%", None), ("uV", "Vertical electrooculogram")]
    rows = [(f"Ch{i}", "EEG", *row) for i, row in enumerate(cells)]
    ds.add().write("sub-01/eeg/sub-01_task-rest_channels.tsv", tsv(rows, ["name", "type", "units", "description"]))
    assert [channel.type for channel in channels_of(ds)] == ["eeg"] * 5 + ["misc", "eog"]
    assert montage_of(ds).notes[0].endswith(": Ch5, Ch6")


@pytest.mark.parametrize(
    ("row", "other", "is_eeg"),
    [
        (("Q1", "EEG", "uV"), ("Pz", "EEG", "uV"), True),
        (("Q1", "EEG", "mV"), ("Pz", "EEG", "uV"), False),
        (("Q1", "EEG", "uV"), ("ECG", "EEG", "uV"), False),
        (("POL Q1", "EEG", "uV"), ("ECG", "ECG", "uV"), False),
        (("Startle", "EEG", "uV"), ("Pz", "EEG", "uV"), False),
        (("Startle", "EEG", "µV"), ("ECG", "ECG", "uV"), True),
    ],
)
def test_an_unknown_name_is_eeg_by_its_type_only_if_the_types_are_credible(ds, row, other, is_eeg):
    rows = [row, other, *((name, "EEG", "uV") for name in CAP[:8])]
    ds.add().write("sub-01/eeg/sub-01_task-rest_channels.tsv", tsv(rows, ["name", "type", "units"]))
    assert (channels_of(ds)[0].type == "eeg") == is_eeg


def test_a_channel_that_the_table_leaves_out_is_eeg_only_if_its_place_is_known(ds):
    ds.add(names=CAP[:-1])
    assert eeg_names(ds, [*CAP, "Q1", "Status"]) == CAP
    (note,) = montage_of(ds, [*CAP, "Q1", "Status"]).notes
    assert note.endswith(": Q1")
    numbered = [f"Ch{i}" for i in range(9)]
    assert eeg_names(ds.add(names=numbered[:8]), numbered) == numbered[:8]


def test_sensors_named_in_words_are_set_aside_even_if_they_outnumber_the_electrodes(ds):
    assert eeg_names(ds.add(names=["C3-M2", "C4-M1", "ECG", "Canule", "Bauch", "Lage"])) == ["C3-M2", "C4-M1"]
    bipolar = ["Fp1-F7", "F7-T7", "Fz-Cz", "C3-Erb R"]
    assert eeg_names(ds.add(names=[*bipolar, "VNS"])) == bipolar


def test_a_derivation_among_referential_channels_is_set_aside(ds):
    assert eeg_names(ds.add(names=[*CAP, "A2-A1", "Fp1-F7"])) == CAP


def test_a_marker_channel_does_not_enter_the_average(ds, out):
    data = eeg(10)
    markers = 1e5 * (np.arange(data.shape[1]) // 40 % 2)[None]
    ds.add(names=[*(f"EEG {name}-Ref" for name in CAP), "POL $A1"], data=np.r_[data, markers])
    options = FAST | {"skip": [*FAST["skip"], "filter", "baseline"], "set": {"epochs.trim": 0}}
    with pytest.warns(bidsdl.BidsdlWarning, match=r"set aside.*POL \$A1"):
        store = bidsdl.convert(ds, out, pipeline="own-channels", **options)
    assert store.channels == CAP
    np.testing.assert_allclose(store.read([0])[0], (data - data.mean(0))[:, :256], atol=0.01)

import numpy as np
import pytest

from bidsdl.bids.signals.units import settle_units, voltage_unit
from bidsdl.errors import BidsdlError
from bidsdl.montage.channel import Channel
from tests.support.datasets import eeg
from tests.support.signal_files import (
    NAMES,
    add_sidecars,
    convert_unprocessed,
    joined,
    open_first_signal,
    write_brainvision,
    write_edf,
    write_eeglab,
)

X = eeg(8, names=NAMES) + eeg(8, names=["Cz"], seed=1) * 3
PER_MICROVOLT = {"µV": 1, "mV": 1e-3, "V": 1e-6, "nV": 1e3}


def write(ds, format, values, in_header, in_table, names=NAMES, **options):
    path = add_sidecars(ds, names=names, units=in_table, **options)
    if format == "edf":
        write_edf(path.with_suffix(".edf"), values, names, in_header)
    elif format == "vhdr":
        write_brainvision(path, values, names, in_header)
    else:
        write_eeglab(path, values, names)


@pytest.mark.parametrize(
    ("unit", "spellings"),
    [
        ("µV", ["uV", "UV", "µV", "μV", "Âµv", "\ufffdV", "?V", "\x83\xcaV", "microV", "Microvolts", "[uV]", "mcV"]),
        ("mV", ["mV", "mv ", "millivolt"]),
        ("nV", ["nV", "nanoV"]),
        ("V", ["V", "Volts"]),
        (None, ["", "n/a", "%", "uS", "uV/cm2", "uV^2", "mmHg", "a.u."]),
    ],
)
def test_spellings(unit, spellings):
    assert [voltage_unit(text) for text in spellings] == [unit] * len(spellings)


@pytest.mark.parametrize(
    ("format", "true", "in_header", "in_table", "note"),
    [
        ("edf", "nV", "nV", "nV", ""),
        ("edf", "µV", "UV", "microV", ""),
        ("edf", "mV", "", "mV", ""),
        ("edf", "µV", "", "n/a", ""),
        ("edf", "mV", "a.u.", "n/a", "by the amplitude it is mV"),
        ("edf", "µV", "mV", "uV", "mV by its signal file and µV by channels.tsv; the amplitude shows that it is µV"),
        ("edf", "µV", "uV", "V", "µV by its signal file and V by channels.tsv; the amplitude shows that it is µV"),
        ("edf", "µV", "V", "V", "multiplied by 1e-06"),
        ("vhdr", "mV", "mv", "n/a", ""),
        ("vhdr", "nV", "µV", "nV", "the amplitude shows that it is nV"),
        ("vhdr", "V", "µV", "mV", "multiplied by 1e+06"),
        ("set", "mV", None, "mV", "the amplitude shows that it is mV"),
        ("set", "µV", None, "mV", "the amplitude shows that it is µV"),
        ("set", "V", None, "n/a", "multiplied by 1e+06"),
    ],
)
def test_the_amplitude_judges_between_the_header_and_the_table(ds, out, format, true, in_header, in_table, note):
    write(ds, format, X * PER_MICROVOLT[true], in_header, in_table)
    store, said = convert_unprocessed(ds, out)
    np.testing.assert_allclose(joined(store), X, atol=0.02)
    assert note in said
    assert len(said.splitlines()) == bool(note)


def test_overwriting_reads_a_recording_again_once_the_table_gives_its_unit(ds, out):
    write(ds, "set", X / 1000, None, "n/a")
    convert_unprocessed(ds, out)
    add_sidecars(ds, units="mV")
    np.testing.assert_allclose(joined(convert_unprocessed(ds, out, overwrite=True)[0]), X, atol=1e-4)


def test_a_scale_that_nothing_explains_is_reported_and_not_guessed(ds, out):
    write(ds, "vhdr", X / 1000, "µV", "µV")
    store, said = convert_unprocessed(ds, out)
    np.testing.assert_allclose(joined(store), X / 1000, atol=1e-6)
    assert "not like EEG" in said


@pytest.mark.parametrize(
    ("format", "true", "in_header", "in_table", "is_named"),
    [
        ("edf", "mV", "mV", "mV", False),
        ("edf", "µV", "", "n/a", False),
        ("edf", "µV", "mV", "uV", True),
        ("edf", "µV", "mV", "mV", True),
        ("set", "mV", None, "mV", True),
        ("vhdr", "V", "uV", "uV", True),
    ],
)
def test_one_channel_may_have_another_unit_than_the_rest(ds, out, format, true, in_header, in_table, is_named):
    values = X * np.array([1] * 5 + [PER_MICROVOLT[true]])[:, None]
    write(ds, format, values, ["uV"] * 5 + [in_header], ["uV"] * 5 + [in_table])
    store, said = convert_unprocessed(ds, out)
    np.testing.assert_allclose(joined(store), X, atol=0.02)
    assert ("O1" in said) == is_named


def test_a_channel_with_a_thousandth_of_the_signal_is_named_and_not_guessed(ds, out):
    values = X * np.array([1] * 5 + [1e-3])[:, None]
    write(ds, "vhdr", values, "µV", "µV")
    store, said = convert_unprocessed(ds, out)
    np.testing.assert_allclose(joined(store), values, rtol=1e-6)
    assert "O1 is a thousandth of the rest" in said


def test_other_kinds_of_channel_follow_what_is_stated(ds, out):
    names, types = [*NAMES, "ECG", "SpO2"], {"ECG": "ECG", "SpO2": "MISC"}
    expected = np.vstack([X, X[0] * 20, 95 + X[1] / 100])
    values = expected * np.array([1] * 6 + [1e-3, 1])[:, None]
    write(ds, "edf", values, ["uV"] * 6 + ["", "%"], ["uV"] * 6 + ["mV", "%"], names, types=types)
    store, said = convert_unprocessed(ds, out, ["channels.types=eeg,ecg,misc"])
    np.testing.assert_allclose(joined(store), expected, atol=0.1)
    assert said == ""


@pytest.mark.parametrize(
    ("last", "in_header"),
    [(np.random.default_rng(5).normal(size=1024) * 2e-5, "µV"), (np.arange(1024) // 40 % 2 * 100.0, "mV")],
    ids=["dead electrode", "marker"],
)
def test_a_channel_without_eeg_is_not_scaled_to_look_like_eeg(ds, last, in_header):
    write(ds, "vhdr", np.vstack([X[:5], last]), ["µV"] * 5 + [in_header], "µV")
    file = open_first_signal(ds)
    data = file.read(list(range(6)))
    notes = settle_units(
        data, 128, [Channel(name) for name in NAMES], [file.stated_units(row, "µV") for row in range(6)]
    )
    np.testing.assert_allclose(data[5], last / PER_MICROVOLT[in_header], rtol=1e-6)
    assert notes == []


@pytest.mark.parametrize(
    ("format", "true", "in_header", "factor"),
    [("set", "mV", None, 1e3), ("edf", "mV", "", 1e3), ("edf", "mV", "", 1e-3), ("edf", "nV", "nV", 1e-9)],
)
def test_a_scale_factor_is_not_applied_on_top_of_a_correction(ds, out, format, true, in_header, factor):
    """The last two are the factors that were needed while an unknown unit in an EDF header counted as volts."""
    write(ds, format, X * PER_MICROVOLT[true], in_header, true)
    np.testing.assert_allclose(joined(convert_unprocessed(ds, out, [f"scale.factor={factor}"])[0]), X, atol=0.02)


def test_two_units_of_which_neither_fits_the_amplitude_are_an_error_that_names_both(ds, out):
    write(ds, "vhdr", X * 1000, "µV", "mV")
    with pytest.raises(BidsdlError, match=r"µV by its signal file and mV by channels\.tsv, but neither"):
        convert_unprocessed(ds, out)
    np.testing.assert_allclose(joined(convert_unprocessed(ds, out, ["scale.factor=0.001"])[0]), X, atol=1e-3)


def test_the_unit_of_an_electrode_beside_the_standard_sites_is_judged_too(ds, out):
    write(ds, "edf", X, ["uV"] * (len(NAMES) - 1) + ["mV"], "uV", names=[*NAMES[:-1], "CB1"])
    np.testing.assert_allclose(joined(convert_unprocessed(ds, out)[0]), X, atol=0.02)

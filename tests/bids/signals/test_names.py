import numpy as np
import pytest

from bidsdl.errors import BidsdlError
from tests.support.datasets import eeg
from tests.support.signal_files import NAMES, add_sidecars, convert_unprocessed, joined, write_edf, write_eeglab

X = eeg(8, names=NAMES)


@pytest.mark.parametrize("in_file", [[], ["EEG"] * 6, list("123456"), ["Fp1", "", "C3", "", "Pz", "O1"]], ids=str)
def test_channels_that_the_file_does_not_name_are_named_by_the_table(ds, out, in_file):
    write_eeglab(add_sidecars(ds), X, in_file)
    store, said = convert_unprocessed(ds, out)
    assert store.channels == NAMES
    np.testing.assert_allclose(joined(store), X, atol=1e-4)
    assert "the order of channels.tsv was used" in said


def test_a_table_of_another_length_names_nothing(ds, out):
    write_eeglab(add_sidecars(ds, names=NAMES[1:]), X, [])
    with pytest.raises(BidsdlError, match=r"6 channels without names, but .*channels.tsv lists 5"):
        convert_unprocessed(ds, out)


@pytest.mark.parametrize("table", [[*NAMES[:5], "C3"], NAMES[:5], None], ids=["twice", "once", "no table"])
def test_the_first_of_two_channels_with_one_name_is_used(ds, out, table):
    write_edf(add_sidecars(ds, names=table or NAMES).with_suffix(".edf"), X, [*NAMES[:5], "C3"])
    if table is None:
        ds.path("channels.tsv").unlink()
    store, said = convert_unprocessed(ds, out)
    assert store.channels == NAMES[:5]
    np.testing.assert_allclose(joined(store), X[:5], atol=0.01)
    assert "C3 more than once" in said


def test_both_are_kept_if_the_table_numbers_them_as_mne_does(ds, out):
    listed = ["T8-P8-0", "Fz-Cz", "T8-P8-1"]
    write_edf(add_sidecars(ds, names=listed).with_suffix(".edf"), X[:3], ["T8-P8", "Fz-Cz", "T8-P8"])
    store, _ = convert_unprocessed(ds, out)
    assert store.channels == listed
    np.testing.assert_allclose(joined(store), X[:3], atol=0.01)


def test_eeg_that_the_table_leaves_out_is_named_if_it_is_not_kept(ds, out):
    write_edf(add_sidecars(ds, names=NAMES[:-1]).with_suffix(".edf"), eeg(8, names=NAMES))
    store, said = convert_unprocessed(ds, out)
    assert store.channels == list(NAMES[:-1])
    assert f"does not list, and that is not kept: {NAMES[-1]}" in said

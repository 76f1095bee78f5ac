"""References that have no channel, bipolar derivations, and reference channels that are bad."""

import numpy as np
import pytest

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from tests.support.datasets import CAP, eeg
from tests.support.plain_epochs import BIPOLAR, continuous, only_cut, outcome, with_status

X = eeg(12)


def rows(*names):
    return X[[CAP.index(name) for name in names]]


def recorded_against(ds, site, absent=(), **metadata):
    names = [name for name in CAP if name not in (site, *absent)]
    return ds.add(data=rows(*names) - rows(site), names=names, **{"EEGReference": site} | metadata)


@pytest.mark.parametrize(("site", "stated"), [("M1", "M1"), ("M2", "right mastoid")])
@pytest.mark.parametrize("settings", [{}, {"reference.to": "M1,M2"}])
def test_a_mastoid_that_was_the_reference_is_zero(ds, out, site, stated, settings):
    store = bidsdl.convert(
        recorded_against(ds, site, EEGReference=stated), out, pipeline="resting", **only_cut(settings)
    )
    np.testing.assert_allclose(continuous(store), X[:24] - rows("M1", "M2").mean(0), atol=1e-3)
    assert outcome(store)["reference"] == ["M1", "M2"]


@pytest.mark.parametrize("site", ["FCz", "Cz"])
def test_a_wanted_site_that_was_the_reference_is_exact_and_not_interpolated(ds, out, site):
    store = bidsdl.convert(recorded_against(ds, site), out, **only_cut())
    np.testing.assert_allclose(continuous(store), X[:24] - rows("M1", "M2").mean(0), atol=1e-3)
    assert outcome(store)["filled_channels"] == []


def test_the_average_is_that_of_the_recorded_channels_whichever_are_kept(ds, tmp_path):
    recorded_against(ds, "FCz")
    average = rows(*(name for name in CAP if name != "FCz")).mean(0)
    for names in (["C3"], ["C3", "FCz"]):
        settings = {"reference.to": "average", "channels.names": names}
        store = bidsdl.convert(ds, tmp_path / str(len(names)), **only_cut(settings))
        np.testing.assert_allclose(continuous(store), rows(*names) - average, atol=1e-3)


def test_own_channels_do_not_gain_the_reference(ds, out):
    assert "FCz" not in bidsdl.convert(recorded_against(ds, "FCz"), out, pipeline="own-channels", **only_cut()).channels


def test_a_recorded_pair_of_mastoids_is_preferred_to_one_that_needs_the_reference(ds, out):
    names = [*CAP[:24], "M2", "TP9", "TP10"]
    store = bidsdl.convert(ds.add(data=eeg(12, names=names), names=names, EEGReference="M1"), out, **only_cut())
    assert outcome(store)["reference"] == ["TP9", "TP10"]


@pytest.mark.parametrize("later", [[name for name in CAP if name != "FCz"], ["M1", "M2"]], ids=["average", "mastoids"])
def test_a_stated_reference_that_the_data_contradict_is_interpolated(ds, out, later):
    names = [name for name in CAP if name != "FCz"]
    ds.add(data=rows(*names) - rows(*later).mean(0), names=names, EEGReference="FCz")
    with pytest.warns(BidsdlWarning, match="gives FCz as the reference, but the data have the"):
        store = bidsdl.convert(ds, out, **only_cut({"channels.names": "FCz,C3"}))
    expected = rows("FCz")[0] - rows("M1", "M2").mean(0)
    assert np.linalg.norm(continuous(store)[0] - expected) < 0.1 * np.linalg.norm(expected)
    assert outcome(store)["filled_channels"] == ["FCz"]


def test_bipolar_derivations_are_not_re_referenced(ds, out):
    x = X[: len(BIPOLAR)]
    with pytest.warns(BidsdlWarning, match="bipolar derivations, so they were not re-referenced"):
        store = bidsdl.convert(ds.add(data=x, names=BIPOLAR), out, pipeline="own-channels", **only_cut())
    np.testing.assert_allclose(continuous(store), x, atol=1e-3)
    assert outcome(store)["reference"] == []


def test_re_referencing_channels_with_different_references_gives_a_warning(ds, out):
    ds.add(data=X[:4], names=["C3-M2", "C4-M1", "O1-M2", "O2-M1"])
    with pytest.warns(BidsdlWarning, match="channels have different references"):
        bidsdl.convert(ds, out, pipeline="own-channels", **only_cut())


def test_a_single_channel_is_not_cancelled_by_its_own_average(ds, out):
    with pytest.warns(BidsdlWarning, match="one good EEG channel"):
        store = bidsdl.convert(ds.add(data=rows("Cz"), names=["Cz"]), out, pipeline="own-channels", **only_cut())
    np.testing.assert_allclose(continuous(store), rows("Cz"), atol=1e-3)


def test_a_bad_mastoid_that_cannot_be_interpolated_leaves_the_other_as_the_reference(ds, tmp_path):
    names, options = ["C3", "C4", "M1", "M2"], only_cut({"channels.names": "C3,C4"}, keep=["bad_channels"])
    ds.add(data=rows(*names), names=names, channels=with_status(names, "M1"))
    with pytest.warns(BidsdlWarning, match="M1 is bad and cannot be interpolated, so the reference is M2 alone"):
        store = bidsdl.convert(ds, tmp_path / "a", **options)
    np.testing.assert_allclose(continuous(store), rows("C3", "C4") - rows("M2"), atol=1e-3)
    ds.add(data=rows(*names), names=names, channels=with_status(names, "M1", "M2"))
    with pytest.raises(BidsdlError, match=r"reference \(M1, M2\) is bad"):
        bidsdl.convert(ds, tmp_path / "b", **options)

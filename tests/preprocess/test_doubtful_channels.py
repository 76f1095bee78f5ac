"""Channels that are not known to be EEG, and bad channels that cannot be interpolated."""

import numpy as np
import pytest

import bidsdl
from bidsdl import BidsdlWarning
from tests.support.datasets import CAP, eeg
from tests.support.plain_epochs import continuous, only_cut, outcome, with_status

pytestmark = pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")

FULL = {"jobs": 0, "progress": False}
NUMBERED = [f"Ch{number}" for number in range(1, 9)]
SQUARE = 100_000.0 * (np.arange(30 * 128) // 40 % 2)
PULSES = 100_000.0 * (np.arange(30 * 128) % 640 < 8)


def with_burst():
    x = eeg(30)
    x[:3, 2000:2128] += 900 * np.sin(np.arange(128))
    return x


@pytest.mark.parametrize("pipeline", ["own-channels", "erp", "motor-imagery", "resting", "common"])
def test_marker_channels_typed_as_eeg_change_no_other_channel(ds, tmp_path, pipeline):
    events, x = [(10, 15, "open")], with_burst()
    options = {"hed": "Eyes-open", "pipeline": pipeline, **FULL}
    plain = bidsdl.convert(ds.add(events, data=x), tmp_path / "a", **options)
    ds.add(events, data=np.r_[x, [SQUARE, SQUARE]], names=[*CAP, "Q7", "Q8"])
    store = bidsdl.convert(ds, tmp_path / "b", **options)
    np.testing.assert_allclose(store.read()[:, : len(plain.channels)], plain.read(), atol=0.01)
    assert "Q7" in str(outcome(store))


def test_a_channel_without_a_position_on_a_standard_cap_is_kept_but_is_no_part_of_the_average(ds, out):
    x = np.r_[eeg(12), 5 * eeg(12, seed=1)[:1]]
    with pytest.warns(BidsdlWarning, match="no position on a cap of standard names.*: Q7"):
        store = bidsdl.convert(ds.add(data=x, names=[*CAP, "Q7"]), out, pipeline="own-channels", **only_cut())
    np.testing.assert_allclose(continuous(store), x - x[:-1].mean(0), atol=1e-3)


def test_a_channel_without_a_position_can_be_named_as_the_reference(ds, out):
    x = np.r_[eeg(12), eeg(12, seed=1)[:1]]
    store = bidsdl.convert(ds.add(data=x, names=[*CAP, "Q7"]), out, **only_cut({"reference.to": "Q7"}))
    np.testing.assert_allclose(continuous(store), x[:24] - x[-1], atol=1e-3)


@pytest.mark.parametrize("marker", [SQUARE, PULSES], ids=["square", "pulses"])
@pytest.mark.parametrize("names", [CAP[:8], NUMBERED], ids=["standard", "numbered"])
def test_a_channel_of_far_higher_amplitude_is_no_part_of_the_average(ds, out, names, marker):
    x = np.r_[eeg(30)[:7], [marker]]
    with pytest.warns(BidsdlWarning, match=f"far higher amplitude than the rest.*: {names[-1]}"):
        store = bidsdl.convert(ds.add(data=x, names=names), out, pipeline="own-channels", **only_cut())
    np.testing.assert_allclose(continuous(store)[:7], x[:7] - x[:7].mean(0), atol=1e-3)


def test_blinks_and_one_electrode_pop_do_not_set_a_channel_aside(ds, out):
    x = eeg(30)
    x[0] += 300 * np.sin(np.arange(x.shape[1]) / 10) ** 8
    x[5, 1000:1040] += 5000
    store = bidsdl.convert(ds.add(data=x), out, pipeline="own-channels", **only_cut())
    np.testing.assert_allclose(continuous(store), x - x.mean(0), atol=1e-2)


def test_channels_with_a_far_too_high_gain_are_bad_and_their_neighbours_are_not(ds, out):
    x, broken = eeg(30), ["F3", "C4", "Pz"]
    expected = x[:24] - x[-2:].mean(0)
    x[[CAP.index(name) for name in broken]] *= 300
    store = bidsdl.convert(ds.add(data=x), out, **only_cut(keep=["bad_channels"]))
    assert set(outcome(store)["bad_channels"]) == set(broken)
    assert np.linalg.norm(continuous(store) - expected) < 0.1 * np.linalg.norm(expected)


def test_a_bad_channel_that_alone_has_no_position_is_left_out_of_the_own_channels(ds, out):
    x, names = eeg(12)[:8], [*CAP[:7], "Q7"]
    ds.add(data=x, names=names, channels=with_status(names, "Q7"))
    store = bidsdl.convert(ds, out, pipeline="own-channels", **only_cut(keep=["bad_channels"]))
    np.testing.assert_allclose(continuous(store), x[:7] - x[:7].mean(0), atol=1e-3)


def test_a_bad_channel_of_a_cap_without_positions_is_zero_and_does_not_fail_the_recording(ds, out):
    x, names = eeg(12)[:8], NUMBERED
    ds.add(data=x, names=names, channels=with_status(names, names[-1]))
    with pytest.warns(BidsdlWarning, match=f"cannot be interpolated.*stored as zeros: {names[-1]}"):
        store = bidsdl.convert(ds, out, pipeline="own-channels", **only_cut(keep=["bad_channels"]))
    np.testing.assert_allclose(continuous(store), np.r_[x[:7] - x[:7].mean(0), 0 * x[7:]], atol=1e-3)
    assert outcome(store)["filled_channels"] == []


def test_a_bad_cerebellar_channel_is_interpolated(ds, out):
    names, x = [*CAP, "CB1"], eeg(12, names=[*CAP, "I1"])
    ds.add(data=x, names=names, channels=with_status(names, "CB1"))
    store = bidsdl.convert(ds, out, pipeline="own-channels", **only_cut(keep=["bad_channels"]))
    assert outcome(store)["filled_channels"] == ["CB1"]
    assert np.corrcoef(continuous(store)[-1], x[-1] - x[:-1].mean(0))[0, 1] > 0.9


def test_a_briefly_flat_channel_that_cannot_be_interpolated_loses_only_those_epochs(ds, out):
    x = eeg(30)[:2]
    x[0, 10 * 128 : 16 * 128] = 0
    store = bidsdl.convert(ds.add(data=x, names=["Left", "Right"]), out, **only_cut(keep=["bad_channels"]))
    np.testing.assert_allclose(continuous(store), np.delete(x, np.s_[10 * 128 : 16 * 128], 1), atol=1e-3)


def test_steps_after_channels_take_an_interpolated_channel_as_good(ds, tmp_path):
    (tmp_path / "late.yaml").write_text(
        "steps:\n  filter:\n  bad_channels:\n  channels:\n  reference: {to: average}\n  asr:"
    )
    ds.add(data=with_burst(), channels=with_status(CAP, "Fp1"))
    options = {"pipeline": tmp_path / "late.yaml", **FULL}
    cleaned, plain = (
        bidsdl.convert(ds, tmp_path / "a", **options),
        bidsdl.convert(ds, tmp_path / "b", skip="asr", **options),
    )
    assert np.abs(cleaned.read()[:, 0]).max() < 0.2 * np.abs(plain.read()[:, 0]).max()
    np.testing.assert_allclose(plain.read().mean(1), 0, atol=1e-3)
    assert outcome(cleaned)["bad_channels"] == {"Fp1": "marked bad"}


def test_ransac_alone_fails_a_recording_of_a_dense_cap_but_not_of_a_sparse_one(ds, tmp_path):
    x, options = np.random.default_rng(0).normal(0, 20, (len(CAP), 12 * 128)), only_cut(keep=["bad_channels"])
    ds.add(data=x[:16], names=CAP[:16], channels=with_status(CAP[:16], "F3"))
    store = bidsdl.convert(ds, tmp_path / "a", **options)
    assert outcome(store)["bad_channels"] == {"F3": "marked bad"}
    assert "on this sparse cap too many" in str(outcome(store)["notes"])
    with pytest.raises(bidsdl.BidsdlError, match="No recording converts"):
        bidsdl.convert(ds.add(data=x), tmp_path / "b", **options)


def test_a_scalp_site_with_another_type_is_interpolated_unless_that_type_is_kept(ds, tmp_path):
    x, row = eeg(12), CAP.index("Fp2")
    expected = x[row] - x[-2:].mean(0)
    x[row] = 100 * np.sin(np.arange(x.shape[1]) / 20)
    ds.add(data=x, channels=[(name, "EOG" if name == "Fp2" else "EEG", "good") for name in CAP])
    store = bidsdl.convert(ds, tmp_path / "a", **only_cut())
    assert outcome(store)["filled_channels"] == ["Fp2"]
    assert np.linalg.norm(continuous(store)[store.channels.index("Fp2")] - expected) < 0.3 * np.linalg.norm(expected)
    store = bidsdl.convert(ds, tmp_path / "b", **only_cut({"channels.types": "eeg,eog"}))
    np.testing.assert_allclose(continuous(store)[store.channels.index("Fp2")], x[row], atol=1e-3)

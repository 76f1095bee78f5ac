"""Each step's rules, on simulated EEG."""

import numpy as np
import pytest

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.montage.channel import Channel
from bidsdl.preprocess import Signal, asr
from bidsdl.preprocess.steps.asr import Asr
from bidsdl.preprocess.steps.baseline import RemoveMean
from bidsdl.preprocess.steps.epochs import Epochs
from tests.support.datasets import CAP, FAST, STUDY_CHANNELS, eeg

FULL = {"jobs": 0, "progress": False}
ONLY_CUT = {"skip": ["baseline", "filter", "bad_channels", "asr"], **FULL}


def outcome(store):
    return bidsdl.info(store)["recordings"][0]


def tiled(x):
    return x[:, 384 : 384 + 12 * 256].reshape(len(x), 12, 256).transpose(1, 0, 2)


@pytest.mark.parametrize(
    ("to", "used"), [("mastoids", ["M1", "M2"]), ("average", CAP), ("cz", ["Cz"]), ("T3,T4", ["T7", "T8"])]
)
def test_each_reference_is_subtracted_and_recorded(ds, out, to, used):
    x = eeg(30)
    store = bidsdl.convert(ds.add(data=x), out, set={"reference.to": to}, **ONLY_CUT)
    np.testing.assert_allclose(store.read(), tiled(x[:24] - x[[CAP.index(name) for name in used]].mean(0)), atol=1e-3)
    assert outcome(store)["reference"] == (["average"] if to == "average" else used)


def test_the_named_preset_on_a_cap_without_mastoids_raises_an_error_that_suggests_the_average(ds, out):
    with pytest.raises(BidsdlError, match=r"set=.reference\.to=average"):
        bidsdl.convert(ds.add(data=True, names=CAP[:-2]), out, pipeline="resting", **FULL)
    assert not out.exists()


def test_marked_flat_and_noisy_channels_are_bad_but_the_flat_reference_is_not(ds, out):
    x = eeg(60)
    x -= x[CAP.index("Cz")]
    x[CAP.index("F3"), 1000:1700] = 3
    x[CAP.index("F4"), 1000:1600] = 3
    x[CAP.index("M1")] += np.random.default_rng(0).normal(0, 300, x.shape[1])
    channels = [(name, "EEG", "bad" if name == "Pz" else "good") for name in CAP]
    store = bidsdl.convert(ds.add(data=x, channels=channels, EEGReference="Cz (vertex)"), out, **FULL)
    assert outcome(store)["bad_channels"] == {"Pz": "marked bad", "F3": "flat", "M1": "unlike its neighbours"}
    assert outcome(store)["filled_channels"] == ["F3", "Pz"]
    assert 2 < store.read().std((0, 2)).min() < store.read().std((0, 2)).max() < 40


def test_asr_keeps_the_reference_and_restarts_after_a_discontinuity(ds, tmp_path):
    x = eeg(80)
    x[:3, 5000:5120] += 900 * np.sin(np.arange(120))
    ds.add([(40, None, "boundary")], data=x)
    options = {"set": ["channels.names=own", "epochs.trim=0"], **FULL}
    cleaned = bidsdl.convert(ds, tmp_path / "a", **options).read()
    plain = bidsdl.convert(ds, tmp_path / "b", skip="asr", **options).read()
    assert np.abs(cleaned[19]).max() < 0.3 * np.abs(plain[19]).max()
    np.testing.assert_allclose(cleaned[:, -1] + cleaned[:, -2], 0, atol=1e-2)
    np.testing.assert_allclose(cleaned[20], plain[20], atol=1e-2)


def test_a_recording_too_short_for_asr_gets_a_note(ds, out):
    with pytest.warns(BidsdlWarning, match="ASR could not run.*sub-01"):
        store = bidsdl.convert(ds.add(data=eeg(7)), out, set="epochs.trim=0", **FULL)
    assert np.isfinite(store.read()).all()


def test_absent_channels_are_interpolated_with_a_warning_over_a_third_and_an_error_over_half(ds, tmp_path):
    x = eeg(30)
    whole = bidsdl.convert(ds.add(data=x), tmp_path / "a", **FAST).read()
    kept = [i for i in range(len(CAP)) if i not in range(2, 20, 2)]
    with pytest.warns(BidsdlWarning, match="9 channels, over a third"):
        store = bidsdl.convert(ds.add(data=x[kept], names=[CAP[i] for i in kept]), tmp_path / "b", **FAST)
    assert outcome(store)["filled_channels"] == STUDY_CHANNELS[2:20:2]
    assert np.linalg.norm(store.read() - whole) < 0.15 * np.linalg.norm(whole)
    with pytest.raises(BidsdlError, match=r"13 of the 24.*channels\.names=own.*max_filled"):
        bidsdl.convert(ds.add(data=x[13:], names=CAP[13:]), tmp_path / "c", pipeline="resting", **FAST)


def test_other_channel_types_are_kept_on_request_and_ignored_by_eeg_steps(ds, tmp_path):
    x = np.r_[eeg(30), 100 * np.sin(np.arange(30 * 128) / 9)[None]]
    ds.add(data=x, names=[*CAP, "eye"], channels=[*((name, "EEG", None) for name in CAP), ("eye", "VEOG", None)])
    store = bidsdl.convert(ds, tmp_path / "a", set="channels.types=eeg,eog", skip=["baseline", "filter"], **FULL)
    assert store.channels == [*STUDY_CHANNELS, "eye"]
    np.testing.assert_allclose(store.read()[:, -1:], tiled(x[-1:]), atol=1e-3)
    assert bidsdl.convert(ds, tmp_path / "b", pipeline="own-channels", **FULL).channels == CAP


def test_a_cap_without_positions_is_an_error_unless_its_own_channels_are_kept(ds, out):
    names = [f"E{i}" for i in range(1, 33)]
    ds.add(data=eeg(30), names=names)
    with pytest.raises(BidsdlError, match=r"electrodes\.tsv.*channels\.names=own"):
        bidsdl.convert(ds, out, pipeline="resting", set="reference.to=average", **FULL)
    with pytest.warns(BidsdlWarning, match="not compared"):
        assert bidsdl.convert(ds, out, pipeline="own-channels", **FULL).channels == names


def test_a_notch_removes_line_noise_and_keeps_a_nearby_frequency(ds, out):
    time = np.arange(30 * 128) / 128
    hum, wanted = (20 * np.outer(np.arange(1, len(CAP) + 1), np.sin(2 * np.pi * hertz * time)) for hertz in (50, 45))
    options = {"skip": [*ONLY_CUT["skip"], "reference"], **FULL}
    store = bidsdl.convert(ds.add(data=(hum + wanted) / 10), out, set="notch.frequencies=50", **options)
    np.testing.assert_allclose(store.read(), tiled(wanted[:24] / 10), atol=0.6)


def test_epochs_can_overlap(ds, out):
    store = bidsdl.convert(ds.add(data=eeg(12)), out, set="epochs.overlap=1.5", **FAST)
    assert store.index["onset"].tolist() == [3 + i / 2 for i in range(9)]
    np.testing.assert_array_equal(store.read(0)[:, 64:], store.read(1)[:, :-64])


def test_a_baseline_interval_has_zero_mean(ds, out):
    store = bidsdl.convert(ds.add([(10, None, "open")], data=True), out, hed="Eyes-open", pipeline="erp", **FULL)
    assert store.read().shape == (1, len(CAP), 250)
    np.testing.assert_allclose(store.read()[:, :, :50].mean(2), 0, atol=1e-4)
    assert np.abs(store.read()[:, :, 50:].mean(2)).max() > 0.1


def test_high_amplitude_epochs_are_rejected_and_counted(ds, out):
    x = eeg(30)
    x[0, 1000:1010] += 900
    store = bidsdl.convert(ds.add(data=x), out, set="reject.max_amplitude=400", **FAST)
    assert store.index["onset"].tolist() == [3, 5, *range(9, 27, 2)]
    assert bidsdl.info(store)["dropped"] == {"epochs rejected for their amplitude": 1}


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_volts_taken_for_microvolts_and_the_reverse_are_corrected_with_a_warning(ds, tmp_path, factor):
    right = bidsdl.convert(ds.add(data=eeg(30), format="set"), tmp_path / "a", **FAST).read()
    with pytest.warns(BidsdlWarning, match="units are wrong.*sub-01_task-rest"):
        store = bidsdl.convert(ds.add(data=eeg(30) * factor, format="set"), tmp_path / "b", **FAST)
    np.testing.assert_allclose(store.read(), right, atol=1e-3)


def test_other_implausible_amplitudes_give_a_warning_and_can_be_scaled(ds, tmp_path):
    with pytest.warns(BidsdlWarning, match=r"scale\.factor.*sub-01_task-rest"):
        small = bidsdl.convert(ds.add(data=eeg(30) / 1000), tmp_path / "a", **FAST).read()
    np.testing.assert_allclose(
        bidsdl.convert(ds, tmp_path / "b", set="scale.factor=1000", **FAST).read(), small * 1000, atol=1e-3
    )


@pytest.mark.parametrize("value", [np.nan, np.inf, 0])
def test_a_span_without_signal_drops_only_the_epochs_in_it(ds, out, value):
    x = eeg(60)
    x[:, 20 * 128 : 26 * 128] = value
    x[3] = np.nan
    with pytest.warns(BidsdlWarning, match="left out"):
        store = bidsdl.convert(ds.add(data=x, format="set"), out, **FULL)
    assert store.index["onset"].tolist() == [*range(3, 19, 2), *range(27, 57, 2)]
    assert np.abs(store.read()).max() < 200
    assert outcome(store)["bad_channels"] == {"F3": "holds NaN"}
    assert outcome(store)["dropped"] == {"epochs where the signal is NaN or flat": 4}


def as_signal(x, **attributes):
    return Signal(x.astype(np.float32), 128, tuple(map(Channel, CAP[: len(x)])), **attributes)


def test_the_average_reference_leaves_out_bad_channels(ds, out):
    x, bad = eeg(30), ["O2", "FC5", "M1"]
    x[[CAP.index(name) for name in bad]] += np.random.default_rng(0).normal(0, 300, (len(bad), x.shape[1]))
    ds.add(data=x, channels=[(name, "EEG", "bad" if name in bad else "good") for name in CAP])
    settings = {"reference.to": "average", "bad_channels.min_correlation": 0}
    store = bidsdl.convert(ds, out, set=settings, skip=["baseline", "filter", "asr"], **FULL)
    average = x[[name not in bad for name in CAP]].mean(0)
    np.testing.assert_allclose(store.read(), tiled(x[:24] - average), atol=1e-3)


def test_asr_neither_uses_nor_changes_bad_channels():
    x = eeg(40).astype(np.float32)
    x[:3, 3000:3128] += 800 * np.sin(np.arange(128))
    cleaned = Asr().apply(as_signal(x, bad={CAP[0]: "marked bad"})).data
    np.testing.assert_array_equal(cleaned[0], x[0])
    np.testing.assert_allclose(cleaned[1:], asr(x[1:], 128), atol=1e-3)


def test_the_mean_is_removed_from_each_continuous_stretch_separately():
    first, second = eeg(4) + 500, eeg(6, seed=1) - 2000
    result = RemoveMean().apply(as_signal(np.c_[first, second], gaps=((4, 4),))).data
    expected = np.concatenate([part - part.mean(1, keepdims=True) for part in (first, second)], axis=1)
    np.testing.assert_allclose(result, expected, atol=1e-3)


def test_a_baseline_interval_can_start_after_the_start_of_the_epoch():
    x = eeg(4)
    (epoch,) = Epochs(tmin=-1, tmax=1, baseline=(-0.5, -0.25)).cut(as_signal(x), [128])
    np.testing.assert_allclose(epoch, x[:, 128:384] - x[:, 192:224].mean(1, keepdims=True), atol=1e-3)


def test_rejection_ignores_channels_that_are_not_eeg(ds, out):
    x = np.r_[eeg(30), 2000 * np.sin(np.arange(30 * 128) / 9)[None]]
    x[0, 1000:1010] += 900
    ds.add(data=x, names=[*CAP, "eye"], channels=[*((name, "EEG", None) for name in CAP), ("eye", "VEOG", None)])
    store = bidsdl.convert(ds, out, set={"channels.types": "eeg,eog", "reject.max_amplitude": 400}, **FAST)
    assert store.channels[-1] == "eye"
    assert store.index["onset"].tolist() == [3, 5, *range(9, 27, 2)]


def test_an_epoch_is_rejected_if_one_channel_is_below_the_minimum_amplitude(ds, out):
    x = eeg(30)
    x[0, 7 * 128 : 9 * 128] /= 1000
    skip = [*ONLY_CUT["skip"], "reference"]
    store = bidsdl.convert(ds.add(data=x), out, set="reject.min_amplitude=1", skip=skip, **FULL)
    assert store.index["onset"].tolist() == [3, 5, *range(9, 27, 2)]

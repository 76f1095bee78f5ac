"""The `ica` step, on simulated EEG with blinks and on a real recording."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import welch

import bidsdl
from bidsdl import BidsdlError
from bidsdl.montage import standard
from bidsdl.montage.lookup import standard_channel
from bidsdl.preprocess import Signal
from bidsdl.preprocess.algorithms import ica
from bidsdl.preprocess.pipeline_file import load_pipeline, presets
from bidsdl.preprocess.steps.ica import Ica
from tests.support.datasets import CAP, FAST, eeg

pytestmark = pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
POSITIONS = np.array([standard.standard_positions()[name] for name in CAP])
BLINK_PATTERN = np.exp(-np.linalg.norm(POSITIONS - [0, 0.1, -0.02], axis=1) / 0.04)


def blinks(seconds, rate):
    times = np.arange(seconds * rate) / rate
    onsets = np.arange(1.3, seconds, 2.7) + np.random.default_rng(0).uniform(-1, 1, len(np.arange(1.3, seconds, 2.7)))
    return 600 * np.outer(BLINK_PATTERN, np.exp(-(((times - onsets[:, None]) / 0.1) ** 2)).sum(0))


def run(x, rate=128, step=None, channels=None, **fields):
    step = step or Ica()
    signal = Signal(x.astype(np.float32), rate, channels or tuple(map(standard_channel, CAP)), **fields)
    return step.apply(step.with_training_copy(signal))


@pytest.fixture
def fits(monkeypatch):
    """Record each fit, and return the first principal component as an eye component with a probability of 0.9."""
    calls = []

    def decompose(x, rate, positions, n_components, seed):
        calls.append({"x": x, "rate": rate, "positions": positions, "n_components": n_components})
        vectors = np.linalg.eigh(np.cov(x - x.mean(0)))[1][:, ::-1][:, :n_components]
        probabilities = np.eye(7)[[0] * n_components]
        probabilities[0] = [0.1, 0, 0.9, 0, 0, 0, 0]
        return ica.Decomposition(vectors, vectors.T, probabilities, True)

    monkeypatch.setattr(ica, "decompose", decompose)
    return calls


def test_blinks_go_and_alpha_stays_in_real_recordings(eegmmi, tmp_path):
    options = FAST | {"pipeline": "own-channels", "hed": ["Eyes-open", "Eyes-closed"], "where": "subject=003"}
    plain = bidsdl.convert(eegmmi, tmp_path / "plain", **options)
    cleaned = bidsdl.convert(eegmmi, tmp_path / "cleaned", set="ica.components=12", **options)
    is_open = (plain.index["label"] == "Eyes-open").to_numpy()
    fp1, o1 = plain.channels.index("Fp1"), plain.channels.index("O1")
    before, after = ((np.ptp(store.read()[is_open, fp1], axis=1) > 150).sum() for store in (plain, cleaned))
    assert after <= 0.25 * before > 0
    before, after = (
        welch(store.read()[~is_open, o1], 128, nperseg=128)[1][:, 8:13].sum() for store in (plain, cleaned)
    )
    assert after == pytest.approx(before, rel=0.1)


def test_simulated_blinks_are_removed_and_the_seed_decides_the_result():
    clean = eeg(40) - eeg(40).mean(0)
    artifact = blinks(40, 128) - blinks(40, 128).mean(0)
    first, again, other = (
        run(clean + artifact, step=Ica(components=6, remove="eye", seed=seed)).data for seed in (1, 1, 2)
    )
    assert (first - clean)[0].std() < 0.3 * artifact[0].std()
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("preset", presets())
def test_the_step_follows_the_reference_and_asr_in_every_preset(preset):
    names = list(load_pipeline(preset, {"ica.seed": 1, "asr.cutoff": 20}).steps)
    assert max(names.index("reference"), names.index("asr")) < names.index("ica") < names.index("epochs")


def test_asr_after_ica_is_an_error(tmp_path):
    (tmp_path / "p.yaml").write_text("steps: {ica: {}, asr: {}}")
    with pytest.raises(BidsdlError, match="asr must come before ica"):
        load_pipeline(tmp_path / "p.yaml")


def test_the_fit_sees_1_to_100_hz_without_bad_segments_whatever_the_pipeline_filters(ds, out, fits):
    x = 10 * np.random.default_rng(0).standard_normal((len(CAP), 50 * 500))
    x[:3, 20 * 500 : 25 * 500] += 1000 * np.sin(np.arange(2500) / 9)
    ds.add([(20, 5, "BAD_move")], data=x, rate=500)
    bidsdl.convert(ds, out, set="ica.seed=0", **FAST)
    (fit,) = fits
    assert (fit["rate"], fit["x"].shape) == (256, (len(CAP), 45 * 256))
    assert np.abs(fit["x"]).max() < 100
    power = welch(fit["x"], 256, nperseg=1024, average="median")[1].mean(0)
    np.testing.assert_allclose(power[[8, 160, 380]], 2 * 10**2 / 500, rtol=0.2)
    assert power[1] < 0.1 * power[8] > power[500]


def test_a_long_recording_is_fitted_on_pieces_from_all_of_it(fits):
    x = np.random.default_rng(0).standard_normal((8, 3000 * 64)) * np.repeat([1, 10], 1500 * 64)
    run(x, 64, channels=tuple(map(standard_channel, CAP[:8])))
    assert fits[0]["x"].shape == (8, 1200 * 64)
    assert fits[0]["x"][:, -500 * 64 :].std() > 9 * fits[0]["x"][:, : 500 * 64].std()


def test_the_components_are_limited_by_the_rank_and_by_the_amount_of_data(fits):
    x = eeg(200)
    x[4] = x[3]
    x[7] = (x[8] + x[9]) / 2
    full = run(x, bad={"Fp2": "flat"})
    assert (full.metrics["ica_components"], full.notes) == (len(CAP) - 4, ())
    short = run(x[:, : 40 * 128])
    assert short.metrics["ica_components"] == 16
    assert "too little data" in short.notes[0]
    asked = run(x[:, : 40 * 128], step=Ica(components=100))
    assert asked.metrics["ica_components"] == len(CAP) - 3
    assert "too little data for ica.components" in asked.notes[0]


@pytest.mark.parametrize(
    ("step", "n_removed"), [(Ica(), 1), (Ica(threshold=0.95), 0), (Ica(remove="muscle,heart"), 0)], ids=str
)
def test_only_the_chosen_classes_are_removed_above_the_threshold(fits, step, n_removed):
    x = eeg(30).astype(np.float32)
    result = run(x, step=step)
    assert result.metrics["ica_removed"] == n_removed
    assert np.array_equal(result.data, x) == (not n_removed)


@pytest.mark.parametrize("reference", [CAP, ["M1", "M2"], ["Fz"]], ids=["average", "mastoids", "Fz"])
def test_cleaning_and_re_referencing_can_be_swapped(fits, reference):
    def against(x, names):
        return x - x[[CAP.index(name) for name in names]].mean(0)

    x = eeg(30) + blinks(30, 128)
    expected = against(run(against(x, CAP)).data, reference)
    np.testing.assert_allclose(run(against(x, reference)).data, expected, atol=0.01)


def test_interpolated_channels_are_cleaned_but_not_fitted(ds, tmp_path, fits):
    names = [name for name in CAP if name != "Fp2"]
    ds.add(data=np.delete(eeg(40) + blinks(40, 128), 1, 0), names=names)
    plain = bidsdl.convert(ds, tmp_path / "a", pipeline="common", **FAST).read()
    store = bidsdl.convert(ds, tmp_path / "b", pipeline="common", set="ica.seed=0", **FAST)
    assert len(fits[0]["x"]) == 18
    assert store.read()[:, 1].std() < 0.5 * plain[:, 1].std()
    np.testing.assert_allclose(store.read().mean(1), 0, atol=0.01)

    page = tmp_path / "report.html"
    bidsdl.report(store, page)
    for phrase in ("Picard (Ablin et al., 2018; seed 0)", "removed components per recording was 1", "NeuroImage, 198"):
        assert phrase in page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("seconds", "fields", "reason"),
    [
        (19, {}, "too little data"),
        (60, {"bad_segments": ((5, 50),)}, "too little data"),
        (30, {"bad": dict.fromkeys(CAP[7:], "flat")}, "under 8 good channels"),
    ],
)
def test_a_recording_that_cannot_be_fitted_is_kept_with_a_note(fits, seconds, fields, reason):
    x = eeg(seconds).astype(np.float32)
    result = run(x, **fields)
    np.testing.assert_array_equal(result.data, x)
    assert reason in result.notes[0]
    assert not fits


def test_a_channel_without_a_position_is_not_fitted(fits):
    channels = tuple(map(standard_channel, CAP))
    run(eeg(30), channels=(replace(channels[0], position=None), *channels[1:]))
    np.testing.assert_array_equal(fits[0]["positions"], POSITIONS[1:])


def test_a_cap_without_positions_is_an_error(ds, out):
    ds.add(data=eeg(30), names=[f"X{number}" for number in range(len(CAP))])
    with pytest.raises(BidsdlError, match=r"ICLabel needs the positions.*electrodes\.tsv"):
        bidsdl.convert(ds, out, set="ica.seed=0", **FAST)


def test_without_the_extra_the_error_gives_the_install_line_before_any_work(resting, out, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne_icalabel", None)
    with pytest.raises(BidsdlError, match=r'needs mne-icalabel.*pip install "bidsdl\[ica\]"'):
        bidsdl.convert(resting, out, set="ica.seed=0", **FAST)
    assert not out.exists()

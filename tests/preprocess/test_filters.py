import mne
import numpy as np
import pytest

from bidsdl.montage.channel import Channel
from bidsdl.preprocess.pipeline_file import load_pipeline
from bidsdl.preprocess.signal import Signal

SPATIAL = ["bad_channels", "reference", "asr"]


def run(x, rate, changes=None, skip=(), gaps=()):
    names = [f"x{i}" for i in range(len(x))]
    pipeline = load_pipeline(
        "resting", {"channels.names": names, "scale.factor": 1} | (changes or {}), [*SPATIAL, *skip]
    )
    return pipeline.run(Signal(x.astype(np.float32), rate, tuple(map(Channel, names)), gaps)).data


def error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def drifting_noise(rate, seconds=40):
    noise = np.random.default_rng(0).standard_normal((3, round(seconds * rate)))
    return 10 * noise + noise.cumsum(1) + 20_000


@pytest.mark.parametrize("rate", [100, 128, 160, 250, 500, 512, 1000, 2048])
@pytest.mark.parametrize("seconds", [5, 40])
def test_filter_and_resample_match_mne_up_to_the_edges(rate, seconds):
    x = drifting_noise(rate, seconds)
    filtered = mne.filter.filter_data(x - x.mean(1, keepdims=True), rate, 0.25, 25, verbose="error")
    expected = (
        mne.filter.resample(filtered, 128, rate, method="polyphase", verbose="error") if rate != 128 else filtered
    )
    assert error(run(x, rate)[:, 16:-16], expected[:, 16:-16]) < 0.005


@pytest.mark.parametrize(("highpass", "lowpass"), [(0.25, 25), (None, 30), (8, None), (20, 45)])
def test_a_filter_alone_matches_mne(highpass, lowpass):
    x = drifting_noise(250)
    expected = mne.filter.filter_data(x - x.mean(1, keepdims=True), 250, highpass, lowpass, verbose="error")
    assert error(run(x, 250, {"filter.highpass": highpass, "filter.lowpass": lowpass}, ["resample"]), expected) < 0.005


@pytest.mark.parametrize("rate", [173.61, 499.9873, 600.614990234375, 1017.25])
def test_a_fractional_rate_does_not_drift(rate):
    def wave(rate, count):
        return 50 * np.sin(2 * np.pi * 11 * np.arange(count) / rate)[None]

    result = run(wave(rate, round(300 * rate)), rate)
    assert abs(result.shape[1] - 300 * 128) <= 1
    assert error(result[:, -2000:-1000], wave(128, result.shape[1])[:, -2000:-1000]) < 0.005


def test_nothing_is_filtered_across_a_discontinuity():
    x = drifting_noise(500)
    jumped = x + np.where(np.arange(x.shape[1]) >= 10_003, 5000 + x[::-1], 0)
    before = slice(0, int(20.005 * 128) + 1)
    results = [run(each, 500, gaps=((20.005, 20.005),)) for each in (x, jumped)]
    np.testing.assert_array_equal(results[0][:, before], results[1][:, before])
    assert np.abs(results[1]).max() < 500


def test_the_notch_matches_mne():
    x = drifting_noise(250) - 20_000 + 100 * np.sin(2 * np.pi * 50 * np.arange(10_000) / 250)
    actual = run(x, 250, {"notch.frequencies": "50,150"}, ["baseline", "filter", "resample"])
    assert error(actual, mne.filter.notch_filter(x, 250, 50, verbose="error")) < 0.005

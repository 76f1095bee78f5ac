import mne
import numpy as np
import pytest

from bidsdl.errors import BidsdlError, BidsdlWarning
from bidsdl.preprocess import asr
from bidsdl.preprocess.algorithms.asr.calibration import clean_samples
from tests.support.datasets import eeg


@pytest.mark.parametrize("name", ["rest", "imagery"])
def test_asr_matches_eeglab(shared, name):
    known = np.load(shared / "asr" / f"{name}.npz")
    assert np.linalg.norm(asr(known["input"], 128) - known["output"]) < 1e-3 * np.linalg.norm(known["output"])
    np.testing.assert_array_equal(clean_samples(known["input"], 128), known["calibration_mask"])


@pytest.mark.parametrize(
    ("subject", "rate", "channels"), [("002", 160, 64), ("026", 100, 48), ("038", 250, 32), ("001", 500, 64)]
)
def test_asr_matches_eegprep_on_other_recordings_and_rates(eegmmi, subject, rate, channels):
    import eegprep

    raw = mne.io.read_raw(next(eegmmi.glob(f"sub-{subject}/eeg/*run-1_eeg.edf")), preload=True, verbose="error")
    x = raw.filter(0.5, 40, verbose="error").resample(rate, verbose="error").get_data()[-channels:, :-203] * 1e6
    peer = eegprep.eeg_emptyset() | {"data": x, "srate": rate, "nbchan": channels, "pnts": x.shape[1], "trials": 1}
    expected = eegprep.clean_asr(peer | {"xmin": 0, "xmax": x.shape[1] / rate, "event": []}, 20, maxmem=100_000)["data"]

    def agreeing(actual):
        return np.mean(np.linalg.norm(actual - expected, axis=0) <= 1e-3 * np.linalg.norm(expected, axis=0))

    assert agreeing(asr(x, rate)) >= 0.95 > agreeing(x)


def with_burst(seconds=60.03):
    clean = eeg(seconds)
    dirty = clean.copy()
    dirty[:3, 3000:3128] += 800 * np.sin(np.arange(128))
    return clean, dirty


@pytest.mark.parametrize("deficiency", ["none", "average reference", "copied channel", "flat channel"])
def test_a_burst_is_removed_whatever_the_rank(deficiency):
    change = {
        "none": lambda x: x,
        "average reference": lambda x: x - x.mean(0),
        "copied channel": lambda x: np.r_[x, x[:1]],
        "flat channel": lambda x: np.r_[x, 0 * x[:1]],
    }[deficiency]
    clean, dirty = (change(x).astype(np.float32) for x in with_burst())
    given = dirty.copy()
    cleaned = asr(given, 128)
    assert (cleaned.shape, cleaned.dtype) == (dirty.shape, np.float32)
    assert np.linalg.norm(cleaned - clean) < 0.1 * np.linalg.norm(dirty - clean)
    np.testing.assert_allclose(cleaned[:, :2500], clean[:, :2500], atol=1e-2)
    np.testing.assert_array_equal(given, dirty)
    np.testing.assert_array_equal(asr(dirty, 128), cleaned)


def test_the_unit_does_not_matter():
    dirty = with_burst()[1]
    np.testing.assert_allclose(asr(dirty * 1e-6, 128) * 1e6, asr(dirty, 128), atol=1e-6)


@pytest.mark.parametrize("x", [eeg(3), np.zeros((8, 5000)), eeg(30)[:1]], ids=["short", "flat", "one channel"])
def test_without_enough_calibration_data_the_signal_is_returned_with_a_warning(x):
    with pytest.warns(BidsdlWarning, match="ASR could not run"):
        np.testing.assert_array_equal(asr(x, 128), x)


def test_nan_raises_an_error():
    with pytest.raises(BidsdlError, match="NaN"):
        asr(np.full((4, 100), np.nan), 128)

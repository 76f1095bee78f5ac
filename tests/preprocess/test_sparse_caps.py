"""On sparse caps, `bad_channels` keeps intact channels that RANSAC predicts poorly, and still finds broken ones."""

import mne
import numpy as np
import pytest
import scipy.signal

from bidsdl.montage import standard
from bidsdl.montage.channel import Channel
from bidsdl.preprocess import Signal
from bidsdl.preprocess.metrics import RecordingSummary
from bidsdl.preprocess.steps.bad_channels import BadChannels
from tests.support.datasets import CAP, eeg

HEADSET = ["AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4"]


def find(x, names):
    positions = standard.standard_positions()
    channels = tuple(Channel(name, position=tuple(positions[standard.OLD_NAMES.get(name, name)])) for name in names)
    return BadChannels().apply(Signal(x.astype(np.float32), 128, channels))


def read(path):
    raw = mne.io.read_raw(path, preload=True, infer_types=True, verbose="error").pick(range(19))
    raw.filter(0.25, 25, verbose="error")
    return raw.resample(128, method="polyphase", verbose="error").get_data() * 1e6, raw.ch_names


@pytest.mark.parametrize("index", [19, 33, 38])
def test_the_edge_of_a_curated_clinical_cap_is_kept(shared, index):
    result = find(*read(sorted((shared / "eegmat").glob("sub-*/eeg/*_eeg.edf"))[index]))
    assert result.bad == {}
    assert "others were kept: Fp1" in result.notes[0]


def with_own_field(names):
    """Return EEG in which O1 follows a distant channel, which no spline can predict."""
    x = eeg(30, names=names)
    x[names.index("O1")] = x[names.index("F8")] + 0.3 * eeg(30, names=["O1"], seed=1)[0]
    return x


def test_a_channel_that_shares_its_activity_is_kept_on_a_sparse_cap_only():
    result = find(with_own_field(HEADSET), HEADSET)
    assert result.bad == {}
    assert "O1" in result.notes[0]
    summary = RecordingSummary((), {}, (), {}, result.notes)
    assert "In 1 recording with a sparse cap" in BadChannels().results_text([summary])
    assert "O1" in find(with_own_field(CAP), CAP).bad


@pytest.mark.parametrize("average_reference", [False, True])
@pytest.mark.parametrize("fault", ["unrelated", "added noise", "added drift", "loose for half the time"])
def test_a_broken_channel_of_a_sparse_cap_is_found(fault, average_reference):
    x, row = eeg(60, names=HEADSET), HEADSET.index("FC5")
    noise = x[row].std() * np.random.default_rng(1).standard_normal(x.shape[1])
    x[row] = {
        "unrelated": np.roll(x[row], 2000),
        "added noise": x[row] + 3 * noise,
        "added drift": x[row] + scipy.signal.lfilter([0.1], np.poly([0.95, 0.95]), noise),
        "loose for half the time": x[row] + 10 * noise * (np.arange(x.shape[1]) < 35 * 128),
    }[fault]
    assert "FC5" in find(x - average_reference * x.mean(0), HEADSET).bad

"""The whole chain, on real EEG."""

import json
import shutil

import mne
import numpy as np
import pytest
from scipy.signal import welch

import bidsdl
from bidsdl.montage import standard
from tests.support.commands import python
from tests.support.datasets import FAST, STUDY_CHANNELS, Bids

FULL = {"jobs": 0, "progress": False}


def closed_eyes(eegmmi):
    for path in sorted(eegmmi.glob("sub-*/eeg/*run-2_eeg.edf")):
        raw = mne.io.read_raw(path, preload=True, verbose="error")
        yield path.name[4:7], raw.rename_channels(standard.standard_spelling)


def test_the_chain_without_cleaning_matches_mne(eegmmi, out):
    store = bidsdl.convert(eegmmi, out, hed="Eyes-closed", **FAST)
    assert store.channels == STUDY_CHANNELS
    for subject, raw in closed_eyes(eegmmi):
        raw.apply_function(lambda x: x - x.mean()).filter(0.25, 25, verbose="error")
        raw.resample(128, method="polyphase", verbose="error").set_eeg_reference(["T9", "T10"], verbose="error")
        x = raw.get_data([standard.OLD_NAMES.get(name, name) for name in STUDY_CHANNELS]) * 1e6
        expected = x[:, 384 : 384 + 27 * 256].reshape(24, 27, 256).transpose(1, 0, 2)
        actual = store.read(store.index["subject"] == subject)
        assert np.linalg.norm(actual - expected) < 0.005 * np.linalg.norm(expected)


def test_cleaning_keeps_alpha_and_removes_a_burst(eegmmi, tmp_path):
    dataset = Bids(tmp_path / "ds")
    for subject, raw in closed_eyes(eegmmi):
        x = raw.get_data() * 1e6
        places = np.array([standard.standard_positions()[name] for name in raw.ch_names])
        field = np.exp(-((places - standard.standard_positions()["C3"]) ** 2).sum(1) / (2 * 0.03**2))
        burst = np.zeros(x.shape[1])
        burst[4720:4880] = 1000 * np.sin(2 * np.pi * 20 * np.arange(160) / 160)
        for task, data in (("plain", x), ("burst", x + np.outer(field, burst))):
            dataset.add(stem=f"sub-{subject}_task-{task}", data=data, rate=160, names=raw.ch_names)
    cleaned, raw = bidsdl.convert(dataset, tmp_path / "a", **FULL), bidsdl.convert(dataset, tmp_path / "b", **FAST)

    def by_subject(store, task, channel):
        return store.read(store.index["task"] == task)[:, store.channels.index(channel)].reshape(9, -1)

    def alpha(store):
        frequencies, power = welch(by_subject(store, "plain", "O1"), 128, nperseg=256)
        return power[:, (frequencies >= 8) & (frequencies <= 13)].sum(1)

    def burst_size(store):
        return by_subject(store, "burst", "C3")[:, round(26.5 * 128) : round(27.5 * 128)].std(1)

    assert burst_size(raw).min() > 500
    assert np.median(alpha(cleaned) / alpha(raw)) >= 0.9
    assert np.median(burst_size(cleaned) / burst_size(raw)) <= 0.5


@pytest.mark.parametrize("subject", ["001", "002", "038", "050"])
def test_channels_broken_on_purpose_are_found_and_no_others(eegmmi, tmp_path, subject):
    raw = dict(closed_eyes(eegmmi))[subject]
    x, rng = raw.get_data() * 1e6, np.random.default_rng(0)
    dataset = Bids(tmp_path / "ds").add(stem="sub-whole_task-rest", data=x, rate=160, names=raw.ch_names)
    x = x.copy()
    x[raw.ch_names.index("T9")] += 500 * rng.standard_normal(x.shape[1])
    x[raw.ch_names.index("C3")] = 50 * rng.standard_normal(x.shape[1])
    x[raw.ch_names.index("P2"), 2000:3000] = 7
    dataset.add(stem="sub-broken_task-rest", data=x, rate=160, names=raw.ch_names)
    store = bidsdl.convert(dataset, tmp_path / "out", skip="asr", **FULL)
    broken, whole = bidsdl.info(store)["recordings"]
    assert whole["bad_channels"] == {}
    assert set(broken["bad_channels"]) == {"T9", "C3", "P2"}
    assert broken["filled_channels"] == ["C3"]
    repaired, original = store.read().reshape(2, 27, 24, 256).transpose(0, 2, 1, 3).reshape(2, 24, -1)
    assert min(np.corrcoef(a, b)[0, 1] for a, b in zip(repaired, original, strict=True)) > 0.8


def test_hbn_like_recordings_need_no_flag(shared, tmp_path):
    root = tmp_path / "hbn"
    python(shared.parent / "tools" / "make_hbn_like.py", root, "--subjects", 4, check=True)
    store = bidsdl.convert(root, tmp_path / "out", hed="Eyes-closed", **FULL)
    broken = json.loads((root / "code" / "broken_channels.json").read_text())
    shutil.rmtree(root)
    outcomes = bidsdl.info(store)["recordings"]
    assert [outcome["epochs"] for outcome in outcomes] == [85] * 4
    assert [set(outcome["bad_channels"]) for outcome in outcomes] == list(map(set, broken.values()))
    assert {tuple(outcome["reference"]) for outcome in outcomes} == {("E57", "E100")}
    assert store.read()[:, store.channels.index("Cz")].std(1).min() > 1
    assert set(store.index["handedness"]) <= {"L", "R", "A"}


@pytest.mark.parametrize("reference", [None, "Cz"])
def test_common_gives_the_same_epochs_from_64_channels_and_from_19(eegmmi, tmp_path, reference):
    options = {"pipeline": "common", **FAST}
    whole = bidsdl.convert(eegmmi, tmp_path / "a", hed="Eyes-closed", **options)
    names = [name for name in sorted(whole.channels) if name != reference]
    dataset = Bids(tmp_path / "ds")
    for subject, raw in closed_eyes(eegmmi):
        x = raw.get_data(names) - (raw.get_data([reference]) if reference else 0)
        dataset.add(stem=f"sub-{subject}_task-rest", data=x * 1e6, rate=160, names=names, EEGReference=reference)
    cut = bidsdl.convert(dataset, tmp_path / "b", **options).read()
    assert cut.shape == (9 * 27, 19, 256)
    assert (np.linalg.norm(cut - whole.read(), axis=2) < 0.01 * np.linalg.norm(cut, axis=2)).all()
    np.testing.assert_allclose(cut.mean(1), 0, atol=1e-3)


def test_a_clinical_cap_against_linked_ears_needs_no_flag(shared, out):
    subjects = [path.name for path in sorted((shared / "eegmat").glob("sub-*"))[:3]]
    store = bidsdl.convert(shared / "eegmat", out, participant_label=subjects, strict=True, **FULL)
    assert (store.channels, len(store)) == (STUDY_CHANNELS, 6 * 27)
    assert "reference" not in bidsdl.info(store)["pipeline"]["steps"]
    assert 3 < np.median(store.read().std(2)) < 30

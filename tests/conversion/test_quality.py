"""The index's `peak_amplitude` and `cleaned_fraction`, against stores that were made without cleaning."""

import json

import numpy as np
import pandas as pd
import pytest

import bidsdl
from bidsdl.bids.signals.signal_file import SignalFile
from bidsdl.conversion.packing import Packer
from bidsdl.preprocess import Step
from bidsdl.preprocess import pipeline as pipeline_module
from bidsdl.preprocess.registry import STEPS
from tests.support.datasets import CAP, FAST, eeg

pytestmark = pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
CLEANING = {"skip": "bad_channels", "jobs": 0, "progress": False}
COLUMNS = ["peak_amplitude", "cleaned_fraction"]


def with_burst(seed=0):
    """The burst lies in the sixth tiled epoch."""
    x = eeg(40, seed=seed)
    x[:3, 13 * 128 + 64 : 14 * 128 + 64] += 900 * np.sin(np.arange(128))
    return x


def rms(x):
    return np.sqrt(np.square(x, dtype=float).mean((1, 2)))


def assert_measured(store, plain, rows=slice(None)):
    x, uncleaned = store.read()[:, rows], plain.read()[:, rows]
    np.testing.assert_allclose(store.index["peak_amplitude"], np.abs(x).max((1, 2)), rtol=1e-3)
    expected = np.minimum(rms(x - uncleaned) / rms(uncleaned), 1)
    np.testing.assert_allclose(store.index["cleaned_fraction"], expected, atol=1e-4)
    assert expected.max() > 0.5


@pytest.mark.parametrize(
    "steps",
    [
        "filter: {}, reference: {}, asr: {}, channels: {names: [Fp1, Fp2, AF3, Cz, O1]}",
        "asr: {}, filter: {}, resample: {rate: 100}, notch: {frequencies: 20}, baseline: {}, reference: {to: FT9}",
        "asr: {}, epochs: {tmin: -0.5, tmax: 1, baseline: [-0.5, 0]}",
    ],
    ids=["interpolated", "steps after cleaning", "baseline"],
)
def test_the_columns_compare_each_epoch_with_the_same_one_without_cleaning(ds, tmp_path, steps):
    events = [(13.5, 1, "open"), (30, 1, "open")] if "tmin" in steps else [(0, 40, "open")]
    ds.add(events, data=with_burst(), EEGReference="FT9")
    (tmp_path / "p.yaml").write_text(f"steps: {{{steps}}}")
    options = {"pipeline": tmp_path / "p.yaml", "label": "value"}
    plain = bidsdl.convert(ds, tmp_path / "plain", **options, **FAST)
    assert_measured(bidsdl.convert(ds, tmp_path / "cleaned", **options, **CLEANING), plain)
    assert not plain.index["cleaned_fraction"].any()


def test_only_eeg_channels_count_and_rejected_epochs_leave_the_others_in_place(ds, tmp_path):
    x = np.vstack([with_burst(), 50 * eeg(40)[:1]])
    ds.add(data=x, names=[*CAP, "VEOG"], channels=[*((name, "EEG", "good") for name in CAP), ("VEOG", "EOG", "good")])
    types = {"channels.types": "eeg,eog"}
    store = bidsdl.convert(ds, tmp_path / "all", set=types, **CLEANING)
    assert store.channels[-1] == "VEOG"
    assert_measured(store, bidsdl.convert(ds, tmp_path / "plain", set=types, **FAST), slice(-1))

    swings = np.ptp(store.read()[:, :-1], axis=2).max(1)
    limit = np.sort(swings)[10:12].mean()
    fewer = bidsdl.convert(ds, tmp_path / "fewer", set=types | {"reject.max_amplitude": limit}, **CLEANING)
    np.testing.assert_array_equal(fewer.index[COLUMNS], store.index[COLUMNS][swings < limit])
    assert bidsdl.info(fewer)["recordings"][0]["dropped_by_label"] == {"rest": len(store) - 11}


def test_a_plug_in_counts_as_cleaning_unless_it_says_otherwise(ds, tmp_path, monkeypatch):
    class Halve(Step):
        def apply(self, signal):
            return signal.with_(data=signal.data / 2)

    class Transform(Halve):
        cleans = False

    ds.add(data=with_burst())
    monkeypatch.setattr(pipeline_module, "plugin_steps", lambda: {"mine": "mine"})
    monkeypatch.setitem(STEPS, "mine", Halve)
    (tmp_path / "p.yaml").write_text("steps: {asr: {}, mine: {}, channels: {}, epochs: {}}")
    halved = bidsdl.convert(ds, tmp_path / "a", pipeline=tmp_path / "p.yaml", **FAST)
    assert set(halved.index["cleaned_fraction"]) == {0.5}
    monkeypatch.setitem(STEPS, "mine", Transform)
    plain = bidsdl.convert(ds, tmp_path / "b", pipeline=tmp_path / "p.yaml", **FAST)
    assert set(plain.index["cleaned_fraction"]) == {0}
    assert_measured(bidsdl.convert(ds, tmp_path / "c", pipeline=tmp_path / "p.yaml", **CLEANING), plain)


def test_where_filters_by_them(ds, tmp_path):
    ds.add(data=with_burst())
    plain, store = bidsdl.convert(ds, tmp_path / "a", **FAST), bidsdl.convert(ds, tmp_path / "b", **CLEANING)
    for source, where in ((plain, "peak_amplitude>500"), (store, "cleaned_fraction>0.9")):
        ((x, _),) = bidsdl.loader(source, where=where, normalize=None, num_workers=0)
        np.testing.assert_array_equal(x.numpy(), source.read([5]))


@pytest.mark.parametrize("format", ["zarr", "webdataset"])
def test_growing_resuming_and_overwriting_keep_the_values(ds, tmp_path, out, monkeypatch, format):
    options = CLEANING | {"format": format}
    bidsdl.convert(ds.add(data=with_burst()), out, **options)
    ds.add(stem="sub-02_task-rest", data=with_burst(1))
    expected = bidsdl.convert(ds, tmp_path / "at-once", **options).index[COLUMNS]
    with monkeypatch.context() as patch:
        patch.setattr(Packer, "grow", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            bidsdl.convert(ds, out, **options)
    monkeypatch.delattr(SignalFile, "read")
    for overwrite in (False, True):
        store = bidsdl.convert(ds, out, overwrite=overwrite, **options)
        pd.testing.assert_frame_equal(store.index[COLUMNS], expected)
    if format == "webdataset":
        rows = [json.loads(sample["json"]) for sample in store.to_webdataset(shardshuffle=False)]
        pd.testing.assert_frame_equal(pd.DataFrame(rows)[COLUMNS], expected)


def test_a_column_of_the_dataset_keeps_its_name(ds, out):
    ds.add([(0, 40, "open", 7.5)], columns=("onset", "duration", "value", "peak_amplitude"), data=with_burst())
    store = bidsdl.convert(ds, out, label="value", **FAST)
    assert set(store.index["peak_amplitude"]) == {7.5}
    np.testing.assert_allclose(store.index["epoch_peak_amplitude"], np.abs(store.read()).max((1, 2)), rtol=1e-3)

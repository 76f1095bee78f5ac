"""Converting a dataset into a new store."""

import glob
import json

import numpy as np
import pandas as pd
import pytest
import webdataset
import zarr

import bidsdl
from tests.support.commands import bidsdl_command
from tests.support.conversions import EYES, LONG, QUICK_FLAGS, assert_same, quick, scratch, snapshot
from tests.support.datasets import FAST, FORMATS, STUDY_CHANNELS, Bids, eeg, tsv


def test_the_main_command_on_real_eeg(eegmmi, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = bidsdl_command("convert", eegmmi, "--hed", "Eyes-closed")
    assert result.returncode == 0, result.stderr
    for phrase in ("243 epochs of 24 × 256", "9 converted", "Eyes-closed 243", "T9/T10", "Interpolated", "Dropped"):
        assert phrase in result.stdout
    assert "Converting" in result.stderr
    names = {}
    exec("\n".join(line.strip() for line in result.stdout.splitlines()[-2:]), names)
    assert next(iter(names["batches"]))[0].shape == (70, 24, 256)
    assert bidsdl.open_store("eegmmi.bidsdl").channels == STUDY_CHANNELS


def test_samples_do_not_depend_on_format_location_jobs_or_query(eegmmi, s3, tmp_path):
    def convert(output, **options):
        return bidsdl.convert(eegmmi, output, **({"hed": EYES, "progress": False} | options))

    first = convert(tmp_path / "zarr", jobs=1)
    assert first.read().shape == (486, 24, 256)
    assert first.index["label"].value_counts().to_dict() == {"open": 243, "closed": 243}
    on_s3, as_tars = convert(s3.url(), jobs=2), convert(s3.url(), jobs=2, format="webdataset")
    assert_same(on_s3, first)
    assert_same(as_tars, first)
    closed = convert(tmp_path / "tars", hed="Eyes-closed", format="webdataset", jobs=0)
    np.testing.assert_array_equal(closed.read(), first.read(first.index["label"] == "closed"))

    np.testing.assert_array_equal(zarr.open_group(f"{on_s3.url}/data.zarr", mode="r")["x"][:], first.read())
    s3.fs.get(f"{as_tars.url}/shards/shard-000000.tar", str(tmp_path / "shard.tar"))
    samples = webdataset.WebDataset(str(tmp_path / "shard.tar"), shardshuffle=False).decode()
    np.testing.assert_array_equal([sample["npy"] for sample in samples], first.read())


def test_plain_zarr_reads_a_store_of_several_shards(ds, out):
    store = quick(ds.add([(0, None, "open")], seconds=90, data=True), out, **LONG)
    x = zarr.open_group(out / "data.zarr", mode="r")["x"]
    assert (x.metadata.dimension_names, x.shards[0], len(store)) == (("epoch", "channel", "time"), 32, 42)
    np.testing.assert_array_equal(x[:], store.read())
    (out / "data.zarr/x/c/1/0/0").unlink()
    assert np.isnan(x[41]).all()


def test_plain_webdataset_reads_a_store_of_several_shards(ds, out):
    store = quick(ds.add([(0, None, "open")], seconds=90, data=True), out, format="webdataset", **LONG)
    shards = sorted(glob.glob(f"{out}/shards/*"))
    samples = list(webdataset.WebDataset(shards, shardshuffle=False).decode())
    assert len(shards) == 2
    np.testing.assert_array_equal([sample["npy"] for sample in samples], store.read())
    assert [sample["json"]["onset"] for sample in samples] == list(range(3, 87, 2))


@pytest.mark.parametrize("format", FORMATS)
def test_every_signal_format_gives_the_same_epochs(tmp_path, format):
    data = eeg(20)
    stores = [
        bidsdl.convert(Bids(tmp_path / name).add(data=data, format=kind), tmp_path / f"{name}.out", **FAST)
        for name, kind in (("a", "set"), ("b", format))
    ]
    np.testing.assert_allclose(stores[1].read(), stores[0].read(), atol=0.02)


def test_the_index_describes_each_epoch(resting, out):
    index = quick(resting, out).index
    first = ["row", "recording", "subject", "session", "task", "run", "label", "segment", "epoch", "onset", "split"]
    assert list(index)[:11] == first
    rows = index[index["subject"] == "02"]
    assert rows["row"].tolist() == list(range(9, 18))
    assert rows["onset"].tolist() == [3, 5, 7, 9, 17, 19, 21, 23, 25]
    assert rows["label"].tolist() == rows["value"].tolist() == ["open"] * 4 + ["closed"] * 5
    assert rows["epoch"].tolist() == list(range(9))
    assert rows[["recording", "sex", "age"]].drop_duplicates().to_numpy().tolist() == [
        ["sub-02_task-rest_eeg", "F", 22]
    ]
    assert sorted(index.groupby("subject")["split"].first()) == ["test", "train", "val"]
    assert scratch(out) == []


def test_numeric_codes_with_levels_are_classes_and_other_numbers_stay_numbers(ds, out):
    ds.write("events.json", {"load": {"Levels": {"2": "Easy", "10": "Hard"}}})
    columns = ("onset", "duration", "value", "load", "latency")
    ds.add([(0, 6, "a", 10, 2), (6, 6, "b", 2, 10)], columns=columns, seconds=12, data=True)
    store = quick(ds, out, set="epochs.trim=0")
    assert store.index["load"].tolist() == ["10"] * 3 + ["2"] * 3
    assert store.classes_of("load") == ["2", "10"]
    assert store.index["latency"].tolist() == [2.0] * 3 + [10.0] * 3


def test_a_store_contains_only_the_requested_participant_columns_and_no_path(resting, out):
    store = quick(resting, out, participant_columns="sex", format="webdataset")
    assert "sex" in store.index
    assert "age" not in store.index
    assert not any(b'"age"' in (out / name).read_bytes() for name in snapshot(out))
    assert str(resting) not in (out / "bidsdl.json").read_text()


def test_the_default_output_is_next_to_the_dataset_when_run_from_inside_it(ds, monkeypatch):
    monkeypatch.chdir(ds.add(seconds=10, data=True).root / "sub-01")
    before = snapshot(ds.root)
    assert bidsdl.convert("..", **FAST).url == f"{ds}.bidsdl"
    assert snapshot(ds.root) == before


def test_info_as_json(resting, out):
    quick(resting, out)
    info = json.loads(bidsdl_command("info", out, "--json").stdout)
    assert (info["epochs"], info["labels"], info["format_version"]) == (27, {"closed": 15, "open": 12}, 1)


def test_a_dry_run_counts_and_writes_nothing(resting, out):
    signal_bytes = sum(
        path.stat().st_size for path in resting.root.rglob("*") if path.suffix in (".eeg", ".vhdr", ".vmrk")
    )
    estimate = quick(resting, out, dry_run=True)
    assert (estimate["recordings"], estimate["epochs"]) == (3, 27)
    assert (estimate["bytes_to_read"], estimate["bytes_to_write"]) == (signal_bytes, 27 * 24 * 256 * 4)
    printed = bidsdl_command("convert", resting, "-o", out, "--dry-run", *QUICK_FLAGS).stdout
    assert all(phrase in printed for phrase in ("3 to read", "27", f"{signal_bytes / 1e6:.1f} MB", "663.6 kB"))
    assert not out.exists()
    quick(resting, out)
    again = quick(resting, out, dry_run=True)
    assert (again["epochs"], again["bytes_to_read"], again["bytes_to_write"]) == (27, 0, 0)


def test_splits_can_be_given_by_a_table_or_a_store(resting, tmp_path):
    table = tmp_path / "splits.tsv"
    table.write_text(tsv([("sub-01", "Test"), ("sub-02", "train"), ("03", "training")], ("participant_id", "split")))
    first = quick(resting, tmp_path / "a", splits=table)
    assert first.index.groupby("subject")["split"].first().tolist() == ["test", "train", "train"]
    pd.testing.assert_frame_equal(quick(resting, tmp_path / "b", splits=first.url).index, first.index)

"""A float16 store has half the bytes, is read as float32, and never holds infinity."""

import json

import numpy as np
import pandas as pd
import pytest
import webdataset
import zarr

import bidsdl
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.conversions import QUICK_FLAGS, quick, snapshot
from tests.support.datasets import eeg
from tests.support.stores import checked_rows


@pytest.fixture(scope="module")
def full(resting, tmp_path_factory):
    return quick(resting, tmp_path_factory.mktemp("float32") / "store")


def read_without_bidsdl(folder, format):
    if format == "zarr":
        return zarr.open_array(folder / "data.zarr/x", mode="r")[:]
    shards = sorted(map(str, folder.glob("shards/*.tar")))
    return np.stack([sample["npy"] for sample in webdataset.WebDataset(shards, shardshuffle=False).decode()])


@pytest.mark.parametrize("format", ["zarr", "webdataset"])
def test_a_float16_store_holds_the_rounded_epochs_also_after_growing(resting, full, out, tmp_path, format):
    quick(resting, out, format=format, dtype=np.float16, participant_label="01")
    store = quick(resting, out, format=format, dtype="float16")
    rounded = full.read().astype(np.float16)
    np.testing.assert_array_equal(read_without_bidsdl(out, format), rounded, strict=True)
    np.testing.assert_array_equal(store.read([5, 0, 5]), rounded[[5, 0, 5]].astype(np.float32), strict=True)
    batches = bidsdl.loader(out, target="row", shuffle=True, batch_size=8, cache=tmp_path / "cache")
    for _ in range(2):  # The second pass reads from the cache.
        assert sorted(checked_rows(batches, rounded.astype(np.float32))) == list(range(27))
    pd.testing.assert_frame_equal(store.index.drop(columns="checksum"), full.index.drop(columns="checksum"))
    assert bidsdl.verify(out, progress=False) == []
    shard_bytes = sum(stat.size for name, stat in snapshot(out).items() if "/c/" in name or name.endswith(".tar"))
    assert rounded.nbytes < shard_bytes < 1.25 * rounded.nbytes


def test_only_a_float16_store_has_format_version_2(resting, full, out):
    result = bidsdl_command("convert", resting, "-o", out, *QUICK_FLAGS, "--jobs", 0, "--dtype", "float16")
    assert "as zarr in float16" in result.stdout
    assert [(each["format_version"], each["dtype"]) for each in map(bidsdl.info, (full, out))] == [
        (1, "float32"),
        (2, "float16"),
    ]
    with open(f"{full.url}/bidsdl.json") as file:
        assert "dtype" not in json.load(file)


def test_a_store_of_one_type_is_neither_grown_nor_reused_in_the_other(resting, full, out):
    quick(resting, out, dtype="float16")
    with pytest.raises(bidsdl.BidsdlError, match="dtype was float16, and is now float32"):
        quick(resting, out)
    np.testing.assert_array_equal(quick(resting, out, overwrite=True).read(), full.read())


def test_a_value_that_does_not_fit_is_an_error(ds, out):
    data = eeg(30)
    data[3, data.shape[1] // 2 :] += 300_000
    ds.add([(0, None, "open")], data=data)
    with pytest.raises(bidsdl.BidsdlError, match=r"reaches [\d,]{6,} µV, and float16 ends at 65,504"):
        quick(ds, out, dtype="float16")
    assert np.abs(quick(ds, out).read()).max() > 65_504


def test_an_unknown_type_is_an_error(resting, out):
    assert_refused(bidsdl_command("convert", resting, "-o", out, "--dtype", "int16"), "float32, float16")

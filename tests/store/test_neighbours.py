"""webdataset and xarray read a store."""

import pickle

import numpy as np
import pytest
import webdataset
import xarray
from torch.utils.data import DataLoader

import bidsdl
from tests.support import seaweed
from tests.support.stores import all_epochs, make_sharded_store


def rows_of(samples):
    """Return the samples' rows, after checking their epochs."""
    samples = list(samples)
    rows = [sample["json"]["row"] for sample in samples]
    np.testing.assert_array_equal(np.stack([sample["npy"] for sample in samples]), all_epochs()[rows])
    return rows


@pytest.mark.parametrize(
    ("split", "expected"), [(None, range(300)), ("val", range(180, 270)), ("test", range(270, 300))]
)
def test_a_webdataset_holds_just_the_epochs_of_its_split(tmp_path, split, expected):
    store = bidsdl.open_store(make_sharded_store(tmp_path / "it's {a,b} $(x) #1", "webdataset"))
    dataset = store.to_webdataset(split=split)
    assert isinstance(dataset, webdataset.WebDataset)
    assert rows_of(dataset.decode()) == list(expected)


def test_a_webdataset_on_s3_uses_the_stores_credentials_in_workers_and_takes_options(other_s3):
    url = make_sharded_store(other_s3.url(), "webdataset", other_s3.options)
    dataset = bidsdl.open_store(url, storage_options=other_s3.options).to_webdataset("train", shardshuffle=5, seed=1)
    rows = rows_of(pickle.loads(pickle.dumps(dataset)).decode())
    assert rows != sorted(rows) == list(range(180))
    assert sorted(rows_of(DataLoader(dataset.decode(), batch_size=None, num_workers=2))) == list(range(180))


def test_a_corrupted_epoch_in_a_webdataset_is_an_error(out):
    store = bidsdl.open_store(make_sharded_store(out, "webdataset"))
    shard = out / "shards/shard-000001.tar"
    content = bytearray(shard.read_bytes())
    content[700] ^= 1
    shard.write_bytes(content)
    with pytest.raises(bidsdl.BidsdlError, match="checksum for row 64"):
        list(store.to_webdataset())


@pytest.mark.parametrize(
    ("format", "options", "message"),
    [("zarr", {}, 'format="webdataset"'), ("webdataset", {"split": "valid"}, "Did you mean val")],
)
def test_a_webdataset_that_cannot_be_made_says_why(out, format, options, message):
    with pytest.raises(bidsdl.BidsdlError, match=message):
        bidsdl.open_store(make_sharded_store(out, format)).to_webdataset(**options)


def test_xarray_opens_a_store_over_http(s3):
    url = make_sharded_store(s3.url(seaweed.PUBLIC_BUCKET))
    x = xarray.open_zarr(f"{s3.endpoint}/{url.removeprefix('s3://')}/data.zarr", chunks=None)["x"]
    assert (x.dims, x.attrs["sfreq"]) == (("epoch", "channel", "time"), 128)
    np.testing.assert_array_equal(x[60:70], all_epochs()[60:70])

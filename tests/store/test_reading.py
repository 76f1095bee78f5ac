"""Reading over unreliable networks, from corrupted stores, and from untrusted stores."""

import collections
import functools
import http.server
import io
import json
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bidsdl
from bidsdl import BidsdlError
from bidsdl.errors import CorruptedStoreError, StorageError
from bidsdl.store.api import get_reader
from tests.support import seaweed
from tests.support.commands import python
from tests.support.conversions import quick
from tests.support.proxy import FAULTS, Proxy
from tests.support.stores import all_epochs, checked_rows, edit_manifest, make_sharded_store, replace_table

FORMATS = ("zarr", "webdataset")


@pytest.fixture(scope="module", params=FORMATS)
def url(s3, request):
    return make_sharded_store(s3.url(seaweed.PUBLIC_BUCKET), request.param)


def shuffled_rows(store, **options):
    return checked_rows(bidsdl.loader(store, target="row", shuffle=True, **options))


def proxy_options(proxy, s3):
    return s3.options | {"endpoint_url": proxy.endpoint, "config_kwargs": {"read_timeout": 0.5}}


def shard_files(folder):
    return sorted(path for path in Path(folder).rglob("*") if path.is_file() and {"c", "shards"} & set(path.parts[-4:]))


@pytest.mark.parametrize("fault", [*FAULTS, "flip"])
def test_a_pass_through_a_bad_network_gives_the_same_bytes(s3, url, fault):
    attempts = collections.Counter()

    def fail_first_attempt(request):
        attempts[key := (request.path.partition("?")[0], request.range)] += 1
        return fault if attempts[key] == 1 and (request.is_shard or fault != "flip") else None

    with Proxy(s3.port, fault=fail_first_attempt) as proxy:
        assert shuffled_rows(url, storage_options=proxy_options(proxy, s3)) == shuffled_rows(url)
    assert min(count for (path, _), count in attempts.items() if "/c/" in path or "/shards/" in path) > 1


@pytest.mark.parametrize(("status", "cause"), [("403", "refused|denied"), ("404", "is missing")])
def test_a_403_or_404_names_the_object_and_is_not_retried(s3, url, status, cause):
    with Proxy(s3.port, fault=lambda request: status if request.is_shard else None) as proxy:
        store = bidsdl.open_store(url, storage_options=proxy_options(proxy, s3))
        with pytest.raises(BidsdlError, match=rf"{url}/(data.zarr|shards)/.*({cause})"):
            store.read([0])
    assert sum(request.is_shard for request in proxy.seen) == 1


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("damage", ["flipped", "cut", "missing"])
def test_a_corrupted_shard_is_an_error_not_zeros(out, format, damage):
    shard = shard_files(make_sharded_store(out, format))[2]
    content = bytearray(shard.read_bytes())
    offset = content.index(all_epochs()[150].tobytes())
    content[offset + 9] ^= damage == "flipped"
    shard.write_bytes(content[: offset + 9] if damage == "cut" else content)
    if damage == "missing":
        shard.unlink()
    for read in (shuffled_rows, lambda folder: bidsdl.open_store(folder).read([150])):
        with pytest.raises(CorruptedStoreError, match=str(shard)):
            read(out)


def test_a_public_bucket_needs_no_credentials(s3, url, monkeypatch):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    assert sorted(shuffled_rows(url)) == list(range(300))
    with pytest.raises(StorageError):
        bidsdl.open_store(make_sharded_store(s3.url(), storage_options=s3.options))


def test_simple_settings_stream_without_a_client_and_request_each_object_once(s3, url, monkeypatch):
    expected = shuffled_rows(url)
    monkeypatch.delattr("aiobotocore.session.AioSession")
    with Proxy(s3.port) as proxy:
        assert shuffled_rows(url, storage_options={"endpoint_url": proxy.endpoint}) == expected
    names = [seen.path.partition("?")[0].rpartition("/")[2] for seen in proxy.seen if not seen.is_shard]
    assert sorted(names) == ["bidsdl.json", "index.parquet"]


def test_the_index_is_requested_before_the_manifest_arrives(s3, url):
    both = threading.Barrier(2, timeout=60)
    with Proxy(s3.port, fault=lambda request: both.wait() and None) as proxy:
        assert len(bidsdl.open_store(url, storage_options={"endpoint_url": proxy.endpoint})) == 300
    assert len(proxy.seen) == 2


def test_an_index_larger_than_the_prefetch_is_read_in_full(url, monkeypatch):
    whole = bidsdl.open_store(url).index
    monkeypatch.setattr("bidsdl.store.reader._INDEX_PREFETCH_BYTES", 100)
    pd.testing.assert_frame_equal(bidsdl.open_store(url).index, whole)


@pytest.mark.parametrize("status", ["400", "403"])
def test_a_server_that_rejects_presigned_urls_is_read_through_s3fs(s3, url, status):
    with Proxy(s3.port, fault=lambda request: status if "Signature" in request.path else None) as proxy:
        assert shuffled_rows(url, storage_options=proxy_options(proxy, s3)) == shuffled_rows(url)
    assert sum("Signature" in request.path for request in proxy.seen) == 2


@pytest.mark.parametrize(
    ("where", "options", "cause"),
    [
        ("lab/nothing", {}, "not a bidsdl store"),
        ("no-such-bucket/store", {}, "the bucket does not exist"),
        ("lab/nothing", {"secret": "wrong"}, "access is refused"),
    ],
)
def test_a_store_that_cannot_be_opened_says_why(s3, where, options, cause):
    with pytest.raises(StorageError, match=f"s3://{where}.*{cause}"):
        bidsdl.open_store(f"s3://{where}", storage_options=s3.options | options)


def test_a_store_streams_from_a_web_server(s3, url):
    assert shuffled_rows(url.replace("s3:/", s3.endpoint)) == shuffled_rows(url)


def test_a_store_streams_from_a_web_server_without_range_requests(out):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=make_sharded_store(out))
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            assert shuffled_rows(f"http://127.0.0.1:{server.server_port}") == shuffled_rows(out)
        finally:
            server.shutdown()


def test_a_cache_serves_the_second_pass_and_survives_corruption(s3, url, tmp_path):
    with Proxy(s3.port) as proxy:
        options = {"storage_options": proxy_options(proxy, s3), "cache": tmp_path}
        first = shuffled_rows(url, **options)
        proxy.seen.clear()
        assert shuffled_rows(url, **options) == first
        assert not any(request.is_shard for request in proxy.seen)
        (file,) = tmp_path.iterdir()
        file.write_bytes(file.read_bytes().replace(all_epochs()[7].tobytes(), all_epochs()[8].tobytes()))
        assert shuffled_rows(url, **options) == first
        assert sum(request.is_shard for request in proxy.seen) == 1


def test_jobs_share_a_cache_and_stay_within_its_size(url, tmp_path):
    code = (
        "import sys, bidsdl, multiprocessing\n"
        "def read(_):\n"
        "    store = bidsdl.open_store(sys.argv[1], cache=sys.argv[2], cache_size=20_000)\n"
        "    return {float(store.read().sum(dtype=float)) for _ in range(3)}\n"
        "print(*set.union(*multiprocessing.get_context('fork').Pool(3).map(read, range(3))))"
    )
    assert float(python("-c", code, url, tmp_path, check=True).stdout) == all_epochs().sum(dtype=float)
    assert 15_000 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 20_000


def test_a_newer_store_says_to_upgrade(out):
    edit_manifest(make_sharded_store(out), format_version=3, format="something new")
    with pytest.raises(BidsdlError, match=r"format version 3.*Upgrade bidsdl"):
        bidsdl.open_store(out)


@pytest.mark.parametrize(
    "change",
    [
        {"n_times": 2**40},
        {"record_bytes": 2**50},
        {"epochs": 2**60},
        {"shard_epochs": 0},
        {"format": "../../elsewhere"},
        {"index": {"bytes": 2**60, "sha256": "0" * 64}},
        {"index": {"bytes": 10, "sha256": "../../elsewhere"}},
        {"classes": {"label": ["open", "open"]}},
    ],
    ids=str,
)
def test_an_untrusted_manifest_cannot_point_outside_or_claim_any_size(out, change):
    edit_manifest(make_sharded_store(out), **change)
    with pytest.raises(CorruptedStoreError, match=str(out)):
        list(bidsdl.loader(out))


def parquet(table, **options):
    pq.write_table(table, content := io.BytesIO(), compression="zstd", **options)
    return content.getvalue()


def test_an_untrusted_index_cannot_decompress_without_limit(out):
    table = pq.read_table(Path(make_sharded_store(out)) / "index.parquet")
    long = pa.DictionaryArray.from_arrays(np.zeros(300, np.int32), ["x" * 2**22])
    replace_table(out, "index", parquet(table.append_column("note", long), store_schema=False))
    assert (out / "index.parquet").stat().st_size < 50_000
    # Opening leaves text compact. Each way to expand it checks its size first.
    for expand in (lambda store: store.index, lambda store: bidsdl.EpochDataset(store).index, bidsdl.Store.to_mne):
        with pytest.raises(CorruptedStoreError, match="far more than its size"):
            expand(bidsdl.open_store(out))
    assert "far more than its size" in " ".join(bidsdl.verify(out, progress=False))


def test_an_untrusted_index_runs_no_code(out, tmp_path):
    table = pq.read_table(Path(make_sharded_store(out)) / "index.parquet")
    pickled = f"cos\nmkdir\n(V{tmp_path / 'ran'}\ntR."
    kind = {"ARROW:extension:name": "arrow.py_extension_type", "ARROW:extension:metadata": pickled}
    table = table.append_column(pa.field("note", pa.int64(), metadata=kind), [np.arange(300)])
    replace_table(out, "index", parquet(table.replace_schema_metadata({"pandas": json.dumps({"columns": pickled})})))
    assert bidsdl.open_store(out).index["note"].tolist() == list(range(300))
    assert not (tmp_path / "ran").exists()


def test_rows_come_in_the_requested_order(out):
    store = bidsdl.open_store(make_sharded_store(out))
    np.testing.assert_array_equal(store.read([299, 0, 64, 0, -2]), all_epochs()[[299, 0, 64, 0, -2]], strict=True)
    np.testing.assert_array_equal(store.read(store.index["subject"] == "001"), all_epochs()[30:60])
    with pytest.raises(IndexError, match="no row 300"):
        store.read([300])


def test_a_selection_converts_to_mne_epochs(resting, out):
    store = quick(resting, out)
    wanted = store.index["subject"] == "02"
    epochs = store.to_mne(wanted)
    np.testing.assert_allclose(epochs.get_data(units="uV"), store.read(wanted), rtol=1e-6)
    pd.testing.assert_frame_equal(epochs.metadata, store.index[wanted].reset_index(drop=True))
    assert set(epochs["closed"].metadata["label"]) == {"closed"}
    positions = epochs.get_montage().get_positions()["ch_pos"]
    assert positions["C3"][0] < 0 < positions["C4"][0]
    assert positions["O1"][1] < 0 < positions["Fp1"][1]


def test_mne_epochs_keep_their_own_labels_in_any_order(out):
    epochs = bidsdl.open_store(make_sharded_store(out)).to_mne([299, 0, 15, 31])
    assert epochs.event_id == {"open": 0, "closed": 1}
    assert epochs.events[:, 2].tolist() == [0, 1, 0, 1]  # The first 10 of each subject's 30 epochs are closed.
    np.testing.assert_allclose(epochs.get_data(units="uV"), all_epochs()[[299, 0, 15, 31]], rtol=1e-6)


@pytest.mark.parametrize("records_ahead", [0, 9, 20, 45])
def test_reading_ahead_does_not_overwrite_the_epochs_that_a_slow_reader_holds(s3, url, records_ahead, monkeypatch):
    store = bidsdl.open_store(url, storage_options=s3.options)
    record = get_reader(store).manifest.record_bytes
    monkeypatch.setattr("bidsdl.store.fetch._MAX_REQUEST_BYTES", 8 * record)
    cuts = np.sort(np.random.default_rng(records_ahead).choice(len(store), 40, replace=False))
    held = []
    for epochs in get_reader(store).fetcher.fetch(
        np.split(np.arange(len(store)), cuts), read_ahead=records_ahead * record
    ):
        time.sleep(0.01)
        held.append(epochs.tobytes())
    assert b"".join(held) == all_epochs().tobytes()

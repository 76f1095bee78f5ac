"""Real workers and real ranks, against a real S3 server."""

import json
import os
import subprocess
import sys
from itertools import islice
from pathlib import Path

import pytest
from torch.utils.data import DataLoader

import bidsdl
from bidsdl.errors import CorruptedStoreError
from tests.support.proxy import Proxy
from tests.support.stores import checked_rows, make_sharded_store


@pytest.fixture(scope="module")
def url(s3):
    return make_sharded_store(s3.url())


@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
def test_workers_stream_from_s3_after_their_parent_has(s3, url, method):
    store = bidsdl.open_store(url, storage_options=s3.options)
    in_parent = iter(bidsdl.loader(store, target="row", shuffle=True, batch_size=7))
    rows = checked_rows(islice(in_parent, 1))
    options = {"num_workers": 2, "multiprocessing_context": method, "timeout": 300}
    assert sorted(checked_rows(bidsdl.loader(store, target="row", shuffle=True, **options))) == list(range(300))
    assert sorted(rows + checked_rows(in_parent)) == list(range(300))


@pytest.mark.parametrize("kind", [bidsdl.EpochStream, bidsdl.EpochDataset])
def test_a_plain_dataloaders_workers_read_from_s3(url, kind):
    assert sorted(checked_rows(DataLoader(kind(url, target="row"), 70, num_workers=2, timeout=300))) == list(range(300))


def test_an_error_in_a_worker_reaches_the_loop_with_its_type_and_message(s3):
    url = make_sharded_store(s3.url())
    s3.fs.rm_file(f"{url}/data.zarr/x/c/3/0/0")
    with pytest.raises(CorruptedStoreError, match=f"{url}/data.zarr/x/c/3/0/0 is missing"):
        list(bidsdl.loader(url, num_workers=2))


@pytest.mark.parametrize("change", [{}, {"num_workers": 2, "batch_size": 9}])
def test_resuming_does_not_fetch_consumed_epochs_again(s3, url, change):
    first = bidsdl.loader(url, target="row", shuffle=True, batch_size=20)
    done = checked_rows(islice(first, 11))
    with Proxy(s3.port) as proxy:
        options = {"batch_size": 20, "storage_options": {"endpoint_url": proxy.endpoint}} | change
        second = bidsdl.loader(url, target="row", shuffle=True, **options)
        second.load_state_dict(first.state_dict())
        rest = checked_rows(second)
    fetched = [
        64 * int(seen.path.split("/c/")[1][0]) + offset // 196
        for seen in proxy.seen
        if seen.is_shard
        for offset in range(*seen.range, 196)
    ]
    assert sorted(done + rest) == list(range(300))
    assert set(fetched) == set(rest)


def test_a_stream_limits_how_far_it_reads_ahead(s3, url, monkeypatch):
    monkeypatch.setattr("bidsdl.stream.buffer.READ_AHEAD", 64 * 196)
    with Proxy(s3.port) as proxy:
        next(iter(bidsdl.loader(url, batch_size=10, storage_options={"endpoint_url": proxy.endpoint})))
    assert {seen.range for seen in proxy.seen if seen.is_shard} == {(0, 64 * 196 - 4)}
    assert not any("/c/1/" in seen.path for seen in proxy.seen)


def test_a_two_process_ddp_job_with_uneven_data_finishes(url, tmp_path):
    """281 epochs in batches of 70: without dropping one, a rank would get a third batch and wait forever."""
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, Path(__file__).with_name("ddp_job.py"), url, tmp_path]
    ranks = [subprocess.Popen([*command, str(rank)], env=environment) for rank in range(2)]
    try:
        assert [rank.wait(600) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    one, other = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert one["weights"] == other["weights"]
    assert len(one["passes"]) == 4
    for rows, other_rows in zip(one["passes"], other["passes"], strict=True):
        assert len(rows) == len(other_rows) == 140
        assert len(set(rows + other_rows) & set(range(281))) == 280


def test_streaming_imports_neither_mne_nor_hedtools_and_writes_no_file(url, tmp_path):
    code = (
        "import sys, bidsdl\n"
        "batches = bidsdl.loader(sys.argv[1], shuffle=True, normalize='train', where='age>11', balance=True)\n"
        "print(sum(len(y) for _, y in batches), bidsdl.EpochDataset(sys.argv[1])[3][1].item())\n"
        "print({'mne', 'mne_bids', 'hed', 'bids'} & set(sys.modules))"
    )
    environment = os.environ | dict.fromkeys(("HOME", "TMPDIR", "XDG_CACHE_HOME"), str(tmp_path))
    output = subprocess.check_output([sys.executable, "-c", code, url], cwd=tmp_path, env=environment, text=True)
    assert output.splitlines() == ["160 1", "set()"]
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]

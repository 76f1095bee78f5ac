"""Converting a dataset at a URL."""

import functools
import gc
import http.server
import json
import shutil
import tempfile
import threading

import fsspec
import pandas as pd
import pytest

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.fs.location import Location
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.conversions import QUICK_FLAGS, assert_same, quick, snapshot
from tests.support.datasets import FORMATS, add_subject, resting_dataset
from tests.support.proxy import Proxy


@pytest.fixture(scope="module")
def local(resting, tmp_path_factory):
    return quick(resting, tmp_path_factory.mktemp("local"))


@pytest.fixture
def proxy(s3):
    with Proxy(s3.port) as proxy:
        proxy.options = {"endpoint_url": proxy.endpoint}
        yield proxy


def fetched(proxy, ending):
    return sorted({seen.path.split("/")[-3] for seen in proxy.seen if seen.path.endswith(ending)})


def test_the_dataset_is_listed_once_and_only_what_is_selected_is_fetched(resting, local, s3, proxy, out):
    url = s3.upload(resting)
    store = quick(url, out, where="subject!=02", source_options=proxy.options)
    assert (store.read() == local.read(local.index["subject"] != "02")).all()
    assert sum("list-type" in seen.path for seen in proxy.seen) == 2  # The top folder, and those of the subjects.
    assert fetched(proxy, "eeg.eeg") == fetched(proxy, "events.tsv") == ["sub-01", "sub-03"]
    paths = [seen.path for seen in proxy.seen]
    assert len(paths) == len(set(paths))


def test_a_second_run_fetches_only_the_signals_of_new_subjects(tmp_path, s3, proxy):
    ds, output = resting_dataset(tmp_path / "ds"), s3.url()
    url = s3.upload(ds)
    quick(url, output)
    quick(url, output, source_options=proxy.options)
    assert fetched(proxy, (".eeg", ".vhdr")) == []
    add_subject(ds, 4)
    s3.fs.put(f"{ds}/sub-04/", f"{url}/sub-04/", recursive=True)
    assert len(quick(url, output, source_options=proxy.options)) == 36
    assert fetched(proxy, (".eeg", ".vhdr")) == ["sub-04"]

    signal = f"{url}/sub-04/eeg/sub-04_task-rest_eeg.eeg"
    s3.fs.pipe_file(signal, s3.fs.cat_file(signal)[::-1])
    with pytest.raises(BidsdlError, match="signal file: sub-04"):
        quick(url, output)


@pytest.mark.parametrize("format", FORMATS)
def test_each_format_converts_without_a_stated_duration_or_a_channel_table(ds, s3, tmp_path, format):
    ds.add([(0, None, "open")], seconds=40, rate=512, data=True, format=format, RecordingDuration=None)
    ds.path("channels.tsv").unlink()
    ds.write("sub-01/sub-01_scans.tsv", "filename\n")
    url = s3.upload(ds)
    pd.testing.assert_frame_equal(bidsdl.select(url), bidsdl.select(ds))
    assert_same(quick(url, tmp_path / "a"), quick(ds, tmp_path / "b"))


def test_source_and_store_on_different_servers_leak_no_credentials(resting, local, s3, other_s3, capfd, caplog):
    caplog.set_level("INFO")
    url = other_s3.upload(resting)
    store = quick(url, s3.url(), jobs=2, source_options=other_s3.options, storage_options=s3.options)
    with pytest.raises(BidsdlError, match="access is refused") as error:
        quick(url, s3.url(), source_options=other_s3.options | {"secret": "other-secret-misspelt"})
    assert_same(store, local)
    stored = b"".join(s3.fs.cat_file(f"{store.url}/{name}") for name in snapshot(store.url))
    outputs = [
        stored.decode("latin-1"),
        *capfd.readouterr(),
        caplog.text,
        str(error.value),
        json.dumps(bidsdl.info(store)),
    ]
    assert not any(key in text for text in outputs for key in ("other-key", "other-secret", s3.options["secret"]))


def test_a_public_bucket_needs_no_credentials(resting, local, s3, tmp_path, monkeypatch):
    url = s3.upload(resting, "public")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.chdir(tmp_path)
    assert bidsdl_command("convert", url, "--jobs", 1, *QUICK_FLAGS).returncode == 0
    assert_same(bidsdl.open_store(f"{url.rpartition('/')[2]}.bidsdl"), local)


def test_other_kinds_of_url(resting, local, tmp_path):
    archive = shutil.make_archive(tmp_path / "archive", "zip", resting.root.parent, "ds")
    assert_same(quick(f"zip://ds::file://{archive}", tmp_path / "a"), local)
    fsspec.filesystem("memory").put(f"{resting}/", f"/{tmp_path.name}/ds/", recursive=True)
    assert_same(quick(f"memory://{tmp_path.name}/ds", f"memory://{tmp_path.name}/store", jobs=2), local)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=resting.root.parent)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            assert_same(quick(f"http://127.0.0.1:{server.server_port}/ds", tmp_path / "b"), local)
        finally:
            server.shutdown()


def test_messages_name_the_url_and_no_temporary_file_stays(resting, s3, tmp_path, monkeypatch):
    (tmp_path / "temp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp"))
    url = s3.upload(resting)
    assert bidsdl.inspect(url)["command"].startswith(f"bidsdl convert {url} ")
    s3.fs.pipe_file(f"{url}/sub-02/eeg/sub-02_task-rest_eeg.vhdr", b"nonsense")
    with pytest.raises(BidsdlError, match=f"Cannot read {url}/sub-02/eeg/sub-02_task-rest_eeg.vhdr"):
        quick(url, tmp_path / "out", strict=True)
    s3.fs.pipe_file(f"{url}/sub-02/eeg/sub-02_task-rest_events.tsv", b"onset\nsoon\n")
    assert_refused(bidsdl_command("select", url), f"{url}/sub-02/eeg/sub-02_task-rest_events.tsv, line 2")
    assert_refused(bidsdl_command("select", f"{url}/sub-01"), f"{url}/sub-01 is not a BIDS dataset")
    assert_refused(bidsdl_command("select", f"{url}/absent"), f"{url}/absent does not exist")
    gc.collect()
    assert list((tmp_path / "temp").iterdir()) == []


@pytest.mark.parametrize("ending", ["02_task-rest_eeg.eeg", "02_task-rest_events.tsv"])
def test_a_server_error_on_one_file_fails_only_its_recording(resting, s3, proxy, out, monkeypatch, ending):
    monkeypatch.setattr("bidsdl.fs.retry.ATTEMPTS", 2)
    proxy.fault = lambda seen: "500" if seen.path.endswith(ending) else None
    with pytest.warns(BidsdlWarning, match="1 recording failed"):
        store = quick(s3.upload(resting), out, source_options=proxy.options)
    assert store.index["subject"].unique().tolist() == ["01", "03"]


def test_a_listing_of_over_a_thousand_objects_is_complete(ds, s3):
    for number in range(350):
        ds.add([(0, None, "open")], stem=f"sub-{number}_task-rest")
    url = s3.upload(ds)
    assert len(Location(url).listing("")) == 3 * 350 + 2
    assert bidsdl.select(url, where="subject>340")["subject"].tolist() == [str(number) for number in range(341, 350)]

"""Datasets by accession number. The bucket `openneuro.org` is one of our own server, on the loopback address."""

import itertools
import shlex
from urllib.parse import parse_qs, unquote, urlsplit

import pytest

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.bids.dataset import open_dataset
from tests.support import seaweed
from tests.support.commands import bidsdl_command
from tests.support.conversions import QUICK_FLAGS, assert_same, quick
from tests.support.datasets import resting_dataset
from tests.support.proxy import Proxy

DOI = "doi:10.18112/openneuro.ds999001.v1.0.9"
NUMBERS = itertools.count(999001)


def publish(s3, ds):
    accession = f"ds{next(NUMBERS)}"
    s3.fs.put(f"{ds}/", f"openneuro.org/{accession}/", recursive=True)
    return f"openneuro:{accession}"


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    ds = resting_dataset(tmp_path_factory.mktemp("public") / "ds")
    ds.write("dataset_description.json", {"Name": "Rest", "HEDVersion": "8.3.0", "License": "CC0", "DatasetDOI": DOI})
    ds.write("CHANGES", "1.0.10 2024-10-30\n  - Fixed 2.0.0 typos\n1.0.9 2024-02-27\n")
    for folder in ("derivatives/sub-01/eeg", "sourcedata", "stimuli", "code"):
        ds.write(f"{folder}/sub-01_task-rest_eeg.edf", "unused")
    ds.write("sub-01/anat/sub-01_T1w.nii", "unused")
    return ds


@pytest.fixture(scope="module")
def published(s3, local):
    return publish(s3, local)


@pytest.fixture
def proxy(s3, monkeypatch):
    """The only way to the bucket. The environment holds valid credentials, which must not be sent."""
    with Proxy(s3.port) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.endpoint)
        yield proxy


def downloads(proxy):
    """Return the number of bytes that were asked for from each file."""
    sizes = {}
    for seen in proxy.seen:
        if "list-type" not in seen.path:
            name = unquote(seen.path).split("/", 3)[3]
            sizes[name] = sizes.get(name, 0) + seen.range[1] - seen.range[0]
    return sizes


def test_only_what_the_selection_needs_is_listed_and_fetched_without_credentials(local, published, proxy, tmp_path):
    store = quick(published, tmp_path / "a", where="subject=02")
    assert_same(store, quick(local, tmp_path / "b", where="subject=02"))
    assert not any(seen.is_signed for seen in proxy.seen)

    folder = published.partition(":")[2]
    queries = [parse_qs(urlsplit(seen.path).query) for seen in proxy.seen if "list-type" in seen.path]
    assert [(query["prefix"], query.get("delimiter")) for query in queries] == [
        ([f"{folder}/"], ["/"]),
        ([f"{folder}/sub-"], None),
    ]
    needed = [path for pattern in ("*", "sub-02/eeg/*") for path in local.root.glob(pattern) if path.is_file()]
    assert downloads(proxy) == {path.relative_to(local.root).as_posix(): path.stat().st_size for path in needed}
    assert len(proxy.seen) == len(queries) + len(needed)


def test_inspect_and_select_fetch_no_signal_and_the_command_names_the_accession(local, published, proxy):
    assert bidsdl.select(published.upper(), hed="Eyes-open").equals(bidsdl.select(local, hed="Eyes-open"))
    assert shlex.split(bidsdl.inspect(published)["command"])[2] == published
    assert not any(name.endswith(".eeg") for name in downloads(proxy))


def test_the_store_is_named_after_the_accession_and_records_its_source(published, proxy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    accession = published.partition(":")[2]
    result = bidsdl_command("convert", published, "--jobs", 1, *QUICK_FLAGS)
    assert result.returncode == 0
    assert not any(seen.is_signed for seen in proxy.seen)
    assert f"{accession}, version 1.0.10, {DOI}, CC0" in bidsdl_command("info", f"{accession}.bidsdl").stdout
    source = bidsdl.info(f"{accession}.bidsdl")["source"]
    assert [source[key] for key in ("accession", "version", "doi", "license")] == [accession, "1.0.10", DOI, "CC0"]
    bidsdl.report(f"{accession}.bidsdl", "report.html")
    assert f"version 1.0.10 · {DOI} · CC0" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_options_of_a_remote_store_do_not_reach_the_source(published, s3, proxy):
    with Proxy(s3.port) as private:
        options = s3.options | {"endpoint_url": private.endpoint}
        assert len(quick(published, s3.url(), storage_options=options, where="subject=01")) == 9
    assert all(seen.path.startswith("/lab") and seen.is_signed for seen in private.seen)
    assert proxy.seen
    assert all(seen.path.startswith("/openneuro.org") and not seen.is_signed for seen in proxy.seen)


def test_of_the_sources_options_only_the_endpoint_is_used(published, s3, proxy, out, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", seaweed.NOWHERE)
    options = s3.options | {"endpoint_url": proxy.endpoint, "anon": False, "profile": "absent"}
    assert len(bidsdl.select(published, storage_options=options)) == 3
    assert len(quick(published, out, source_options=options, where="subject=01")) == 9
    assert not any(seen.is_signed for seen in proxy.seen)


def test_the_reason_of_a_failure_is_relative_to_the_dataset(s3, proxy, tmp_path, out):
    ds = resting_dataset(tmp_path / "ds", subjects=2)
    ds.write("sub-02/eeg/sub-02_task-rest_events.tsv", "onset\nsoon\n")
    with pytest.warns(BidsdlWarning, match="1 recording failed"):
        store = quick(publish(s3, ds), out)
    assert bidsdl.info(store)["recordings"][1]["reason"].startswith("sub-02/eeg/sub-02_task-rest_events.tsv")


def test_an_absent_dataset_and_a_refusing_server_get_advice_that_applies(published, proxy):
    with pytest.raises(BidsdlError, match="OpenNeuro has no public dataset ds999000"):
        bidsdl.select("openneuro:ds999000")
    proxy.fault = lambda seen: "403"
    with pytest.raises(BidsdlError, match=r"access is refused.*read without credentials.*AWS_ENDPOINT_URL") as error:
        bidsdl.select(published)
    assert "AWS_SECRET_ACCESS_KEY" not in str(error.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("openneuro:4504", r"Did you mean openneuro:ds004504\?"),
        ("openneuro:ds0004504", r"Did you mean openneuro:ds004504\?"),
        ("openneuro:", "no accession number"),
        ("openneuro:ds004504/../ds000001", "no accession number"),
        ("openneuro:ds004504:1.0.7", "holds only the latest"),
    ],
)
def test_a_malformed_accession_number_is_an_error_before_any_request(text, message, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", seaweed.NOWHERE)
    with pytest.raises(BidsdlError, match=message):
        bidsdl.select(text)


@pytest.mark.parametrize(
    ("changes", "doi", "version"),
    [
        ("1.0.0 2020-01-01\n - First\n1.2.0 2021-01-01\n", DOI, "1.2.0"),
        ("30.10.2024\n - First\n", DOI, "1.0.9"),
        (None, "doi:10.1000/182", None),
    ],
)
def test_the_version_comes_from_the_changes_or_else_from_the_doi(ds, changes, doi, version):
    ds.add().write("dataset_description.json", {"DatasetDOI": doi})
    if changes:
        ds.write("CHANGES", changes)
    assert open_dataset(ds).version == version

"""A URL that went through `pathlib` never becomes a local folder."""

import os
import uuid
from pathlib import Path, PureWindowsPath

import pytest

import bidsdl
from bidsdl.core.urls import as_path_or_url, protocol_of
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.conversions import quick


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """The current folder, which must stay empty."""
    monkeypatch.chdir(tmp_path)
    yield
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("url", ["s3://lab/a/b", "https://host:8/a", "simplecache::s3://lab/a", "openneuro:ds000001"])
def test_a_url_is_restored(url, empty_folder):
    for path in (url, Path(url), Path(url).absolute(), Path(url).resolve(), PureWindowsPath(url)):
        assert as_path_or_url(path) == url


@pytest.mark.parametrize(
    "path", ["a/b", "/at-12:30/run", "notes:/a", "s3:lab", r"C:\a\b", "C://a", r"\\server\share\a"]
)
def test_a_path_with_a_colon_stays_a_path(path):
    assert (as_path_or_url(path), protocol_of(path)) == (path, "file")


def test_a_url_inside_another_folder_is_an_error_unless_that_path_exists(tmp_path):
    path = tmp_path / "s3://lab/a"
    with pytest.raises(bidsdl.BidsdlError, match="joins a s3: URL to the local folder"):
        as_path_or_url(path)
    path.mkdir(parents=True)
    assert as_path_or_url(path) == str(path)


def test_a_file_url_is_a_path(tmp_path, monkeypatch):
    path = tmp_path / "my store"
    for url in (path.as_uri(), Path(path.as_uri()), f"file://{path}", f"file://localhost{path}"):
        assert as_path_or_url(url) == str(path)
    monkeypatch.setattr("bidsdl.core.urls._IS_WINDOWS", True)
    for path in map(PureWindowsPath, (r"C:\my data\run", r"\\server\share\run")):
        assert PureWindowsPath(as_path_or_url(path.as_uri())) == path


def test_every_function_reads_and_writes_the_url(resting, alpha, empty_folder):
    url = f"memory://{uuid.uuid4().hex}"
    folder = Path(url).resolve()
    assert quick(resting, folder / "store").url == f"{url}/store"
    assert quick(resting, folder / "again", splits=folder / "store").url == f"{url}/again"
    assert bidsdl.verify(folder / "store") == []
    assert len(bidsdl.loader(folder / "store").stream) == bidsdl.info(folder / "store")["epochs"] == 27
    assert bidsdl.train(alpha, folder / "run", epochs=1, progress=False).url == f"{url}/run"
    assert len(bidsdl.predict(folder / "run", output=folder / "a.tsv", progress=False)) == 300
    assert bidsdl.report(folder / "store", folder / "a.html") == f"{url}/a.html"


def test_what_cannot_be_a_url_is_refused(resting, alpha, empty_folder):
    url = Path("s3://lab/a")
    with pytest.raises(bidsdl.BidsdlError, match="not a URL"):
        bidsdl.open_store(alpha, cache=url)
    with pytest.raises(bidsdl.BidsdlError, match="not a URL"):
        bidsdl.inspect(resting, starter=url)
    assert_refused(bidsdl_command("demo", "s3://lab/a"), "not a URL")
    assert_refused(bidsdl_command("convert", resting, "-o", "openneuro:ds000001"), "names a dataset on OpenNeuro")
    assert_refused(bidsdl_command("convert", resting, "-o", "s3://"), "is incomplete")

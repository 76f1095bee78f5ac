"""Invalid requests raise an error before any signal is processed, and nothing is overwritten."""

import pytest

from bidsdl.preprocess.pipeline import Pipeline
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.conversions import snapshot
from tests.support.seaweed import NOWHERE


@pytest.fixture
def convert(monkeypatch):
    processed = []
    monkeypatch.setattr(Pipeline, "run", lambda *arguments: processed.append(arguments))
    yield lambda *arguments: bidsdl_command("convert", "--jobs", 0, *arguments)
    assert not processed


def test_a_missing_folder(convert, tmp_path, out):
    assert_refused(convert(tmp_path / "nowhere", "-o", out), tmp_path / "nowhere", "does not exist")
    assert not out.exists()


def test_a_folder_that_is_not_bids(convert, resting, out):
    assert_refused(convert(resting.root / "sub-01", "-o", out), "not a BIDS dataset", f"Did you mean {resting}?")


@pytest.mark.parametrize(
    ("flags", "phrases"),
    [
        (["--hed", "Eyes-close"], ["not a HED tag", "Eyes-closed"]),
        (["--hed", "Yawn"], ["Yawn", "Eyes-open"]),
        (["--set", "asr.cutof=3"], ["cutof", "Did you mean cutoff?"]),
        (["--skip", "wavelet"], ['no step "wavelet"']),
        (["--pipeline", "restng"], ["Did you mean resting?"]),
        (["--format", "hdf5"], ["zarr, webdataset"]),
        (["--jobs", "-1"], ["--jobs"]),
        (["--participant-columns", "sx"], ["sex"]),
        (["--storage-option", "anon"], ["NAME=VALUE"]),
        (["--set", "channels.names=Cz,Xy"], ["no Xy"]),
    ],
)
def test_a_wrong_flag(convert, resting, out, flags, phrases):
    assert_refused(convert(resting, "-o", out, *flags), *phrases)
    assert not out.exists()


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
@pytest.mark.parametrize("name", ["thesis.docx", "data.zarr/zarr.json", "index.parquet", "bidsdl.json"])
def test_an_output_that_contains_other_files(convert, resting, out, name, flags):
    (out / name).parent.mkdir(parents=True)
    (out / name).write_text("precious")
    before = snapshot(out)
    assert_refused(convert(resting, "-o", out, *flags), out, name.split("/")[0])
    assert snapshot(out) == before


def test_an_output_that_is_a_file(convert, resting, out):
    out.write_text("precious")
    assert_refused(convert(resting, "-o", out, "--overwrite"), out, "is a file")
    assert_refused(convert(resting, "-o", out / "below"), out)
    assert out.read_text() == "precious"


def test_a_prefix_that_contains_other_objects(convert, resting, s3):
    url = s3.url()
    s3.fs.pipe_file(f"{url}/deep/thesis.docx", b"precious")
    assert_refused(convert(resting, "-o", url, "--overwrite"), url, "not a bidsdl store")
    assert list(snapshot(url)) == ["deep/thesis.docx"]


def test_a_missing_bucket(convert, resting, s3, out):
    assert_refused(convert(resting, "-o", "s3://absent/rest"), "s3://absent/rest", "bucket does not exist")
    assert_refused(convert("s3://absent/ds", "-o", out), "s3://absent/ds", "bucket does not exist")
    assert not s3.fs.exists("absent")


def test_a_bucket_that_rejects_the_credentials(convert, resting, s3, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "not-the-secret")
    result = convert(resting, "-o", s3.url())
    assert_refused(result, "s3://lab", "access is refused", "AWS_ACCESS_KEY_ID")
    assert "not-the-secret" not in result.stderr


def test_a_read_only_bucket(convert, resting, s3):
    assert_refused(convert(resting, "-o", s3.url("public"), "--storage-option", "anon=true"), "access is refused")


def test_an_unreachable_scheduler(resting, out, monkeypatch):
    monkeypatch.setattr("bidsdl.conversion.executors.dask._CONNECT_SECONDS", 1)
    address = NOWHERE.replace("http", "tcp")
    assert_refused(bidsdl_command("convert", resting, "-o", out, "--scheduler", address), address, "Dask scheduler")

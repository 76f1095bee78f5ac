"""A store that a release wrote takes in new recordings, and keeps those that it has."""

import json
import shutil
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bidsdl
from bidsdl.bids.signals import SignalFile
from tests.compatibility.growing import OPTIONS, add_subject, fix_times
from tests.support.conversions import snapshot
from tests.support.datasets import Bids

RELEASED = Path(__file__).parent / "growing-1"
formats = pytest.mark.parametrize("format", ["zarr", "webdataset"])


@pytest.fixture
def released(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "released")
    fix_times(folder / "dataset")
    return folder


@pytest.fixture
def read(monkeypatch):
    """The subjects whose signals have been read."""
    subjects, original = [], SignalFile.read

    def noting(file, *arguments):
        subjects.append(file.path.name[4:6])
        return original(file, *arguments)

    monkeypatch.setattr(SignalFile, "read", noting)
    return subjects


def test_a_recording_gets_the_key_that_the_release_gave_it(released, out):
    bidsdl.convert(released / "dataset", out, **OPTIONS)
    key = json.loads((out / "bidsdl.json").read_bytes())["recordings"][0]["key"]
    # The digests of the signal files, the sidecars, the events and the pipeline.
    assert textwrap.wrap(key, 16) == ["e114cfdc158a8785", "1649c6a697e756e2", "bd683e9df3abe85e", "adb768a7e321904b"]


@formats
def test_a_released_store_is_up_to_date_with_its_dataset(released, read, format):
    before = snapshot(released / format)
    bidsdl.convert(released / "dataset", released / format, format=format, **OPTIONS)
    assert read == []
    assert snapshot(released / format) == before


@formats
def test_a_released_store_grows_without_converting_its_recordings_again(released, read, format):
    old = bidsdl.open_store(RELEASED / format)
    add_subject(Bids(released / "dataset"), 3)
    grown = bidsdl.convert(released / "dataset", released / format, format=format, **OPTIONS)
    assert read == ["03"]
    assert grown.index["subject"].value_counts().to_dict() == dict.fromkeys(("01", "02", "03"), len(old) // 2)
    pd.testing.assert_frame_equal(grown.index[: len(old)], old.index)
    np.testing.assert_array_equal(grown.read(range(len(old))), old.read())
    assert bidsdl.verify(grown, progress=False) == []

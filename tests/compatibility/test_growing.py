"""A store that a release wrote takes in new recordings, and keeps those that it has."""

import json
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bidsdl
from bidsdl.bids.signals.signal_file import SignalFile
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
    # The digests of the signal files, the sidecars, the events and the pipeline. The reader's version follows them.
    digests = ["e114cfdc158a8785", "1649c6a697e756e2", "bd683e9df3abe85e", "adb768a7e321904b"]
    assert key == "".join(digests) + "-2"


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


@formats
def test_overwrite_reads_again_what_the_released_reader_converted(released, read, format):
    old = bidsdl.open_store(RELEASED / format)
    for expected in (["01", "02"], []):
        read.clear()
        new = bidsdl.convert(released / "dataset", released / format, format=format, overwrite=True, **OPTIONS)
        assert read == expected
    np.testing.assert_allclose(new.read(), old.read(), atol=1e-4)


def test_growing_says_that_the_released_reader_converted_some_recordings(released, caplog):
    bidsdl.convert(released / "dataset", released / "zarr", **OPTIONS)
    assert "keeps 2 recordings that an earlier version of bidsdl converted" in caplog.text


def edit(released, ending, old, new):
    """Edit a table of the first subject but keep its time, as if the same file were now read in another way."""
    path = Bids(released / "dataset").path(f"01_task-rest_{ending}")
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    fix_times(released / "dataset")
    return path


@pytest.mark.parametrize(
    ("ending", "old", "new", "doubt"),
    [("events.tsv", "\n13\t", "\n1\t", "epochs or labels"), ("channels.tsv", "bad", "good", "channels")],
)
def test_a_released_store_that_is_now_read_differently_grows_with_a_warning(released, read, ending, old, new, doubt):
    add_subject(Bids(released / "dataset"), 3)
    edit(released, ending, old, new)
    with pytest.warns(bidsdl.BidsdlWarning, match=rf"1 recording whose {doubt} would now be different \(sub-01"):
        grown = bidsdl.convert(released / "dataset", released / "zarr", **OPTIONS)
    assert read == ["03"]
    stored = bidsdl.open_store(RELEASED / "zarr").read()
    np.testing.assert_array_equal(grown.read()[: len(stored)], stored)


def test_a_difference_that_leaves_the_stored_epochs_right_gives_no_warning(released, recwarn):
    edit(released, "events.tsv", "\t0.5\t", "\t0.49\t")
    bidsdl.convert(released / "dataset", released / "zarr", **OPTIONS)
    assert not [each for each in recwarn if "would now be different" in str(each.message)]


def test_a_released_store_does_not_grow_after_its_events_were_edited(released):
    later = time.time() + 60
    os.utime(edit(released, "events.tsv", "\n13\t", "\n1\t"), (later, later))
    with pytest.raises(bidsdl.BidsdlError, match="have changed in their events or labels: sub-01"):
        bidsdl.convert(released / "dataset", released / "zarr", **OPTIONS)

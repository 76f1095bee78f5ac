"""Every layout passes the same tests, including a third one that exists only here."""

import re

import numpy as np
import pandas as pd
import pytest

import bidsdl
from bidsdl import BidsdlError
from bidsdl.errors import CorruptedStoreError
from bidsdl.store import writer
from bidsdl.store.layouts import LAYOUTS
from bidsdl.store.layouts.base import Layout
from tests.support.conversions import quick, snapshot
from tests.support.datasets import resting_dataset
from tests.support.stores import all_epochs, checked_rows, edit_manifest, make_sharded_store, make_store


class NumberedLayout(Layout):
    """Each record is the row number in 8 bytes, followed by the samples."""

    folder = "numbered"
    object_pattern = re.compile(r"numbered/([0-9]+\.bin|shape\.txt|channels\.txt)")
    metadata_names = ("numbered/shape.txt", "numbered/channels.txt")
    values_offset = 8

    @staticmethod
    def record_bytes(epoch_bytes, longest_description):
        return 8 + epoch_bytes

    def shard_name(self, number):
        return f"numbered/{number}.bin"

    def shard(self, first_row, epochs, descriptions):
        return b"".join(row.to_bytes(8, "little") + epoch for row, epoch in enumerate(epochs, first_row))

    def metadata(self):
        names = [channel.name for channel in self.manifest.channels]
        shape = f"{self.manifest.epochs} {len(names)} {self.manifest.n_times}"
        return {"numbered/shape.txt": shape.encode(), "numbered/channels.txt": "\n".join(names).encode()}


@pytest.fixture(name="format", params=[*LAYOUTS, "numbered"])
def each_format(request, monkeypatch):
    monkeypatch.setitem(LAYOUTS, "numbered", NumberedLayout)
    monkeypatch.setattr(writer, "SHARD_BYTES", 8 * 24 * 256 * 4)  # A shard holds 8 converted epochs.
    return request.param


@pytest.fixture(scope="module")
def two_subjects(tmp_path_factory):
    return resting_dataset(tmp_path_factory.mktemp("layouts") / "ds", subjects=2)


@pytest.fixture(scope="module")
def expected(two_subjects, tmp_path_factory):
    """The dataset converted in one go, into a single shard of the default layout."""
    return quick(two_subjects, tmp_path_factory.mktemp("layouts") / "store")


def test_a_layout_returns_the_epochs_that_were_written(format, out):
    store = bidsdl.open_store(make_sharded_store(out, format))
    np.testing.assert_array_equal(store.read(), all_epochs(), strict=True)
    np.testing.assert_array_equal(store.read([299, 64, 63]), all_epochs()[[299, 64, 63]])
    assert sorted(checked_rows(bidsdl.loader(out, target="row", shuffle=True))) == list(range(300))
    assert bidsdl.info(out)["format"] == format


def test_a_layout_converts_and_grows_without_rewriting_full_shards(format, two_subjects, expected, out):
    assert len(quick(two_subjects, out, format=format, participant_label="01")) == 9
    assert bidsdl.verify(out, progress=False) == []
    before = snapshot(out)

    quick(two_subjects, out, format=format)
    store = bidsdl.open_store(out)
    pd.testing.assert_frame_equal(store.index, expected.index)
    assert checked_rows(bidsdl.loader(out, target="row"), expected.read()) == list(range(18))
    assert bidsdl.verify(out, progress=False) == []
    first_shard = LAYOUTS[format](None).shard_name(0)
    assert snapshot(out)[first_shard] == before[first_shard]


def test_verify_names_each_corrupted_object_of_a_layout(format, out):
    make_sharded_store(out, format)
    names = [name for name in snapshot(out) if name.startswith(f"{LAYOUTS[format].folder}/")]
    assert len(names) == 5 + len(LAYOUTS[format].metadata_names)
    for name in names:
        content = (out / name).read_bytes()
        (out / name).write_bytes(bytes([content[0] ^ 1]) + content[1:])
        (problem,) = bidsdl.verify(out, progress=False)
        assert problem.startswith(f"{out}/{name} ")
        (out / name).write_bytes(content)


def test_overwriting_in_another_format_removes_only_the_objects_of_the_layout(format, two_subjects, expected, out):
    quick(two_subjects, out, format=format)
    folder = LAYOUTS[format].folder
    (out / folder / "notes.md").write_text("These are the user's notes.")
    store = quick(two_subjects, out, format="webdataset" if format == "zarr" else "zarr", overwrite=True)
    assert [name for name in snapshot(out) if name.startswith(f"{folder}/")] == [f"{folder}/notes.md"]
    np.testing.assert_array_equal(store.read(), expected.read())


def test_a_layout_holds_simulated_sources(format, out):
    store = bidsdl.simulate_sources(out, count=10, format=format)
    assert (len(store.read()), bidsdl.verify(out, progress=False)) == (10, [])


def test_an_unknown_format_is_an_error_before_anything_is_written(two_subjects, out):
    for write in (lambda **options: quick(two_subjects, **options), bidsdl.simulate_sources):
        with pytest.raises(BidsdlError, match=r'"zar" is unknown. Did you mean zarr\? Choose from: zarr, webdataset'):
            write(output=out, format="zar")
    assert not out.exists()


def test_a_store_in_an_unknown_format_names_the_format_and_the_fix(out):
    edit_manifest(make_store(out), format="hdf5")
    message = rf'{out}/bidsdl.json.*"hdf5" is unknown.*upgrade'
    with pytest.raises(CorruptedStoreError, match=message):
        bidsdl.open_store(out)
    (problem,) = bidsdl.verify(out, progress=False)
    assert re.search(message, problem)

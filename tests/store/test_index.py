"""The index stays compact: loaders decode only their columns, share them, and send workers little."""

import copy
import multiprocessing
import pickle
import tempfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bidsdl
from bidsdl.core.shared_array import SharedArray, narrowed
from bidsdl.store import index as index_module
from bidsdl.store.api import get_reader
from bidsdl.store.tables import TableFile
from tests.support.stores import make_store


@pytest.fixture
def decoded(monkeypatch):
    """The names of the columns that are decoded, once for each time."""
    names, original = [], TableFile.read_compact
    monkeypatch.setattr(TableFile, "read_compact", lambda file, asked: names.extend(asked) or original(file, asked))
    return names


def test_two_loaders_decode_only_the_columns_that_they_need_and_each_of_them_once(out, decoded):
    make_store(out)
    loaders = [bidsdl.loader(out, split=split, target="sex", shuffle=True) for split in ("train", "val")]
    assert [sum(len(y) for _, y in each) for each in loaders] == [180, 90]
    assert sorted(decoded) == ["checksum", "row", "sex", "split", "subject"]


def test_the_index_has_the_types_and_values_that_pandas_reads_from_its_file(out):
    store, expected = bidsdl.open_store(make_store(out)), pq.read_table(out / "index.parquet").to_pandas()
    pd.testing.assert_frame_equal(store.index, expected)
    selected = bidsdl.EpochDataset(store, where="age>15").index
    pd.testing.assert_frame_equal(selected, expected[expected["age"] > 15], check_index_type=False)


def test_a_text_column_is_the_same_whatever_its_row_groups_hold():
    texts = ["b", None, "b", "é", "a", None, "Z", "a", None, None]
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table({"a.b": texts}), sink, row_group_size=2, store_schema=False)
    column = pd.Series(index_module._as_categorical(TableFile(sink.getvalue().to_pybytes()).read_compact(["a.b"])[0]))
    assert [None if pd.isna(value) else value for value in column] == texts
    assert column.cat.categories.tolist() == ["Z", "a", "b", "é"]
    codes, values = index_module.factorize(column)
    assert (codes.tolist(), values) == ([0, -1, 0, 1, 2, -1, 3, 2, -1, -1], ["b", "é", "a", "Z"])


def test_a_pickled_stream_holds_no_text_of_the_index_but_can_read_it_again(out):
    stream = bidsdl.EpochStream(make_store(out, each=1000, shape=(1, 2)), split="val")
    expected = stream.index
    content = pickle.dumps(stream)
    assert len(content) < 12 * len(stream.store)
    pd.testing.assert_frame_equal(pickle.loads(content).index, expected)


def test_a_copy_keeps_its_rows_when_the_store_grows_and_notices_when_it_is_replaced(out):
    store = bidsdl.open_store(make_store(out, subjects=4))
    first, second = copy.deepcopy(get_reader(store)), copy.deepcopy(get_reader(store))
    make_store(out, subjects=6)
    assert first.frame()["subject"].tolist() == first.column("subject").tolist() == store.index["subject"].tolist()
    make_store(out, subjects=6, each=31)
    with pytest.raises(bidsdl.BidsdlError, match="has been replaced"):
        second.frame()


@pytest.mark.parametrize(("high", "dtype"), [(127, np.int8), (128, np.int16), (2**31 - 1, np.int32), (2**31, np.int64)])
def test_narrowing_keeps_every_value(high, dtype):
    narrow = narrowed(np.array([-1, 0, high]))
    assert (narrow.dtype, narrow.tolist()) == (dtype, [-1, 0, high])


def test_spawned_workers_map_one_file_which_is_removed_afterwards(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    shared = SharedArray(np.arange(2**18))
    source = "assert shared.array.sum() == 2**17 * (2**18 - 1) and type(shared.array.base).__name__ == 'memmap'"
    for _ in range(2):
        worker = multiprocessing.get_context("spawn").Process(target=exec, args=(source, {"shared": shared}))
        worker.start()
        worker.join()
        assert worker.exitcode == 0
    assert len(list(tmp_path.glob("bidsdl-*"))) == 1
    del shared
    assert list(tmp_path.glob("bidsdl-*")) == []


def test_a_standard_column_answers_to_the_spelling_that_earlier_stores_also_had(tmp_path, out):
    store = make_store(tmp_path / "store", each=3, shape=(3, 128))
    [(_, ages)] = bidsdl.loader(store, target="Age", where=["SEX=F", "Age<15"])
    assert ages.tolist() == [10.5] * 3 + [13.5] * 3
    run = bidsdl.train(store, out, target="Sex", where="Age<19", model="eegnet", epochs=1, progress=False)
    assert run.classes == ["F", "M"]
    assert set(bidsdl.predict(run, progress=False)["prediction"]) <= {"F", "M"}

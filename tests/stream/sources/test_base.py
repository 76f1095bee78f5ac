"""The datasets and the loader work on any `EpochSource`. The one here joins two stores, and has no files itself."""

from itertools import islice

import numpy as np
import pandas as pd
import pytest
from torch.utils.data import DataLoader

import bidsdl
from bidsdl import BidsdlError
from bidsdl.store.api import get_reader
from bidsdl.stream.sources.base import EpochSource
from tests.support.stores import all_epochs, checked_rows, make_store, rename_classes, subject_epochs


def other_epochs(subject, count, shape):
    return subject_epochs(100 + subject, count, shape)


EPOCHS = np.concatenate([all_epochs(), *(other_epochs(subject, 12, (3, 16)) for subject in range(4))])
LABELS = np.array((["closed"] * 10 + ["open"] * 20) * 10 + (["closed"] * 4 + ["task"] * 8) * 4)
SUBJECTS = np.r_[np.repeat(np.arange(10), 30), np.repeat(np.arange(10, 14), 12)]
TRAIN = (SUBJECTS < 6) | (SUBJECTS >= 10)


class Union:
    """Several stores, one after another in memory. It has the members of the protocol and no other public ones."""

    url = "the union"

    def __init__(self, stores, chunk_size=7):
        self.channels, self.n_times = stores[0].channels, stores[0].n_times
        tables = [store.index.assign(subject=f"{i}/" + store.index["subject"]) for i, store in enumerate(stores)]
        self._index = pd.concat(tables, ignore_index=True)[["subject", "label", "split", "checksum"]]
        self._index["row"] = np.arange(len(self._index))
        self.columns = list(self._index)
        self._epochs = np.concatenate([store.read() for store in stores])
        self._chunk_size = chunk_size

    def __len__(self):
        return len(self._index)

    def column(self, name):
        return self._index[name]

    def frame(self, rows=None):
        return (self._index if rows is None else self._index.iloc[rows]).copy()

    def target_columns(self, target):
        self.classes_of(target)
        return [target]

    def classes_of(self, column):
        if column not in self._index:
            raise BidsdlError(f"The union has no column {column}.")
        return None if self._index[column].dtype.kind in "iuf" else sorted(set(self._index[column]))

    def class_numbers(self, column):
        return np.array([self.classes_of(column).index(value) for value in self._index[column].tolist()], np.int64)

    def statistics(self):
        numbers, subjects = pd.factorize(self._index["subject"])
        recordings = [self._epochs[numbers == number].astype(float) for number in range(len(subjects))]
        return numbers, np.array([x.mean((0, 2)) for x in recordings]), np.array([x.var((0, 2)) for x in recordings])

    def read(self, rows):
        return self._epochs[rows]

    def fetch(self, pieces, avoid, read_ahead):
        # Chunks span pieces and reuse one array, as the protocol allows.
        rows = np.concatenate(list(pieces))
        memory = np.empty((self._chunk_size, *self._epochs.shape[1:]), np.float32)
        for start in range(0, len(rows), self._chunk_size):
            chunk = self._epochs[rows[start : start + self._chunk_size]]
            memory[: len(chunk)] = chunk
            yield memory[: len(chunk)]


@pytest.fixture(scope="module")
def stores(folder, tmp_path_factory):
    second = make_store(tmp_path_factory.mktemp("second"), subjects=4, each=12, epochs_of=other_epochs)
    rename_classes(second, "label", {"open": "task"})
    return [bidsdl.open_store(folder), bidsdl.open_store(second)]


def test_a_store_reader_is_a_source(store):
    assert isinstance(get_reader(store), EpochSource)


@pytest.mark.parametrize("chunk_size", [1, 7, 1000])
@pytest.mark.parametrize("shuffle", [False, True])
def test_a_pass_gives_each_epoch_once_whatever_the_size_of_the_chunks(stores, chunk_size, shuffle):
    batches = list(bidsdl.loader(Union(stores, chunk_size), target="row", shuffle=shuffle, batch_size=16))
    assert sorted(checked_rows(batches, EPOCHS)) == list(range(348))


@pytest.mark.parametrize("kind", [bidsdl.EpochStream, bidsdl.EpochDataset])
def test_filters_balancing_and_normalization_apply_to_the_whole_source(stores, kind):
    options = {"split": "train", "where": SUBJECTS != 0, "balance": True, "normalize": "train", "channels": ["E2"]}
    data = kind(Union(stores), target=["label", "row"], **options)
    [(x, y)] = DataLoader(data, 1000)
    rows = y["row"].numpy()
    assert (TRAIN & (SUBJECTS != 0))[rows].all()
    assert data.classes == ["closed", "open", "task"]
    assert [data.classes[number] for number in y["label"]] == LABELS[rows].tolist()
    assert np.bincount(y["label"]).tolist() == [32, 32, 32]
    training = EPOCHS[TRAIN, 2].astype(float)
    np.testing.assert_allclose(x[:, 0], (EPOCHS[rows, 2] - training.mean()) / training.std(), atol=1e-5)


def test_a_pass_resumes_on_two_ranks_but_not_on_a_source_in_another_order(stores):
    options = {"target": "row", "shuffle": True, "batch_size": 16}
    first = bidsdl.loader(Union(stores), **options)
    rows = checked_rows(islice(first, 5), EPOCHS)
    for rank in range(2):
        resumed = bidsdl.loader(Union(stores), rank=rank, world_size=2, num_workers=rank, **options)
        resumed.load_state_dict(first.state_dict())
        rows += checked_rows(resumed, EPOCHS)
    assert sorted(rows) == list(range(348))
    with pytest.raises(BidsdlError, match="other epochs or another order"):
        bidsdl.loader(Union(stores[::-1]), **options).load_state_dict(first.state_dict())


def test_a_cache_is_not_silently_ignored(stores, tmp_path):
    with pytest.raises(BidsdlError, match="the union is already open"):
        bidsdl.loader(Union(stores), cache=tmp_path)

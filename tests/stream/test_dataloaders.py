"""The arguments of `DataLoader`, copies, transforms with several results, torchdata and skorch."""

import copy
import os
import pickle
import shutil
from collections import namedtuple
from itertools import islice

import numpy as np
import pytest
import torch
from skorch import NeuralNetClassifier
from torch.utils.data import DataLoader, Subset
from torchdata.stateful_dataloader import StatefulDataLoader

import bidsdl
from bidsdl import BidsdlError
from tests.support.stores import all_epochs, checked_rows, make_store

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create", "error::bidsdl.BidsdlWarning")

EPOCHS = torch.from_numpy(all_epochs())
Views = namedtuple("Views", "plain flipped")


def rows_loader(store, **options):
    return bidsdl.loader(store, **{"target": "row", "shuffle": True, "batch_size": 40} | options)


def rows_stream(store, **options):
    return bidsdl.EpochStream(store, **{"target": "row", "shuffle": True} | options)


@pytest.mark.parametrize("workers", [0, 3])
def test_drop_last_leaves_out_other_epochs_in_each_pass_and_resumes(store, workers):
    batches, resumed = (rows_loader(store, drop_last=True, num_workers=count) for count in (workers, 0))
    first = list(batches)
    assert [len(y) for _, y in first] == [40] * len(batches) == [40] * 7
    second = checked_rows(islice(batches, 4))
    resumed.load_state_dict(batches.state_dict())
    second += checked_rows(resumed)
    assert len(second) == len(set(second)) == 280
    assert set(second) != set(checked_rows(first))


def test_drop_last_gives_every_rank_as_many_batches_without_shuffling(store):
    options = {"where": "row<159", "shuffle": False, "drop_last": True, "world_size": 2}
    ranks = [rows_loader(store, rank=rank, **options) for rank in range(2)]
    assert [(len(batches), len(list(batches))) for batches in ranks] == [(1, 1), (1, 1)]
    with pytest.raises(BidsdlError, match="drop_last leaves no batch"):
        iter(rows_loader(store, batch_size=301, drop_last=True))


def with_process_id(pairs):
    return os.getpid(), [int(y) for _, y in pairs]


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_persistent_workers_stay_and_give_the_usual_passes_after_a_resume(store, method):
    workers = 2 if method == "fork" else 1
    usual = rows_loader(store, num_workers=workers)
    options = {"persistent_workers": True, "multiprocessing_context": method, "collate_fn": with_process_id}
    batches = rows_loader(store, num_workers=workers, **options)
    begun = iter(usual)
    next(begun)
    batches.load_state_dict(usual.state_dict())
    passes = [list(batches) for _ in range(3)]
    expected = [checked_rows(each) for each in (begun, usual, usual)]
    assert [[row for _, rows in each for row in rows] for each in passes] == expected
    assert len({process for each in passes for process, _ in each}) == workers


def test_persistent_workers_take_a_state_later_but_serve_one_loop_at_a_time(store):
    batches = rows_loader(store, num_workers=2, persistent_workers=True)
    older = iter(batches)
    next(older)
    rows, state = checked_rows(islice(batches, 3)), batches.state_dict()
    with pytest.raises(BidsdlError, match="one loop at a time"):
        next(older)
    batches.load_state_dict(state)
    assert sorted(rows + checked_rows(batches)) == list(range(300))


def test_a_generator_is_the_default_seed_and_seeds_the_workers(store):
    def noise(seed):
        options = {"seed": 0, "num_workers": 1, "transform": torch.rand_like}
        return next(iter(rows_loader(store, generator=torch.Generator().manual_seed(seed), **options)))[0]

    seeded = rows_loader(store, generator=torch.Generator().manual_seed(7), in_order=True, sampler=None)
    assert checked_rows(seeded) == checked_rows(rows_loader(store, seed=7))
    assert torch.equal(noise(1), noise(1))
    assert not torch.equal(noise(1), noise(2))


@pytest.mark.parametrize(
    ("options", "fix"),
    [
        ({"in_order": False}, "Leave it out"),
        ({"sampler": [0, 1]}, "EpochDataset"),
        ({"batch_sampler": [[0]]}, "EpochDataset"),
        ({"generator": 3}, "as seed"),
    ],
)
def test_an_argument_that_cannot_be_honoured_is_an_error(store, options, fix):
    with pytest.raises(BidsdlError, match=fix):
        bidsdl.loader(store, **options)


@pytest.mark.parametrize(("batch_size", "drop_last"), [(70, False), (40, True), (None, False)])
def test_a_plain_dataloader_with_workers_has_a_true_length_and_keeps_the_order(store, batch_size, drop_last):
    batches = DataLoader(rows_stream(store, shuffle=False), batch_size, num_workers=2, drop_last=drop_last)
    taken = list(batches)
    assert len(taken) == len(batches)
    assert (checked_rows(taken) if batch_size else sorted(checked_rows(taken))) == list(
        range(280 if drop_last else 300)
    )


COPIES = [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]


@pytest.mark.parametrize("duplicate", COPIES)
def test_a_copied_stream_counts_its_own_passes_and_tells_its_workers(store, duplicate):
    stream, reference = rows_stream(store), rows_loader(store)
    expected = [checked_rows(reference) for _ in range(3)]
    stream.set_epoch(1)
    batches = DataLoader(duplicate(stream), 40, num_workers=1, persistent_workers=True)
    assert checked_rows(batches) == expected[1]
    batches.dataset.set_epoch(2)
    assert checked_rows(batches) == expected[2]
    assert checked_rows(stream) == expected[1]


@pytest.mark.parametrize("duplicate", COPIES)
def test_a_copied_loader_has_its_own_position_and_workers(store, duplicate):
    batches = rows_loader(store, num_workers=1, persistent_workers=True)
    first = checked_rows(batches)
    twin = duplicate(batches)
    pairs = list(zip(batches, twin, strict=True))
    assert checked_rows(one for one, _ in pairs) == checked_rows(other for _, other in pairs) != first
    assert sorted(checked_rows(twin)) == list(range(300))


def test_set_epoch_does_not_reach_workers_that_are_already_launched(store):
    stream, launched = rows_stream(store), torch.multiprocessing.Event()
    batches = iter(DataLoader(stream, 40, num_workers=2, worker_init_fn=lambda _: launched.wait(60)))
    stream.set_epoch(1)
    launched.set()
    assert checked_rows(batches) == checked_rows(rows_loader(store, num_workers=2))


@pytest.mark.parametrize(("workers", "stop"), [(0, 3), (2, 1), (2, 7)])
def test_a_stateful_dataloader_resumes_its_pass_and_goes_on_to_the_next(store, workers, stop):
    first, second = (StatefulDataLoader(rows_stream(store), 40, num_workers=workers) for _ in range(2))
    reference = rows_loader(store, num_workers=workers)
    for each in (first.dataset, reference):
        each.set_epoch(2)
    rows = checked_rows(islice(first, stop))
    second.load_state_dict(first.state_dict())
    assert rows + checked_rows(second) == checked_rows(reference)
    third = StatefulDataLoader(rows_stream(store), 40, num_workers=workers)
    third.load_state_dict(second.state_dict())
    assert checked_rows(second) == checked_rows(third) == checked_rows(reference)


@pytest.mark.parametrize(
    ("options", "workers", "message"),
    [({"seed": 1}, 0, "other epochs"), ({"rank": 0, "world_size": 2}, 0, "ranks"), ({}, 2, "batch size")],
)
def test_a_stateful_dataloader_does_not_resume_another_pass(store, options, workers, message):
    first = StatefulDataLoader(rows_stream(store), 40, num_workers=workers)
    second = StatefulDataLoader(rows_stream(store, **options), 20, num_workers=workers)
    next(iter(first))
    second.load_state_dict(first.state_dict())
    with pytest.raises(BidsdlError, match=message):
        list(second)
    for each in (first, second) if workers else ():
        each._iterator._shutdown_workers()  # The garbage collector would wait five seconds for each worker.


def first_batches(store, transform):
    options = {"target": "row", "transform": transform}
    plain = [DataLoader(kind(store, **options), 5) for kind in (bidsdl.EpochStream, bidsdl.EpochDataset)]
    return [next(iter(batches))[0] for batches in (bidsdl.loader(store, batch_size=5, **options), *plain)]


@pytest.mark.parametrize(
    "views",
    [lambda x: (x, x.flip(-1)), lambda x: [x, x.flip(-1)], lambda x: Views(x.numpy(), x.numpy()[..., ::-1])],
)
def test_a_transform_can_return_two_views(store, views):
    for plain, flipped in first_batches(store, views):
        assert torch.equal(plain, EPOCHS[:5])
        assert torch.equal(flipped, EPOCHS[:5].flip(-1))


def test_a_transform_can_return_a_dict_or_a_list_of_numbers(store):
    def describe(x):
        return {"eeg": x, "more": {"peak": float(x.max())}, "first": x[:, 0].tolist(), "unit": "µV"}

    arrays = bidsdl.EpochDataset(store, where="row<5", transform=describe).arrays()[0]
    assert isinstance(arrays["more"]["peak"], np.ndarray)
    for x in (*first_batches(store, describe), arrays):
        np.testing.assert_array_equal(x["eeg"], EPOCHS[:5])
        np.testing.assert_array_equal(x["more"]["peak"], EPOCHS[:5].amax((1, 2)))
        np.testing.assert_array_equal(x["first"], EPOCHS[:5, :, 0])
        assert x["unit"] == ["µV"] * 5


def test_results_that_make_no_batch_need_a_collate_fn(store):
    with pytest.raises(BidsdlError, match="returned None"):
        list(bidsdl.loader(store, transform=lambda x: None))
    with pytest.raises(BidsdlError, match="collate_fn"):
        list(bidsdl.loader(store, transform=lambda x: x[x > 0]))
    for x, row in next(iter(rows_loader(store, transform=lambda x: x[x > 0], collate_fn=list))):
        assert torch.equal(x, EPOCHS[row][EPOCHS[row] > 0])


class Negated(bidsdl.EpochDataset):
    def __getitem__(self, position):
        x, y = super().__getitem__(position)
        return -x, y


def test_a_subclass_decides_what_an_epoch_is(store):
    data = Negated(store, where="row<6")
    for x in (
        next(iter(DataLoader(data, 6)))[0],
        next(iter(DataLoader(Subset(data, range(6)), 6)))[0],
        data.arrays()[0],
    ):
        np.testing.assert_array_equal(x, -EPOCHS[:6])


def test_targets_need_no_signal(tmp_path):
    store = bidsdl.open_store(make_store(tmp_path))
    shutil.rmtree(tmp_path / "data.zarr")
    data = bidsdl.EpochDataset(store, split="val")
    assert [data.classes[number] for number in data.targets] == data.index["label"].tolist()
    assert bidsdl.EpochDataset(store, split="val", target=["row", "label"]).targets["row"].tolist() == [
        *range(180, 270)
    ]


def test_skorch_fits_with_its_default_split(store):
    def separable(x):
        return torch.tensor([float(any(torch.equal(x, epoch) for epoch in EPOCHS[:10]))])

    data = bidsdl.EpochDataset(store, where="row<30", transform=separable)
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.Softmax(1))
    net = NeuralNetClassifier(network, max_epochs=20, lr=2, verbose=0).fit(data, data.targets)
    assert net.history[-1, "valid_acc"] == net.score(data, data.targets) == 1

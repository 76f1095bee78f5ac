import json
from itertools import islice

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.data import DataLoader

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from tests.support.stores import all_epochs, checked_rows, make_store

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")


def rows_loader(store, **options):
    return bidsdl.loader(store, **{"target": "row", "shuffle": True, "batch_size": 16} | options)


def check_exactly_once(folder, size, shuffle, seed, stages):
    """Run each stage with new loaders, from the state that the stage before saved. The last one finishes the pass.

    A stage is the number of ranks, the number of workers, the batch size, and the number of batches to take.
    """
    store, rows, state = bidsdl.open_store(folder), [], None
    for number, (ranks, workers, batch_size, stop) in enumerate(stages, 1):
        options = {"where": f"row<{size}", "shuffle": shuffle, "seed": seed, "world_size": ranks}
        loaders = [
            rows_loader(store, rank=r, num_workers=workers, batch_size=batch_size, **options) for r in range(ranks)
        ]
        counts = []
        for batches in loaders:
            if state:
                batches.load_state_dict(state)
            taken = list(islice(batches, None if number == len(stages) else stop))
            rows += checked_rows(taken)
            counts.append(len(taken))
        assert not shuffle or len(set(counts)) == 1
        state = json.loads(json.dumps(loaders[0].state_dict()))
        if state["pass"]:
            break
    assert len(rows) == len(set(rows))
    assert set(rows) <= set(range(size))
    assert size - len(rows) < (ranks if shuffle else 1)


def stages_with(workers):
    stage = st.tuples(st.integers(1, 3), workers, st.integers(1, 40), st.integers(0, 9))
    return st.lists(stage, min_size=2, max_size=4)


@settings(max_examples=100)
@given(st.integers(3, 300), st.booleans(), st.integers(0, 99), stages_with(st.just(0)))
def test_resuming_with_other_ranks_and_batch_sizes_gives_each_epoch_once(folder, size, shuffle, seed, stages):
    check_exactly_once(folder, size, shuffle, seed, stages)


@settings(max_examples=12)
@given(st.integers(100, 300), st.booleans(), stages_with(st.sampled_from([2, 3, 0, 1])))
def test_resuming_with_other_workers_gives_each_epoch_once(folder, size, shuffle, stages):
    check_exactly_once(folder, size, shuffle, 0, stages)


@pytest.mark.parametrize(("workers", "stop"), [(0, 5), (3, 4), (2, 19)])
def test_resuming_with_the_same_layout_continues_the_same_batches_into_the_next_pass(store, workers, stop):
    whole, first, second = (rows_loader(store, num_workers=workers) for _ in range(3))
    expected = checked_rows(whole) + checked_rows(whole)
    rows = checked_rows(islice(first, stop))
    second.load_state_dict(first.state_dict())
    second.set_epoch(0)
    assert rows + checked_rows(second) + checked_rows(second) == expected


def test_buffered_epochs_keep_their_values_when_slots_are_reused(tmp_path, monkeypatch):
    """With such a small window, each slot of the buffer is reused many times."""
    monkeypatch.setattr("bidsdl.stream.order._BUFFER_BYTES", 100 * 192)
    monkeypatch.setattr("bidsdl.store.fetch._MAX_REQUEST_BYTES", 5 * 196)
    batches = list(rows_loader(make_store(tmp_path, 10, 200)))
    assert sorted(checked_rows(batches, all_epochs(10, 200))) == list(range(2000))


def test_each_pass_has_a_new_order_that_the_seed_fixes(store):
    batches = rows_loader(store)
    first, second = checked_rows(batches), checked_rows(batches)
    assert first != second
    assert sorted(first) == sorted(second) == list(range(300))
    assert checked_rows(rows_loader(store)) == first != checked_rows(rows_loader(store, seed=1))
    batches.set_epoch(1)
    assert checked_rows(batches) == second


def test_an_abandoned_pass_is_not_repeated_and_an_unstarted_one_is_not_skipped(store):
    expected, batches = rows_loader(store), rows_loader(store)
    first, second = checked_rows(expected), checked_rows(expected)
    iter(batches)
    assert checked_rows(islice(batches, 2)) == first[:32]
    assert checked_rows(batches) == second


def test_reading_from_an_abandoned_iterator_does_not_change_the_state(store):
    batches, resumed = rows_loader(store), rows_loader(store)
    abandoned = iter(batches)
    next(abandoned)
    rows = checked_rows(islice(batches, 3))
    list(abandoned)
    resumed.load_state_dict(batches.state_dict())
    assert sorted(rows + checked_rows(resumed)) == list(range(300))


@pytest.mark.parametrize("workers", [0, 2])
def test_without_shuffling_the_batches_follow_the_index(store, workers):
    batches = rows_loader(store, shuffle=False, num_workers=workers)
    taken = list(batches)
    assert checked_rows(taken) == list(range(300))
    assert len(taken) == len(batches) == 19


def test_a_loader_leaves_the_global_random_state_alone(store):
    before = torch.get_rng_state()
    list(rows_loader(store))
    assert torch.equal(torch.get_rng_state(), before)


def add_noise(x):
    return torch.rand(1)


def test_random_transforms_in_workers_differ_by_worker_and_pass_and_follow_the_seed(store):
    def draws(batches):
        return torch.cat([x for x, _ in batches]).flatten().tolist()

    batches, twin = (rows_loader(store, num_workers=2, transform=add_noise, where="row<40") for _ in range(2))
    first = draws(batches)
    assert len(set(first + draws(batches))) == 80
    assert draws(twin) == first


def test_a_state_survives_a_weights_only_checkpoint(store, tmp_path):
    first, second = rows_loader(store), rows_loader(store)
    rows = checked_rows(islice(first, 3))
    torch.save(first.state_dict(), tmp_path / "state.pt")
    second.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    assert sorted(rows + checked_rows(second)) == list(range(300))


@pytest.mark.parametrize("change", [{"seed": 1}, {"shuffle": False}, {"split": "train"}, {"target": "age"}])
@pytest.mark.filterwarnings("ignore:Leaving out")
def test_a_state_of_other_epochs_is_an_error(store, change):
    with pytest.raises(BidsdlError, match="other epochs or another order"):
        rows_loader(store, **change).load_state_dict(rows_loader(store).state_dict())


def test_a_pass_can_be_finished_after_the_store_has_grown(store, tmp_path):
    first = rows_loader(store)
    rows, grown = checked_rows(islice(first, 7)), make_store(tmp_path, subjects=12)
    with pytest.raises(BidsdlError, match='add "row<300" to where'):
        rows_loader(grown).load_state_dict(first.state_dict())
    second = rows_loader(grown, where="row<300")
    second.load_state_dict(first.state_dict())
    assert sorted(rows + checked_rows(second)) == list(range(300))


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 2}, "Upgrade"), ({"legs": [{}]}, "not a loader state"), ({"pass": -1}, "at least 0")],
)
def test_an_invalid_or_newer_state_is_an_error(store, change, message):
    batches = rows_loader(store)
    with pytest.raises(BidsdlError, match=message):
        batches.load_state_dict(batches.state_dict() | change)


@pytest.mark.parametrize(("workers", "persistent"), [(0, False), (3, False), (2, True)])
def test_a_stream_in_a_plain_dataloader_follows_set_epoch(store, workers, persistent):
    stream = bidsdl.EpochStream(store, target="row", shuffle=True)
    batches, passes = DataLoader(stream, 16, num_workers=workers, persistent_workers=persistent), []
    for number in (0, 1, 0):
        stream.set_epoch(number)
        passes.append(checked_rows(batches))
    assert passes[0] == passes[2] != passes[1]
    assert sorted(passes[0]) == sorted(passes[1]) == list(range(len(stream))) == list(range(300))


def test_a_repeated_order_warns(store):
    stream = bidsdl.EpochStream(store, shuffle=True)
    list(stream)
    with pytest.warns(BidsdlWarning, match="same order.*set_epoch"):
        list(stream)


@pytest.mark.parametrize(("shuffle", "sizes"), [(True, [42] * 7), (False, [43] * 6 + [42])])
def test_the_ranks_of_torchrun_share_a_stream(store, monkeypatch, shuffle, sizes):
    monkeypatch.setenv("WORLD_SIZE", "7")
    shares = []
    for rank in range(7):
        monkeypatch.setenv("RANK", str(rank))
        stream = bidsdl.EpochStream(store, target="row", shuffle=shuffle)
        shares.append(checked_rows(stream))
        assert len(stream) == len(shares[-1]) == sizes[rank]
    assert len(set().union(*shares)) == sum(sizes)
    assert checked_rows(bidsdl.EpochStream(store, target="row", world_size=1)) == list(range(300))


def test_more_ranks_than_epochs_is_an_error_not_an_empty_pass(store):
    with pytest.raises(BidsdlError, match="2 epochs cannot be shared by 3 ranks"):
        iter(rows_loader(store, where="row<2", rank=0, world_size=3))

"""Shuffled passes over stores of different shapes, in which each batch comes from one store."""

import itertools
import json

import numpy as np
import pytest

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.stream.mixed_loader import MixedLoader
from bidsdl.stream.mixed_order import MixedOrder
from bidsdl.stream.order import Order, PassProgress, WorkerLayout
from bidsdl.stream.sources.opening import open_epochs
from tests.support.caps import TEN_TWENTY, cap_store


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    root = tmp_path_factory.mktemp("caps")
    return [
        cap_store(root / "a", TEN_TWENTY[:3], 16, 1, each=40),
        cap_store(root / "b", TEN_TWENTY[:5], 20, 2, each=10, seed=1),
        cap_store(root / "c", TEN_TWENTY[:3], 8, 1, each=20, seed=2),
    ]


@pytest.fixture(scope="module")
def pool(stores):
    return open_epochs(stores, None, may_differ=True)


@pytest.fixture(scope="module")
def epochs(stores):
    return [epoch for store in map(bidsdl.open_store, stores) for epoch in store.read(np.arange(len(store)))]


ROWS = np.flatnonzero(np.arange(280) % 7 != 3)


def checked(batches, epochs):
    """Return the rows of each batch, having checked that each came with its own epoch."""
    result = []
    for x, rows in batches:
        np.testing.assert_array_equal(x.numpy(), np.stack([epochs[row] for row in rows]), strict=True)
        result.append(rows.tolist())
    return result


def flat(batches):
    return [row for batch in batches for row in batch]


def store_of(batch):
    (store,) = set(np.searchsorted([160, 200], batch, "right").tolist())
    return store


def test_a_pass_has_each_epoch_once_in_an_order_of_its_own_and_spreads_each_store_over_it(pool, epochs):
    batches = MixedLoader(pool, ROWS, batch_size=5, seed=1)
    first, second = checked(batches, epochs), checked(batches, epochs)
    assert sorted(flat(first)) == sorted(flat(second)) == ROWS.tolist()
    assert len(first) == len(batches)
    assert first == checked(MixedLoader(pool, ROWS, batch_size=5, seed=1), epochs)
    for other in (second, checked(MixedLoader(pool, ROWS, batch_size=5, seed=2), epochs)):
        assert list(map(store_of, other)) != list(map(store_of, first))
        assert [row for row in flat(other) if row < 160] != [row for row in flat(first) if row < 160]
    for quarter in np.array_split(list(map(store_of, first)), 4):
        np.testing.assert_allclose(np.bincount(quarter, minlength=3), np.array([28, 7, 14]) / 4, atol=1.5)


def test_all_ranks_get_the_same_number_of_batches_and_the_same_store_at_each_step(pool, epochs):
    ranks = [checked(MixedLoader(pool, ROWS, batch_size=4, rank=rank, world_size=3), epochs) for rank in range(3)]
    assert len({tuple((store_of(batch), len(batch)) for batch in batches) for batches in ranks}) == 1
    rows = flat(flat(ranks))
    assert len(rows) == len(set(rows)) == sum(size // 3 * 3 for size in np.histogram(ROWS, [0, 160, 200, 280])[0])


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_workers_resume_in_the_same_order_and_another_layout_gets_what_remains(pool, epochs):
    def make(**options):
        return MixedLoader(pool, ROWS, **{"batch_size": 6, "num_workers": 2} | options)

    whole, stopped = checked(make(), epochs), make()
    assert sorted(flat(whole)) == ROWS.tolist()
    assert checked(itertools.islice(stopped, 7), epochs) == whole[:7]
    state = json.loads(json.dumps(stopped.state_dict()))
    same, other = make(), make(batch_size=11, num_workers=0)
    same.load_state_dict(state)
    other.load_state_dict(state)
    assert checked(same, epochs) == whole[7:]
    assert sorted(flat(checked(other, epochs))) == sorted(flat(whole[7:]))
    assert other.state_dict()["pass"] == 1
    with pytest.raises(BidsdlError, match="other epochs or another order"):
        make(seed=1).load_state_dict(state)


@pytest.mark.parametrize("seed", range(20))
def test_no_epoch_is_repeated_or_lost_however_the_layout_changes(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 90, rng.integers(2, 6))
    order = MixedOrder(tuple(Order(np.arange(size), True, seed, 2**22, 10) for size in sizes), seed)
    seen, completed = [], ()
    for is_last in (False, False, True):
        layout = WorkerLayout(*rng.integers(1, [4, 5, 9]).tolist())
        n_batches = None
        for rank in range(layout.world_size):
            workers = order.worker_schedules(3, layout, rank, completed)
            counts = [len(worker.turns) for worker in workers]
            # A DataLoader asks its workers in turn.
            assert counts == [len(range(first, sum(counts), len(counts))) for first in range(len(counts))]
            assert completed or sum(counts) == order.count_batches(layout)
            if n_batches is None:
                n_batches = sum(counts) if is_last else int(rng.integers(sum(counts) + 1))
            for step in range(n_batches):
                schedule = workers[step % len(workers)].skip(step // len(workers))
                store = schedule.turns[0]
                seen += [(store, row) for row in schedule.by_store[store].rows[: layout.batch_size]]
        completed += (PassProgress(layout, n_batches),)
    assert len(seen) == len(set(seen))
    n_dropped = sizes - np.bincount([store for store, _ in seen], minlength=len(sizes))
    assert (n_dropped < layout.world_size).all()


def test_weights_give_each_store_its_share_and_such_a_pass_resumes(pool, epochs):
    batches, stopped, resumed = (MixedLoader(pool, ROWS, batch_size=7, weights=[1, 2, 0]) for _ in range(3))
    first, second = checked(batches, epochs), checked(batches, epochs)
    assert np.histogram(flat(first), [0, 160, 200, 280])[0].tolist() == [57, 114, 0]
    assert set(np.unique([row for row in flat(first) if row >= 160], return_counts=True)[1]) == {3, 4}
    assert len({row for row in flat(first + second) if row < 160}) == 2 * 57
    list(itertools.islice(stopped, 10))
    resumed.load_state_dict(stopped.state_dict())
    assert checked(resumed, epochs) == first[10:]


def test_windows_are_cut_at_the_rate_of_each_store(stores):
    windows = open_epochs(stores, None, 4, may_differ=True)
    singles = [x for store in stores for x, _ in bidsdl.EpochStream(store, window=4)]
    batches = checked(MixedLoader(windows, np.arange(len(windows)), batch_size=8), singles)
    assert sorted(flat(batches)) == list(range(len(singles)))
    assert {tuple(x.shape) for x in singles} == {(3, 64), (5, 80), (3, 32)}


def test_a_store_with_fewer_epochs_than_ranks_is_named(pool):
    with pytest.warns(BidsdlWarning, match=r"Leaving out .*b: its 2 epochs cannot be shared by 3 ranks"):
        assert len(MixedLoader(pool, np.arange(150, 162), batch_size=2, world_size=3)) == 2
    with pytest.raises(BidsdlError, match="Use fewer ranks"):
        MixedLoader(pool, np.arange(158, 162), batch_size=2, world_size=3)


def test_the_public_loader_and_any_read_of_all_stores_at_once_name_the_common_pipeline(stores, pool):
    for use in (lambda: bidsdl.loader(stores), lambda: pool.read(np.arange(3)), lambda: pool.sfreq):
        with pytest.raises(BidsdlError, match=r'cannot be pooled.*pipeline="common"'):
            use()

"""The order needs no store, so these tests can afford the sizes of real ones."""

import hashlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsdl.stream.order import Order, PassProgress, WorkerLayout, delivered, typical_run

EPOCH_BYTES = 4 * 24 * 256
teams = st.builds(WorkerLayout, st.integers(1, 5), st.integers(1, 5), st.integers(1, 40))


@st.composite
def orders(draw):
    rows = np.cumsum(np.random.default_rng(draw(st.integers(0, 9))).integers(1, 4, draw(st.integers(1, 600))))
    epoch_bytes = draw(st.sampled_from([192, 2**20, 2**23, 2**28]))
    return Order(rows, draw(st.booleans()), draw(st.integers(0, 2**40)), epoch_bytes, draw(st.integers(1, 200)))


def batches_of(lanes, size):
    """Take batches from workers in turn, as a DataLoader does."""
    longest = max(len(lane.rows) for lane in lanes)
    turns = (lane.rows[start : start + size].tolist() for start in range(0, longest, size) for lane in lanes)
    return [batch for batch in turns if batch]


@settings(max_examples=200)
@given(orders(), st.integers(0, 3), st.lists(st.tuples(teams, st.integers(1, 12)), max_size=3), teams)
def test_a_pass_gives_each_epoch_once_however_often_it_stops_and_changes_hands(order, number, stops, last):
    given_rows, legs = [], ()
    for team, count in [*stops, (last, None)]:
        ranks = [batches_of(order.lanes(number, team, rank, legs), team.batch_size) for rank in range(team.ranks)]
        assert all(len(batch) == team.batch_size for batches in ranks for batch in batches[:-1])
        if order.shuffle:
            assert len({tuple(map(len, batches)) for batches in ranks}) == 1
        given_rows += [row for batches in ranks for batch in batches[:count] for row in batch]
        legs += (PassProgress(team, count),)
    assert len(set(given_rows)) == len(given_rows)
    assert set(given_rows) <= set(order.rows)
    assert len(order.rows) - len(given_rows) < (last.ranks if order.shuffle else 1)


@given(orders(), teams, st.integers(0, 30))
def test_a_worker_fetches_just_what_it_has_yet_to_deliver(order, team, batches):
    for worker, whole in enumerate(order.lanes(0, team, team.ranks - 1)):
        lane = whole.after(delivered(PassProgress(team, batches), worker))
        assert sorted(row for piece in lane.pieces for row in piece) == sorted(lane.rows)
        assert all((np.diff(piece) > 0).all() for piece in lane.pieces)


def test_ranks_leave_out_other_epochs_each_pass():
    order = Order(np.arange(1003), True, 0, EPOCH_BYTES, 85)
    passes = [[order.lanes(number, WorkerLayout(4), rank)[0].rows for rank in range(4)] for number in range(5)]
    left_out = [row for ranks in passes for row in np.setdiff1d(order.rows, np.concatenate(ranks))]
    assert len(left_out) == len(set(left_out)) == 15


@pytest.mark.parametrize(
    ("each", "epoch_bytes", "ranks", "workers"),
    [
        (85, EPOCH_BYTES, 1, 1),
        (85, EPOCH_BYTES, 1, 2),
        (85, EPOCH_BYTES, 4, 4),
        (10, EPOCH_BYTES, 1, 1),
        (250, EPOCH_BYTES, 1, 1),
        (850, EPOCH_BYTES, 1, 1),
        (850, EPOCH_BYTES, 2, 8),
        (85, 4 * 128 * 2000, 1, 1),
    ],
)
def test_a_batch_holds_70_percent_of_the_subjects_that_a_perfect_shuffle_gives(each, epoch_bytes, ranks, workers):
    subjects = np.repeat(np.arange(200), each)
    order = Order(np.arange(len(subjects)), True, 0, epoch_bytes, typical_run(subjects))
    ours = batches_of(order.lanes(0, WorkerLayout(ranks, workers, 70), 0), 70)[:-1]
    perfect = np.random.default_rng(0).permutation(subjects)[: len(subjects) // 70 * 70].reshape(-1, 70)
    assert np.mean([len(set(subjects[batch])) for batch in ours]) >= 0.7 * np.mean([len(set(b)) for b in perfect])


@pytest.mark.parametrize("workers", [1, 2, 8])
def test_what_waits_in_memory_is_bounded_however_large_the_store(workers):
    waiting = 0
    for lane in Order(np.arange(400_000), True, 0, EPOCH_BYTES, 85).lanes(0, WorkerLayout(1, workers, 70), 0):
        arrival = np.empty(400_000, int)
        arrival[np.concatenate(lane.pieces)] = np.arange(len(lane.rows))
        waiting += (np.maximum.accumulate(arrival[lane.rows]) - np.arange(len(lane.rows))).max()
    assert waiting * EPOCH_BYTES < 400e6


def test_passes_and_seeds_give_unrelated_orders():
    def places(seed, number):
        return np.argsort(
            Order(np.arange(170_000), True, seed, EPOCH_BYTES, 85).lanes(number, WorkerLayout(), 0)[0].rows
        )

    correlations = np.corrcoef([np.arange(170_000), places(0, 0), places(0, 1), places(1, 0)])
    assert np.abs(correlations - np.eye(4)).max() < 0.15


def test_the_order_is_the_one_that_saved_states_rely_on():
    """A change that fails here must raise STATE_VERSION, and keep dealing older states as before."""
    order, digest = Order(np.arange(0, 90_000, 3), True, 7, EPOCH_BYTES, 300), hashlib.sha256()
    for lane in order.lanes(2, WorkerLayout(3, 4, 70), 1, (PassProgress(WorkerLayout(2, 1, 32), 50),)):
        digest.update(lane.rows.astype("<i8").tobytes())
    assert digest.hexdigest()[:16] == "834666212029dfa3"

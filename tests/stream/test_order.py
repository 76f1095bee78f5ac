"""The order needs no store, so these tests can use the sizes of real stores."""

import hashlib
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsdl.stream.order import Order, PassProgress, WorkerLayout, mean_run_length

EPOCH_BYTES = 4 * 24 * 256
layouts = st.builds(WorkerLayout, st.integers(1, 5), st.integers(1, 5), st.integers(1, 40))


@st.composite
def orders(draw):
    rows = np.cumsum(np.random.default_rng(draw(st.integers(0, 9))).integers(1, 4, draw(st.integers(1, 600))))
    epoch_bytes = draw(st.sampled_from([192, 2**20, 2**23, 2**28]))
    return Order(rows, draw(st.booleans()), draw(st.integers(0, 2**40)), epoch_bytes, draw(st.integers(1, 200)))


def interleave_batches(schedules, size):
    """Take batches from workers in turn, as a DataLoader does."""
    longest = max(len(schedule.rows) for schedule in schedules)
    turns = (
        schedule.rows[start : start + size].tolist() for start in range(0, longest, size) for schedule in schedules
    )
    return [batch for batch in turns if batch]


@settings(max_examples=200)
@given(orders(), st.integers(0, 3), st.lists(st.tuples(layouts, st.integers(1, 12)), max_size=3), layouts)
def test_a_pass_gives_each_epoch_once_however_often_it_resumes_with_another_layout(order, pass_index, stops, last):
    yielded, completed = [], ()
    for layout, count in [*stops, (last, None)]:
        ranks = [
            interleave_batches(order.worker_schedules(pass_index, layout, rank, completed), layout.batch_size)
            for rank in range(layout.world_size)
        ]
        assert all(len(batch) == layout.batch_size for batches in ranks for batch in batches[:-1])
        if order.shuffle:
            assert len({tuple(map(len, batches)) for batches in ranks}) == 1
        yielded += [row for batches in ranks for batch in batches[:count] for row in batch]
        completed += (PassProgress(layout, count),)
    assert len(set(yielded)) == len(yielded)
    assert set(yielded) <= set(order.rows)
    assert len(order.rows) - len(yielded) < (last.world_size if order.shuffle else 1)


@given(orders(), layouts, st.integers(0, 30))
def test_a_worker_fetches_only_the_epochs_that_it_has_not_yielded(order, layout, batches):
    for worker, whole in enumerate(order.worker_schedules(0, layout, layout.world_size - 1)):
        schedule = whole.skip(PassProgress(layout, batches).consumed_from(worker))
        assert sorted(row for piece in schedule.pieces for row in piece) == sorted(schedule.rows)
        assert all((np.diff(piece) > 0).all() for piece in schedule.pieces)


def test_ranks_drop_different_epochs_in_each_pass():
    order = Order(np.arange(1003), True, 0, EPOCH_BYTES, 85)
    passes = [
        [order.worker_schedules(pass_index, WorkerLayout(4), rank)[0].rows for rank in range(4)]
        for pass_index in range(5)
    ]
    left_out = [row for ranks in passes for row in np.setdiff1d(order.rows, np.concatenate(ranks))]
    assert len(left_out) == len(set(left_out)) == 15


@pytest.mark.parametrize(
    ("per_subject", "epoch_bytes", "ranks", "workers"),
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
def test_a_batch_holds_70_percent_of_the_subjects_that_a_perfect_shuffle_gives(
    per_subject, epoch_bytes, ranks, workers
):
    subjects = np.repeat(np.arange(200), per_subject)
    order = Order(np.arange(len(subjects)), True, 0, epoch_bytes, mean_run_length(subjects))
    ours = interleave_batches(order.worker_schedules(0, WorkerLayout(ranks, workers, 70), 0), 70)[:-1]
    perfect = np.random.default_rng(0).permutation(subjects)[: len(subjects) // 70 * 70].reshape(-1, 70)
    assert np.mean([len(set(subjects[batch])) for batch in ours]) >= 0.7 * np.mean([len(set(b)) for b in perfect])


@pytest.mark.parametrize("workers", [1, 2, 8])
def test_the_shuffle_buffer_is_bounded_however_large_the_store(workers):
    n_buffered = 0
    for schedule in Order(np.arange(400_000), True, 0, EPOCH_BYTES, 85).worker_schedules(
        0, WorkerLayout(1, workers, 70), 0
    ):
        arrival = np.empty(400_000, int)
        arrival[np.concatenate(schedule.pieces)] = np.arange(len(schedule.rows))
        n_buffered += (np.maximum.accumulate(arrival[schedule.rows]) - np.arange(len(schedule.rows))).max()
    assert n_buffered * EPOCH_BYTES < 400e6


def test_passes_and_seeds_give_unrelated_orders():
    def positions(seed, pass_index):
        return np.argsort(
            Order(np.arange(170_000), True, seed, EPOCH_BYTES, 85)
            .worker_schedules(pass_index, WorkerLayout(), 0)[0]
            .rows
        )

    correlations = np.corrcoef([np.arange(170_000), positions(0, 0), positions(0, 1), positions(1, 0)])
    assert np.abs(correlations - np.eye(4)).max() < 0.15


def test_the_order_is_the_one_that_saved_states_rely_on():
    """A change that fails this test must increase STATE_VERSION, and keep the old order for older states."""
    order, digest = Order(np.arange(0, 90_000, 3), True, 7, EPOCH_BYTES, 300), hashlib.sha256()
    for schedule in order.worker_schedules(2, WorkerLayout(3, 4, 70), 1, (PassProgress(WorkerLayout(2, 1, 32), 50),)):
        digest.update(schedule.rows.astype("<i8").tobytes())
    assert digest.hexdigest()[:16] == "834666212029dfa3"


@given(orders(), layouts, st.integers(0, 30))
def test_the_order_does_not_depend_on_the_blocks_in_which_it_is_sorted(order, layout, count):
    whole = order.worker_schedules(0, layout, 0)
    with mock.patch("bidsdl.stream.order._SORT_ROWS", 5):
        in_blocks = order.worker_schedules(0, layout, 0)
    for expected, schedule in zip(whole, in_blocks, strict=True):
        assert schedule.rows.tolist() == expected.rows.tolist()
        for part in (schedule, schedule.skip(count), schedule.take(count)):
            fetched = [row for piece in part.pieces for row in piece]
            assert [fetched[position] for position in part.arrival] == part.rows.tolist()

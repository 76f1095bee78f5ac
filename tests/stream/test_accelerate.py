"""accelerate in one process. test_ranks.py has it with several."""

from itertools import islice

import pytest
from accelerate import Accelerator, DataLoaderConfiguration, skip_first_batches

import bidsdl
from bidsdl import BidsdlError
from tests.support.stores import checked_rows

pytestmark = pytest.mark.filterwarnings("error::bidsdl.BidsdlWarning")


def rows_loader(store, **options):
    return bidsdl.loader(store, target="row", shuffle=True, batch_size=40, **options)


def prepare(batches, **configuration):
    return Accelerator(cpu=True, dataloader_config=DataLoaderConfiguration(**configuration)).prepare(batches)


@pytest.fixture
def expected(store):
    batches = rows_loader(store)
    return [checked_rows(batches) for _ in range(6)]


@pytest.mark.parametrize("dispatch", [True, False])
def test_a_prepared_loader_has_the_same_length_and_passes(store, expected, dispatch):
    batches = rows_loader(store)
    next(iter(batches))
    prepared = prepare(batches, dispatch_batches=dispatch)
    assert len(prepared) == 8
    assert [checked_rows(prepared) for _ in range(3)] == expected[:3]


@pytest.mark.parametrize("dispatch", [True, False])
@pytest.mark.parametrize("chosen_on", ["prepared", "loader", "stream"])
def test_skip_first_batches_finishes_the_chosen_pass_and_the_next_is_new(store, expected, dispatch, chosen_on):
    batches = rows_loader(store)
    prepared = prepare(batches, dispatch_batches=dispatch)
    {"prepared": prepared, "loader": batches, "stream": batches.stream}[chosen_on].set_epoch(3)
    assert checked_rows(skip_first_batches(prepared, 2)) == expected[3][80:]
    assert [checked_rows(prepared) for _ in range(2)] == expected[4:]


def test_skip_first_batches_continues_a_pass_that_was_left(store, expected):
    batches = rows_loader(store)
    for each in (prepare(rows_loader(store)), batches):
        checked_rows(each)
        assert checked_rows(islice(each, 3)) + checked_rows(skip_first_batches(each, 3)) == expected[1]


def test_a_stateful_loader_resumes_its_pass_and_goes_on_to_the_next(store, expected):
    first, second = (prepare(rows_loader(store), use_stateful_dataloader=True, dispatch_batches=False) for _ in "12")
    checked_rows(first)
    rows = checked_rows(islice(first, 3))
    second.load_state_dict(first.state_dict())
    assert [rows + checked_rows(second), checked_rows(second)] == expected[1:3]


def test_a_loader_that_is_not_prepared_is_saved_with_the_accelerator(store, expected, tmp_path):
    first, second = rows_loader(store), rows_loader(store)
    saving, loading = Accelerator(cpu=True), Accelerator(cpu=True)
    saving.register_for_checkpointing(first)
    loading.register_for_checkpointing(second)
    rows = checked_rows(islice(first, 3))
    saving.save_state(tmp_path)
    loading.load_state(tmp_path)
    assert rows + checked_rows(second) == expected[0]


def test_a_state_that_accelerate_would_bypass_is_an_error(store):
    first, second = rows_loader(store), rows_loader(store)
    next(iter(first))
    second.load_state_dict(first.state_dict())
    with pytest.raises(BidsdlError, match=r"ignores the state.*without passing it to accelerator.prepare"):
        list(prepare(second))
    list(prepare(first))
    with pytest.raises(BidsdlError, match="does not know how far"):
        first.state_dict()


def test_dividing_a_pass_twice_is_an_error(store):
    with pytest.raises(BidsdlError, match="divide it twice"):
        len(prepare(rows_loader(store, rank=0, world_size=2)))

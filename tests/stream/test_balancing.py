"""Balancing that draws anew in each pass."""

from itertools import islice

import pytest

import bidsdl
from bidsdl import BidsdlError
from tests.support.stores import checked_rows


def uneven(index):
    """All 100 epochs of one label, and 40 of the other."""
    return (index["label"] == index["label"][0]) | (index["row"] < 60)


def redrawn(store, **options):
    defaults = {"target": "row", "where": uneven, "balance": "label", "balance_each_pass": True, "batch_size": 7}
    return bidsdl.loader(store, **defaults | options)


@pytest.mark.parametrize("shuffle", [False, True])
def test_each_pass_is_balanced_and_in_time_all_epochs_are_used(store, shuffle):
    batches = redrawn(store, shuffle=shuffle)
    passes = [checked_rows(batches) for _ in range(45)]
    for rows in passes:
        assert len(set(rows)) == len(batches.stream) == 80
        assert store.index["label"][rows].value_counts().tolist() == [40, 40]
    assert len({frozenset(rows) for rows in passes}) == 45
    assert set().union(*passes) == set(batches.stream.index["row"]) == set(store.index["row"][uneven(store.index)])


def test_by_default_every_pass_has_the_same_epochs(store):
    batches = redrawn(store, balance_each_pass=False, shuffle=True)
    assert sorted(checked_rows(batches)) == sorted(checked_rows(batches)) == batches.stream.index["row"].tolist()


def test_ranks_share_a_draw_and_other_ranks_resume_it(store):
    whole, rows = redrawn(store, shuffle=True), []
    whole.set_epoch(3)
    for rank in range(2):
        first = redrawn(store, shuffle=True, rank=rank, world_size=2)
        first.set_epoch(3)
        rows += checked_rows(islice(first, 2))
    for rank in range(4):
        second = redrawn(store, shuffle=True, rank=rank, world_size=4, batch_size=4)
        second.load_state_dict(first.state_dict())
        rows += checked_rows(second)
    assert sorted(rows) == sorted(checked_rows(whole))
    with pytest.raises(BidsdlError, match="other epochs"):
        redrawn(store, shuffle=True, balance=False, balance_each_pass=False).load_state_dict(first.state_dict())


def test_subjects_of_different_sizes_give_passes_of_one_length(store):
    index = store.index
    subjects = index.groupby("sex")["subject"].unique()
    sizes = dict(zip([*subjects.iloc[0][:2], *subjects.iloc[1][:4]], [30, 20, 5, 10, 25, 30], strict=True))
    mask = index.groupby("subject").cumcount() < index["subject"].map(sizes).fillna(0)
    batches, drawn = redrawn(store, where=mask, balance="sex", balance_unit="subject"), set()
    for _ in range(12):
        epochs = index.loc[checked_rows(batches)].groupby("sex")["subject"]
        assert epochs.size().tolist() == [50, 15]
        assert epochs.nunique().max() == 2
        drawn |= set(epochs.unique().iloc[1])
    assert len(batches.stream) == 65
    assert drawn == set(subjects.iloc[1][:4])


def test_drawing_anew_needs_balance(store):
    with pytest.raises(BidsdlError, match="Add balance=True"):
        bidsdl.loader(store, balance_each_pass=True)

"""`split_by=COLUMN` keeps the subjects that share a value in one split."""

import pytest
import torch

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.bids.dataset import open_dataset
from bidsdl.bids.tables.participants import read_participants
from bidsdl.conversion.subject_groups import find_group_column, group_subjects
from bidsdl.store.api import get_reader
from tests.support.conversions import quick
from tests.support.datasets import tsv

PEOPLE = dict(zip(range(1, 13), "abcdeabcdefa", strict=True))


def add(ds, subjects):
    for subject in subjects:
        ds.add([(0, None, "open")], stem=f"sub-{subject}_task-rest", seconds=8, data=True)
    ds.write("participants.tsv", tsv([(f"sub-{i}", pid) for i, pid in PEOPLE.items()], ("participant_id", "pid")))
    return ds


def splits_by_person(store):
    index = store.index
    return index.groupby(index["subject"].astype(int).map(PEOPLE))["split"].agg(set).to_dict()


def test_a_person_stays_in_one_split_when_the_store_grows_without_the_option(ds, out):
    first = splits_by_person(quick(add(ds, range(2, 8)), out, split_by="pid", participant_columns="none"))
    assert sorted(split for (split,) in first.values()) == ["test", "train", "train", "val", "val"]
    grown = quick(add(ds, [1, *range(8, 13)]), out)
    assert splits_by_person(grown).items() > first.items()
    assert "pid" not in grown.index
    assert get_reader(grown).manifest.splits.groups["12"] == "1"


def test_a_new_label_of_a_known_person_is_predicted_by_the_fold_that_held_that_person_out(ds, tmp_path, out):
    def add_two_classes(subjects):
        add(ds, subjects)
        for subject in subjects:
            rows = [(0, 4, "open"), (4, 4, "closed")]
            ds.write(f"sub-{subject}/eeg/sub-{subject}_task-rest_events.tsv", tsv(rows, ("onset", "duration", "value")))
        return quick(ds, out, split_by="pid", set="epochs.trim=0")

    run = bidsdl.train(add_two_classes([1, 2, 3]), tmp_path / "run", cv="subject", epochs=1, progress=False)
    grown = add_two_classes([6])
    rows = grown.index["subject"] == "6"
    # The first fold holds out sub-1, who is the same person.
    expected = run.model(0)(torch.from_numpy(grown.read(rows))).softmax(1)[:, 1].detach()
    predicted = bidsdl.predict(run, grown, progress=False)[f"probability_{run.classes[1]}"][rows]
    assert predicted.tolist() == pytest.approx(expected.tolist(), abs=1e-5)


def test_splits_that_already_divide_a_person_are_an_error(ds, tmp_path, out):
    add(ds, [1, 6])
    table = tmp_path / "splits.tsv"
    table.write_text(tsv([("sub-1", "train"), ("sub-6", "test")], ("participant_id", "split")))
    with pytest.raises(BidsdlError, match=r"sub-1 and sub-6 belong together.*Correct .*splits\.tsv"):
        quick(ds, out, split_by="pid", splits=table)
    quick(ds, out)
    with pytest.raises(BidsdlError, match=r"sub-1 and sub-6 belong together.*overwrite=True"):
        quick(ds, out, split_by="pid")


def test_a_subject_with_two_sites_joins_them_and_one_without_is_alone(ds):
    sites = {"1": "aa", "2": "ab", "3": "bB", "4": "cc", "5": "cc", "6": [None, None]}
    for subject, own in sites.items():
        ds.add(stem=f"sub-{subject}_ses-1_task-rest").add(stem=f"sub-{subject}_ses-2_task-rest")
        ds.write(f"sub-{subject}/sub-{subject}_sessions.tsv", tsv(enumerate(own, 1), ("session_id", "site")))
    dataset = open_dataset(ds)
    with pytest.warns(BidsdlWarning, match="no site for sub-6"):
        groups = group_subjects(dataset, find_group_column(dataset, read_participants(dataset), "site"))
    assert groups == {"1": "1", "2": "1", "3": "1", "4": "4", "5": "4"}


def test_an_unknown_column_is_an_error_that_lists_the_choices(ds, out):
    with pytest.raises(BidsdlError, match=r'split_by must be "subject".*Did you mean pid'):
        bidsdl.convert(add(ds, [1]), out, split_by="pidd", dry_run=True)

"""Assigning subjects, sessions and runs to splits."""

import itertools
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidsdl.bids.dataset import Dataset, Recording
from bidsdl.bids.tables.recording_tables import RecordingTable
from bidsdl.conversion.splits import draw_splits, extend_splits
from bidsdl.store.manifest import Splits
from tests.support.conversions import quick


def cohort(count, runs=1):
    """Return a dataset and its participants, of whom every third is female."""
    recordings = [
        Recording(f"sub-{i}_run-{run}_eeg", Path(), {"subject": str(i)}, None, {})
        for i in range(count)
        for run in range(runs)
    ]
    sexes = {each.name: {"sex": "M" if int(each.entities["subject"]) % 3 else "F"} for each in recordings}
    return Dataset(Path(), {}, recordings), RecordingTable("participant", rows=sexes)


def draw(dataset, participants, by, seed):
    return draw_splits(Splits(by=by, seed=seed, assigned={}), dataset, participants)


def shares(splits, keep=lambda unit: True):
    counts = Counter(split for unit, split in splits.assigned.items() if keep(unit))
    return [counts[name] for name in ("train", "val", "test")]


@pytest.mark.parametrize(("count", "expected"), [(1, [1, 0, 0]), (2, [1, 1, 0]), (3, [1, 1, 1]), (150, [90, 45, 15])])
def test_the_splits_get_60_30_and_10_percent(count, expected):
    assert shares(draw(*cohort(count), "subject", 0)) == expected


def test_splits_are_balanced_for_sex_and_follow_the_seed():
    first, second = (draw(*cohort(150), "subject", seed) for seed in (0, 1))
    assert shares(first, lambda unit: int(unit) % 3 == 0) == [30, 15, 5]
    assert first.assigned != second.assigned


def test_by_run_each_subject_is_in_every_split():
    splits = draw(*cohort(2, runs=10), "run", 0)
    assert shares(splits, lambda unit: unit.startswith("sub-1")) == [6, 3, 1]


def test_by_session_the_runs_of_a_session_stay_together(ds, out):
    for subject, session, run in itertools.product((1, 2), (1, 2, 3), (1, 2)):
        ds.add([(0, None, "open")], stem=f"sub-{subject}_ses-{session}_task-rest_run-{run}", seconds=8, data=True)
    index = quick(ds, out, split_by="session").index
    assert index.groupby(["subject", "session"])["split"].nunique().tolist() == [1] * 6
    assert index.groupby("subject")["split"].nunique().tolist() == [3, 3]


@given(st.lists(st.integers(1, 149), min_size=1, max_size=8, unique=True))
def test_adding_subjects_moves_none_and_keeps_the_shares(sizes):
    splits = draw(*cohort(min(sizes)), "subject", 0)
    for size in [*sorted(sizes), 150]:
        earlier, splits = splits, extend_splits(splits, *cohort(size))
        assert earlier.assigned.items() <= splits.assigned.items()
    assert shares(splits) == pytest.approx([90, 45, 15], abs=1)
    assert shares(splits, lambda unit: int(unit) % 3 == 0) == pytest.approx([30, 15, 5], abs=2)


def test_stores_of_one_dataset_agree_whatever_they_select(resting, tmp_path):
    whole, part = quick(resting, tmp_path / "a").index, quick(resting, tmp_path / "b", where="subject=03").index
    assert set(part["split"]) == set(whole[whole["subject"] == "03"]["split"])

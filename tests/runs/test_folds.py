"""Cross-validation folds are stratified, and keep their three sets of subjects apart."""

import json

import numpy as np
import pytest

import bidsdl
from bidsdl.models.recipe import Recipe
from bidsdl.runs.folds import make_folds, split_rows
from bidsdl.runs.settings import TrainingConfig
from bidsdl.store.api import open_reader
from tests.support.stores import edit_manifest, make_store

# The last of the 25 subjects has no sex. The others are 8 F and 16 M, with three epochs each.
ROWS = np.arange(24 * 3)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return open_reader(make_store(tmp_path_factory.mktemp("folds") / "store", subjects=25, each=3))


def four_folds(store, seed):
    settings = TrainingConfig.model_construct(target="sex", cv=4, seed=seed, recipe=Recipe())
    return make_folds(store, ROWS, settings, patience=None)


@pytest.mark.parametrize("seed", range(3))
def test_every_fold_tests_the_same_number_of_subjects_of_each_class(store, seed):
    sex = store.index.groupby("subject")["sex"].first()
    for fold in four_folds(store, seed):
        assert sex[list(fold.test)].value_counts().to_dict() == {"F": 2, "M": 4}
        assert set(sex[list(fold.val)]) == {"F", "M"}


def test_a_fold_validates_on_a_fifth_of_the_subjects_that_it_does_not_test(store):
    for fold in four_folds(store, seed=0):
        subjects = {
            name: set(store.index["subject"].iloc[rows]) for name, rows in split_rows(store, ROWS, fold).items()
        }
        assert (subjects["val"], subjects["test"]) == (set(fold.val), set(fold.test))
        assert {name: len(members) for name, members in subjects.items()} == {"train": 14, "val": 4, "test": 6}


def test_the_seed_chooses_the_folds(store):
    assert four_folds(store, seed=0) == four_folds(store, seed=0) != four_folds(store, seed=1)


@pytest.mark.parametrize(("cv", "n_folds"), [(3, 3), ("subject", 12)])
def test_a_group_of_subjects_is_never_divided(tmp_path, cv, n_folds):
    groups = {f"{subject:03d}": f"{subject % 12:03d}" for subject in range(24)}
    url = make_store(tmp_path / "store", subjects=24, each=3)
    edit_manifest(url, splits={"by": "subject", "seed": 0, "assigned": {}, "column": "pid", "groups": groups})
    settings = TrainingConfig.model_construct(target="label", cv=cv, seed=0, recipe=Recipe())
    folds = make_folds(open_reader(url), ROWS, settings, patience=1)
    assert len(folds) == n_folds
    assert sorted(subject for fold in folds for subject in fold.test) == list(groups)
    for held_out in (subjects for fold in folds for subjects in (fold.val, fold.test)):
        assert len(held_out) == 2 * len({groups[subject] for subject in held_out}) > 0


@pytest.mark.parametrize(("patience", "subjects"), [(None, 2), (0, 0)])
def test_the_default_model_keeps_its_validation_subjects_unless_patience_is_zero(store, out, patience, subjects):
    run = bidsdl.train(store.url, out, cv=2, epochs=1, patience=patience, progress=False)
    assert len(json.loads((out / "run.json").read_text())["folds"][0]["val"]) == subjects
    assert ("val_loss" in run.metrics) == bool(subjects)

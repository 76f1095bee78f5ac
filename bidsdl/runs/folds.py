"""Chooses the training, validation and test epochs of a run, and the folds of a cross-validation."""

import numpy as np
import pandas as pd

from bidsdl.core.formatting import pluralize
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, notify
from bidsdl.models.registry import DEFAULT
from bidsdl.runs.settings import Record, TrainingConfig
from bidsdl.store.manifest import SPLITS
from bidsdl.stream import filtering
from bidsdl.stream.rng import StableRNG
from bidsdl.stream.sources.base import plain_column
from bidsdl.stream.sources.opening import StoredEpochs, rows_within, without_windows

_VALIDATION_FRACTION = 0.2
_MIN_SUBJECTS_FOR_VALIDATION = 10
"""A fold with fewer subjects trains on all of them, because one or two are too few for reliable early stopping."""


class Fold(Record):
    """The held-out subjects of one cross-validation fold. The fold trains on all other subjects."""

    val: tuple[str, ...]
    test: tuple[str, ...]


def used_rows(store: StoredEpochs, settings: TrainingConfig, size: int) -> np.ndarray:
    """Return the sorted rows that a run uses, of all splits, among the first `size` rows of the store.

    A row is used if it meets the `where` conditions, has a target value if there is a target, and is kept by balancing.
    """
    epochs = without_windows(store)
    if settings.where_rows is None:
        passes = filtering.passing(epochs, list(settings.where))
    else:
        passes = np.zeros(len(epochs), bool)
        for start, stop in settings.where_rows:
            passes[start:stop] = True
    rows = np.flatnonzero(rows_within(store, passes)[:size])
    if not len(rows):
        raise BidsdlError(f"No epoch of {store.url} meets the conditions in {option('where')}. Loosen them.")
    if not settings.target:
        return rows
    required_columns = [settings.target]
    if settings.balance and settings.balance != settings.target:
        required_columns.append(settings.balance)
    rows = filtering.with_values(store, rows, required_columns)
    if not settings.balance:
        return rows
    # Each split is balanced separately, except in cross-validation, which ignores the store's splits.
    groups = [rows] if settings.cv else list(split_rows(store, rows, None).values())
    balanced_groups = [
        filtering.balanced(store, group, settings.balance, settings.balance_unit, settings.seed) for group in groups
    ]
    return np.sort(np.concatenate(balanced_groups))


def split_rows(store: StoredEpochs, rows: np.ndarray, fold: Fold | None) -> dict[str, np.ndarray]:
    """Group rows into the splits of a fold, or into the store's splits if `fold` is None. Empty splits are omitted."""
    if fold:
        subjects = store.column("subject").iloc[rows]
        val, test = (subjects.isin(held_out).to_numpy() for held_out in (fold.val, fold.test))
        masks = {"train": ~val & ~test, "val": val, "test": test}
    else:
        splits = store.column("split").iloc[rows]
        masks = {split: (splits == split).to_numpy() for split in SPLITS}
    rows_by_split = {split: rows[mask] for split, mask in masks.items()}
    return {split: members for split, members in rows_by_split.items() if len(members)}


def group_of(store: StoredEpochs, subjects: pd.Series) -> pd.Series:
    """Return the group of each subject, which the store's splits keep together. Without groups it is the subject."""
    groups = store.manifest.splits.groups
    return subjects.map(groups).fillna(subjects) if groups else subjects


def make_folds(store: StoredEpochs, rows: np.ndarray, settings: TrainingConfig, patience: int | None) -> list[Fold]:
    """Return the cross-validation folds, or an empty list if the run uses the store's splits.

    The folds are stratified by the target if each subject has a single target value. A group of subjects counts as
    one. `patience` is the user's own argument. If it is above 0, the folds hold out validation subjects even if few
    subjects are left for training.
    """
    if settings.cv is None:
        return []
    target = store.target_columns(settings.target)[0]
    index = pd.DataFrame({name: plain_column(store, name, rows) for name in ("subject", target)}).drop_duplicates()
    members = index["subject"].drop_duplicates()
    groups = group_of(store, members)
    noun = "subject" if groups.is_unique else f"{store.manifest.splits.column} group"
    index = index.assign(subject=group_of(store, index["subject"]))
    subjects = index["subject"].drop_duplicates().sort_values().to_numpy(object)
    n_folds = len(subjects) if settings.cv == "subject" else int(settings.cv)
    if not 2 <= n_folds <= len(subjects):
        raise BidsdlError(
            f'{option("cv")} must be "subject", or a number of folds from 2 up to the number of {noun}s. {store.url} '
            f"has {pluralize(len(subjects), noun)} with a {settings.target}, and {option('cv')} is {settings.cv}."
        )
    order = _stratified_order(subjects, index, target, settings.seed)
    if settings.cv == "subject":
        test_sets = [subjects[[i]] for i in range(n_folds)]
    else:
        test_sets = [order[i::n_folds] for i in range(n_folds)]

    min_remaining = len(subjects) - max(map(len, test_sets))
    min_required = 2 if patience else _MIN_SUBJECTS_FOR_VALIDATION
    # The default model does not stop early, but programs that name no model rely on its validation split and losses.
    wants_validation = settings.recipe.patience > 0 or (patience is None and settings.model == DEFAULT)
    validate = wants_validation and min_remaining >= min_required
    if settings.recipe.patience and not validate:
        hint = f" Set {option('patience')} to hold some out anyway." if min_remaining > 1 else ""
        notify(
            f"With only {pluralize(min_remaining, noun)} to train on, the folds hold out none for early "
            f"stopping, and keep their last weights.{hint}"
        )

    folds = []
    for fold_index, test in enumerate(test_sets):
        remaining = order[~np.isin(order, test)]
        val = _validation_subjects(remaining, fold_index) if validate else []
        folds.append(Fold(val=tuple(sorted(members[groups.isin(val)])), test=tuple(sorted(members[groups.isin(test)]))))
    return folds


def _validation_subjects(subjects: np.ndarray, fold_index: int) -> list[str]:
    """Pick evenly spaced subjects, which keeps the stratification. Each fold starts at a different one."""
    count = max(round(_VALIDATION_FRACTION * len(subjects)), 1)
    positions = np.arange(count) * len(subjects) // count + fold_index
    return subjects[positions % len(subjects)].tolist()


def _stratified_order(subjects: np.ndarray, index: pd.DataFrame, column: str, seed: int) -> np.ndarray:
    """Shuffle the subjects. If each has a single value in `column`, then sort them by that value."""
    shuffled = subjects[StableRNG(seed, len(subjects)).permutation(len(subjects))]
    values = index.groupby("subject")[column]
    if values.nunique().max() > 1:
        return shuffled
    return values.first().loc[shuffled].sort_values(kind="stable").index.to_numpy(object)

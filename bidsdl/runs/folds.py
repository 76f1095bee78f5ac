"""Which epochs a network is trained on, stopped by and scored on."""

import numpy as np
import pandas as pd

from bidsdl.core.formatting import pluralize
from bidsdl.errors import BidsdlError, notify
from bidsdl.runs.settings import Record, TrainingConfig
from bidsdl.store.manifest import SPLITS
from bidsdl.store.reader import StoreReader
from bidsdl.stream import filtering
from bidsdl.stream.rng import StableRNG

_VALIDATION_SHARE = 0.2
_MIN_TO_SPARE = 10
"""With fewer subjects to train on, a fold keeps them all: one or two are a poor guide to when to stop."""


class Fold(Record):
    """The subjects that one network of a cross-validation does not train on."""

    val: tuple[str, ...]
    test: tuple[str, ...]


def used_rows(store: StoreReader, settings: TrainingConfig, size: int) -> np.ndarray:
    """Return those of the first `size` rows that meet the conditions, have a target, and are left after balancing."""
    rows = np.flatnonzero(filtering.passing(store, list(settings.where))[:size])
    if not len(rows):
        raise BidsdlError(f"No epoch of {store.url} meets the conditions in --where. Loosen them.")
    rows = filtering.with_values(
        store, rows, list(dict.fromkeys([settings.target, settings.balance or settings.target]))
    )
    if not settings.balance:
        return rows
    parts = [rows] if settings.cv else list(split_rows(store, rows, None).values())
    kept = [filtering.balanced(store, part, settings.balance, settings.balance_unit, settings.seed) for part in parts]
    return np.sort(np.concatenate(kept))


def split_rows(store: StoreReader, rows: np.ndarray, fold: Fold | None) -> dict[str, np.ndarray]:
    """Share out rows by a fold, or by the store's own splits. Empty splits are left out."""
    index = store.index.iloc[rows]
    splits = index["split"]
    if fold:
        held_out = dict.fromkeys(fold.val, "val") | dict.fromkeys(fold.test, "test")
        splits = index["subject"].map(held_out).astype(object).fillna("train")
    return {split: own for split in SPLITS if len(own := rows[(splits == split).to_numpy(bool)])}


def make_folds(
    store: StoreReader, rows: np.ndarray, settings: TrainingConfig, insist_on_validation: bool
) -> list[Fold]:
    """Return the folds of `--cv`. Where each subject has one class, every fold gets its share of each."""
    if settings.cv is None:
        return []
    index = store.index.iloc[rows]
    subjects = index["subject"].drop_duplicates().sort_values().to_numpy(object)
    count = len(subjects) if settings.cv == "subject" else int(settings.cv)
    if not 2 <= count <= len(subjects):
        raise BidsdlError(
            f'--cv must be "subject", or a number of folds from 2 up to the number of subjects; {store.url} has '
            f"{pluralize(len(subjects), 'subject')} with a {settings.target}, and --cv is {settings.cv}."
        )
    line = _in_strata(subjects, index, store.target_columns(settings.target)[0], settings.seed)
    tests = [subjects[[i]] if settings.cv == "subject" else line[i::count] for i in range(count)]
    fewest = len(subjects) - max(map(len, tests))
    validate = settings.recipe.patience > 0 and fewest >= (2 if insist_on_validation else _MIN_TO_SPARE)
    if settings.recipe.patience and not validate:
        notify(
            f"With {pluralize(fewest, 'subject')} to train on, the folds spare none for early stopping, and keep their "
            "last weights." + " Give --patience to spare some." * (fewest > 1)
        )
    folds = []
    for number, test in enumerate(tests):
        rest = line[~np.isin(line, test)]
        spared = max(round(_VALIDATION_SHARE * len(rest)), 1) * validate
        places = (np.arange(spared) * len(rest) // max(spared, 1) + number) % len(rest)
        folds.append(Fold(val=tuple(sorted(rest[places])), test=tuple(sorted(test))))
    return folds


def _in_strata(subjects: np.ndarray, index: pd.DataFrame, column: str, seed: int) -> np.ndarray:
    """Shuffle the subjects, and then sort them by their value if each has only one."""
    shuffled = subjects[StableRNG(seed, len(subjects)).permutation(len(subjects))]
    values = index.groupby("subject")[column]
    if values.nunique().max() > 1:
        return shuffled
    return values.first().loc[shuffled].sort_values(kind="stable").index.to_numpy(object)

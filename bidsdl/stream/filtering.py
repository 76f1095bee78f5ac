"""Chooses the epochs that a dataset gives: by split, by filter, by having a target, and by balance."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from bidsdl.core import cells
from bidsdl.core.arguments import as_list
from bidsdl.core.conditions import Condition, Conditions, compile_test, parse_conditions
from bidsdl.core.formatting import join_truncated, pluralize, suggest_choices
from bidsdl.errors import BidsdlError, warn
from bidsdl.store.manifest import SPLITS
from bidsdl.store.reader import as_mask
from bidsdl.stream.rng import StableRNG
from bidsdl.stream.source import EpochSource

Where: TypeAlias = Conditions | pd.Series | np.ndarray | Callable[[pd.DataFrame], pd.Series | np.ndarray]

_ENTITIES = ("recording", "subject", "session", "task", "run")


def in_split(store: EpochSource, split: str | None) -> np.ndarray:
    """Return a mask over the index."""
    if split in (None, "all"):
        return np.ones(len(store.index), bool)
    if split not in SPLITS:
        raise BidsdlError(f'There is no split "{split}". {suggest_choices(str(split), SPLITS)}')
    mask = (store.index["split"] == split).to_numpy(bool)
    if not mask.any():
        raise BidsdlError(
            f"The {split} split of {store.url} is empty: the store has "
            f"{pluralize(store.index['subject'].nunique(), 'subject')}. "
            "Convert with --split-by session or run, give your own table with --splits, or train with --cv."
        )
    return mask


def passing(store: EpochSource, where: Where) -> np.ndarray:
    """Return a mask over the index."""
    index = store.index
    conditions = where if isinstance(where, Mapping) or callable(where) else as_list(where)
    if callable(conditions) or not all(isinstance(each, str) for each in conditions):
        mask = as_mask(where(index.copy()) if callable(where) else where, index)
        if mask is None:
            raise BidsdlError(
                f"where must give {len(index):,} booleans, one for each row of the index, or be a condition such as "
                '"age>10".'
            )
        return mask
    by_column: dict[str, list[Condition]] = defaultdict(list)
    for condition in parse_conditions(conditions):
        store.classes_of(condition.column)
        by_column[condition.column].append(condition)
    mask = np.ones(len(index), bool)
    for column, own in by_column.items():
        codes, values = pd.factorize(index[column])
        texts = [value if isinstance(value, str) else cells.clean(str(value)) for value in values.tolist()] + [None]
        test = compile_test(own, texts, is_entity=column in _ENTITIES)
        mask &= np.array(list(map(test, texts)))[codes]
    return mask


def with_values(store: EpochSource, rows: np.ndarray, targets: list[str]) -> np.ndarray:
    """Return the rows that have a value for every target, and say how many do not."""
    missing = store.index[[column for target in targets for column in store.target_columns(target)]].iloc[rows].isna()
    lacking = missing.any(axis=1).to_numpy()
    names = join_truncated(missing.columns[missing.any()])
    if lacking.all():
        raise BidsdlError(
            f"None of the {pluralize(len(rows), 'epoch')} has a value for {names}. Choose another target."
        )
    if lacking.any():
        warn(f"Leaving out {lacking.sum():,} of {pluralize(len(rows), 'epoch')}, which have no value for {names}.")
    return rows[~lacking]


def balanced(store: EpochSource, rows: np.ndarray, column: str, unit: str, seed: int) -> np.ndarray:
    """Undersample, so that each class of a column has as many epochs, or as many subjects, as the rarest."""
    if unit not in ("epoch", "subject"):
        raise BidsdlError(f'balance_unit must be "epoch" or "subject", not "{unit}".')
    if store.classes_of(column) is None:
        raise BidsdlError(f'Cannot balance "{column}": it holds numbers, not classes. Balance a column such as sex.')
    index = store.index.iloc[rows]
    units = index["row" if unit == "epoch" else "subject"]
    groups = [group.unique() for _, group in units.groupby(index[column])]
    if len(groups) == 1:
        warn(f'There is nothing to balance: every epoch that is left has the {column} "{index[column].iloc[0]}".')
    if sum(map(len, groups)) > units.nunique():
        raise BidsdlError(f'Cannot balance "{column}" by subject: some have several values. Use balance_unit="epoch".')
    draws, fewest = StableRNG(seed, len(rows)), min(map(len, groups))
    kept = np.concatenate([np.asarray(group)[draws.permutation(len(group))[:fewest]] for group in groups])
    return rows[units.isin(kept).to_numpy()]

"""Selects the rows that a dataset uses: by split, by filter, by having a target value, and by balancing."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from bidsdl.core import cells
from bidsdl.core.arguments import as_list
from bidsdl.core.conditions import Condition, Conditions, compile_test, parse_conditions
from bidsdl.core.formatting import join_truncated, pluralize, suggest_choices
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, warn
from bidsdl.store.index import as_mask, factorize
from bidsdl.store.manifest import SPLITS
from bidsdl.stream.rng import StableRNG
from bidsdl.stream.sources.base import EpochSource

Where: TypeAlias = Conditions | pd.Series | np.ndarray | Callable[[pd.DataFrame], pd.Series | np.ndarray]

_ENTITY_COLUMNS = ("recording", "subject", "session", "task", "run")


def in_split(source: EpochSource, split: str | None) -> np.ndarray:
    """Return a mask of the rows in a split, or of all rows for None or "all". An empty split is an error."""
    if split in (None, "all"):
        return np.ones(len(source), bool)
    if split not in SPLITS:
        raise BidsdlError(f'There is no split "{split}". {suggest_choices(str(split), (*SPLITS, "all"))}')
    mask = (source.column("split") == split).to_numpy(bool)
    if not mask.any():
        subjects = pluralize(source.column("subject").nunique(), "subject")
        raise BidsdlError(
            f"The {split} split of {source.url} is empty: the store has {subjects}. "
            f"Convert with {option('split_by', 'session')} or {option('split_by', 'run')}, "
            f"give your own table with {option('splits')}, or train with {option('cv')}."
        )
    return mask


def passing(source: EpochSource, where: Where) -> np.ndarray:
    """Return a mask of the rows that pass a filter: conditions, a mask, or a function from the index to a mask."""
    if (conditions := as_conditions(where)) is not None:
        return _meets_conditions(source, conditions)
    if callable(where):
        where = where(source.frame())
    mask = as_mask(where, len(source))
    if mask is None:
        raise BidsdlError(
            f"where must give {len(source):,} booleans, one for each row of the index, or be a condition such "
            'as "age>10".'
        )
    return mask


def rows_passing(source: EpochSource, rows: np.ndarray, split: str | None, where: Where) -> np.ndarray:
    """Return those of a split's rows that pass a filter. It is an error if none does."""
    if where is not None:
        rows = rows[passing(source, where)[rows]]
    if not len(rows):
        part = "" if split in (None, "all") else f"the {split} split of "
        raise BidsdlError(f"No epoch in {part}{source.url} passes the filter. Change or remove {option('where')}.")
    return rows


def as_conditions(where: Where) -> list[Condition] | None:
    """Return the conditions of a filter, or None if the filter is a mask or a function."""
    if isinstance(where, Mapping):
        return list(parse_conditions(where))
    if callable(where) or getattr(getattr(where, "dtype", None), "kind", None) == "b":
        return None
    items = as_list(where)
    return list(parse_conditions(items)) if all(isinstance(item, str) for item in items) else None


def _meets_conditions(source: EpochSource, conditions: list[Condition]) -> np.ndarray:
    by_column: dict[str, list[Condition]] = defaultdict(list)
    for condition in conditions:
        source.classes_of(condition.column)  # Raises an error if the column does not exist.
        by_column[condition.column].append(condition)
    mask = np.ones(len(source), bool)
    for column, column_conditions in by_column.items():
        # Each distinct value is tested once. A missing value has the code -1, which selects the None at the end.
        codes, values = factorize(source.column(column))
        texts = [value if isinstance(value, str) else cells.clean(str(value)) for value in values] + [None]
        test = compile_test(column_conditions, texts, is_entity=column in _ENTITY_COLUMNS)
        mask &= np.array([test(text) for text in texts])[codes]
    return mask


def with_values(source: EpochSource, rows: np.ndarray, targets: list[str]) -> np.ndarray:
    """Return those of the rows that have a value for every target, and warn about the others."""
    columns = [column for target in targets for column in source.target_columns(target)]
    is_missing = pd.DataFrame({name: source.column(name).isna().to_numpy()[rows] for name in columns})
    is_incomplete = is_missing.any(axis=1).to_numpy()
    names = join_truncated(is_missing.columns[is_missing.any()])
    epochs = pluralize(len(rows), "epoch")
    if is_incomplete.all():
        raise BidsdlError(f"None of the {epochs} has a value for {names}. Choose another target.")
    if is_incomplete.any():
        warn(f"Leaving out {is_incomplete.sum():,} of {epochs}, which have no value for {names}.")
    return rows[~is_incomplete]


def balanced(source: EpochSource, rows: np.ndarray, column: str, unit: str, seed: int) -> np.ndarray:
    """Undersample rows so that every class of a column has as many units, epochs or subjects, as the rarest class."""
    units, units_by_class = balance_units(source, rows, column, unit)
    rng, n_kept = StableRNG(seed, len(rows)), min(map(len, units_by_class))
    kept = np.concatenate([group[rng.permutation(len(group))[:n_kept]] for group in units_by_class])
    return rows[np.isin(units, kept)]


def balance_units(source: EpochSource, rows: np.ndarray, column: str, unit: str) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the unit, epoch or subject, of each row, and the distinct units in each class of a column."""
    if unit not in ("epoch", "subject"):
        raise BidsdlError(f'{option("balance_unit")} must be "epoch" or "subject", not "{unit}".')
    if source.classes_of(column) is None:
        raise BidsdlError(f'Cannot balance "{column}": it holds numbers, not classes. Balance a column such as sex.')
    classes = source.column(column).iloc[rows]
    units = pd.Series(rows if unit == "epoch" else factorize(source.column("subject"))[0][rows], classes.index)
    units_by_class = [group.unique() for _, group in units.groupby(classes, observed=True)]
    class_sizes = [len(group) for group in units_by_class]
    if len(class_sizes) == 1:
        warn(f'There is nothing to balance: every remaining epoch has the {column} "{classes.iloc[0]}".')
    if sum(class_sizes) > units.nunique():
        raise BidsdlError(
            f'Cannot balance "{column}" by subject: some subjects have several values. '
            f"Use {option('balance_unit', 'epoch')}."
        )
    return units.to_numpy(), units_by_class
